"""Control problems for the tests. The first few have known value functions."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are
from seeding import generator

import tthjb
from tthjb.compendium.plants.odes import squares


def solve(problem, **options):
    """By the Galerkin method, unless another is named."""
    return tthjb.solve(problem, progress=False, **{"method": "galerkin"} | options)


def relative(found, exact):
    return np.linalg.norm(np.subtract(found, exact)) / np.linalg.norm(exact)


def from_cores(train, x):
    """V from `law.tensor_train()`, by NumPy alone."""
    t = (2 * x - train.box.sum(axis=1)) / np.ptp(train.box, axis=1)
    product = np.ones((len(x), 1))
    for core, state in zip(train.cores, train.order, strict=True):
        legendre = np.polynomial.legendre.legvander(t[:, state], core.shape[1] - 1)
        product = np.einsum("pa,pj,ajb->pb", product, legendre, core)
    return product[:, 0] + train.constant


SHUFFLE = np.array([4, 9, 1, 6, 3, 8, 0, 5, 2, 7])


def shuffled(problem, order):
    """The same problem in the states x[order]."""
    back = np.argsort(order)
    return tthjb.Problem(
        problem.dim,
        lambda x: problem.drift(x[:, back])[:, order],
        lambda x: problem.actuator_at(x[:, back])[:, order],
        lambda x: problem.state_cost(x[:, back]),
        problem.gamma,
        problem.domain[order],
    )


def in_box(problem, count):
    """The problem's own initial states, cut back to the box, outside which V is not determined."""
    return np.clip(problem.sample(count), -problem.domain, problem.domain)


def linear(d, m, seed=0, **options):
    """An unstable random system, with SciPy's solution of its Riccati equation.

    About one draw in a hundred is all but unstabilisable, which makes that solution huge. The
    Galerkin method may then fail to reach a fine `tol`, so such a system is drawn again.
    """
    rng = generator(seed)
    while True:
        problem, p = _linear(rng, d, m, options)
        if np.linalg.norm(p, 2) < 1e4:
            return problem, p


def _linear(rng, d, m, options):
    a = rng.standard_normal((d, d)) / np.sqrt(d)
    a -= (np.linalg.eigvals(a).real.max() - 0.3) * np.eye(d)
    b, q = rng.standard_normal((d, m)), np.diag(rng.uniform(0.5, 2, d))
    problem = tthjb.Problem(d, lambda x: x @ a.T, b, lambda x: x**2 @ np.diag(q), **options)
    shifted = a - problem.discount / 2 * np.eye(d)
    return problem, solve_continuous_are(shifted, b, q, problem.gamma * np.eye(m))


def weak_input():
    """The input hardly reaches the unstable mode, so V has far to grow from zero."""
    return tthjb.Problem.linear(np.diag([0.5, -1, -2]), [1e-2, 1, 1], gamma=1.0)


def vamvoudakis_lewis(**options):
    """V = x₁²/2 + x₂²."""

    def g(x):
        return np.column_stack([0 * x[:, 0], np.cos(2 * x[:, 0]) + 2])

    def f(x):
        x1, x2 = x.T
        return np.column_stack([x2 - x1, -x1 / 2 - x2 * (1 - g(x)[:, 1] ** 2) / 2])

    return tthjb.Problem(2, f, g, squares, gamma=1, **{"domain": 1.0} | options)


def manufactured(d, **options):
    """A problem with two inputs and a state-dependent g, built to have the returned V."""

    def value(x):
        return squares(x) + 0.1 * squares(x**2) + 0.3 * (x[:, 1:] * x[:, :-1]).sum(axis=1)

    def gradient(x):
        padded = np.pad(x, ((0, 0), (1, 1)))
        return 2 * x + 0.4 * x**3 + 0.3 * (padded[:, 2:] + padded[:, :-2])

    def f(x):
        return -x - 0.2 * x**3 + 0.2 * np.sin(np.roll(x, 1, axis=1))

    def g(x):
        return np.stack([1 + 0.3 * np.cos(x), 0.2 * x + np.linspace(-1, 1, d)], axis=2) / np.sqrt(d)

    def cost(x):
        push = np.einsum("pdm,pd->pm", g(x), gradient(x))
        return squares(push) / 4 - (f(x) * gradient(x)).sum(axis=1)

    return tthjb.Problem(d, f, g, cost, gamma=1, **{"domain": 1.0} | options), value


