"""Control problems for the tests. The first few have known value functions."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are
from seeding import generator

import tthjb


def solve(problem, **options):
    return tthjb.solve(problem, progress=False, **options)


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


def ring():
    """Four coupled van der Pol oscillators, for which the Galerkin iteration diverges."""

    def f(x):
        y, v = x[:, 0::2], x[:, 1::2]
        force = (1 - y * y) * v - 3 * y + np.roll(y, 1, axis=1) + np.roll(y, -1, axis=1)
        return np.stack([v, force], axis=2).reshape(x.shape)

    return tthjb.Problem(8, f, np.eye(8)[:, [1, 3]], squares, gamma=1, domain=0.5)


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


def rod(**options):
    """y_t = y_ss + y³ + u on |s| < 0.4, in ten cells, and a state from which LQR blows up."""
    s, h = np.linspace(-0.9, 0.9, 10, retstep=True)
    laplacian = (np.eye(10, k=1) + np.eye(10, k=-1) - 2 * np.eye(10)) / h**2
    laplacian[0, 0] = laplacian[-1, -1] = -1 / h**2
    patch = 1.0 * (np.abs(s) < 0.4)
    problem = tthjb.Problem(
        10, lambda x: x @ laplacian.T + x**3, patch, lambda x: h * squares(x), **options
    )
    return problem, 1 + s / 2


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


def squares(x):
    return (x**2).sum(axis=1)


def weak_pendulum(**options):
    """Upright at θ = 0, with a motor that lifts half its weight."""

    def f(x):
        return np.column_stack([x[:, 1], np.sin(x[:, 0]) - 0.1 * x[:, 1]])

    defaults = {
        "gamma": 1.0,
        "domain": [np.pi, 2],
        "u_max": 0.5,
        "constraint": "clip",
    }
    return tthjb.Problem(2, f, [0, 1], squares, **defaults | options)


def cart_pole(**options):
    """(s, θ, ds/dt, dθ/dt), upright at θ = 0, with a force on the cart."""

    def g(x):
        push = 1 / (1 + 0.3 * np.sin(x[:, 1]) ** 2)
        return np.column_stack([0 * push, 0 * push, push, -2 * push * np.cos(x[:, 1])])

    def f(x):
        sin, cos = np.sin(x[:, 1]), np.cos(x[:, 1])
        cart = 0.3 * sin * (0.5 * x[:, 3] ** 2 - 9.81 * cos) / (1 + 0.3 * sin**2)
        return np.column_stack([x[:, 2], x[:, 3], cart, 2 * (9.81 * sin - cart * cos)])

    defaults = {"gamma": 0.1, "domain": [1, np.pi, 1, 2]}
    return tthjb.Problem(4, f, g, squares, **defaults | options)


def reactor(**options):
    """A stirred tank after Seborg et al., in mol/l, kelvin and minutes. u is the coolant's heat."""

    def f(x, u):
        concentration, temperature = x.T
        burnt = 7.2e10 * np.exp(-8750 / temperature) * concentration
        heat = 350 - temperature + 5e4 / 239 * burnt + 500 / 239 * (u[:, 0] - temperature)
        return np.column_stack([1 - concentration - burnt, heat])

    defaults = {"gamma": 0.01, "domain": [0.1, 5], "equilibrium": [0.5, 350]}
    defaults |= {"trim": 300, "u_min": 260, "u_max": 315, "constraint": "clip"}
    return tthjb.Problem.from_dynamics(f, 2, 1, np.diag([100, 0.04]), **defaults | options)


def extended(*values):
    """A case among the core's tests that needs an extension. `make check` leaves it out."""
    return pytest.param(*values, marks=pytest.mark.extension)


METHODS = ["galerkin", extended("trajectory")]