def van_der_pol(**options):
    def f(x):
        return np.column_stack([x[:, 1], (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]])

    return tthjb.Problem(2, f, [0, 1], squares, **{"gamma": 1.0, "domain": 2.0} | options)


def pendulum(**options):
    """Upright, on a cart whose acceleration is the input."""

    def f(x):
        return np.column_stack([x[:, 1], 9.81 * np.sin(x[:, 0]), x[:, 3], 0 * x[:, 0]])

    def g(x):
        zero = 0 * x[:, 0]
        return np.column_stack([zero, -np.cos(x[:, 0]), zero, zero + 1])

    return tthjb.Problem(4, f, g, squares, **{"gamma": 0.1, "domain": [0.9, 1, 1, 1]} | options)


def explosive(**options):
    """dx/dt = x³ + u, from which LQR blows up for |x| > 1. V' = 2x³ + 2x√(x⁴ + 1)."""
    return tthjb.Problem(1, lambda x: x**3, [1], squares, **{"gamma": 1.0, "domain": 2.5} | options)


def primbs():
    """V = p x₁² + x₂² with p = π/2 + atan 5x₁, and u = -3x₂."""

    def f(x):
        a, b = x.T
        pull = a * (np.pi / 2 + np.arctan(5 * a)) + 2.5 * a**2 / (1 + 25 * a**2)
        return np.column_stack([b, 4 * b - pull])

    return tthjb.Problem(2, f, [0, 3], lambda x: x[:, 1] ** 2, gamma=1, domain=1)


def acrobot(**options):
    """Two uniform unit rods, upright at the origin, with a motor at the joint between them."""

    def accelerations(x, first, second):
        a, b, c = 5 / 3 + np.cos(x[:, 1]), 1 / 3 + np.cos(x[:, 1]) / 2, 1 / 3
        return (
            np.column_stack([c * first - b * second, a * second - b * first])
            / ((a * c - b * b)[:, None])
        )

    def f(x):
        p, q, dp, dq = x.T
        outer, swing = 9.81 / 2 * np.sin(p + q), np.sin(q) / 2
        first = 1.5 * 9.81 * np.sin(p) + outer + swing * dq * (2 * dp + dq)
        return np.hstack([x[:, 2:], accelerations(x, first, outer - swing * dp**2)])

    def g(x):
        return np.hstack([0 * x[:, 2:], accelerations(x, 0, 1)])

    defaults = {"gamma": 0.1, "domain": [np.pi, 1, 1, 1], "angles": [0, 1]}
    return tthjb.Problem(4, f, g, squares, **defaults | options)


def double_well(**options):
    """The hump between two wells, with a force too weak to climb it at one go."""

    def f(x):
        return np.column_stack([x[:, 1], x[:, 0] - x[:, 0] ** 3 - 0.1 * x[:, 1]])

    defaults = {"gamma": 1.0, "domain": [1.5, 1], "u_max": 0.15, "constraint": "clip"}
    return tthjb.Problem(2, f, [0, 1], squares, **defaults | options)


def chen(**options):
    """Chen's chaotic flow."""

    def f(x):
        a, b, c = x.T
        return np.column_stack([35 * (b - a), 28 * b - 7 * a - a * c, a * b - 3 * c])

    return tthjb.Problem(3, f, [1, 0, 0], squares, **{"gamma": 0.1, "domain": 15.0} | options)


def extended(*values):
    """A slow case among the quick tests. `make check` leaves it out."""
    return pytest.param(*values, marks=pytest.mark.extension)


METHODS = ["galerkin", extended("trajectory")]
