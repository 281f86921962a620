"""Control problems for the tests. The first few have known value functions."""

import numpy as np
from scipy.linalg import solve_continuous_are

import tthjb


def squares(x):
    return (x**2).sum(axis=1)


def solve(problem, **options):
    return tthjb.solve(problem, progress=False, **options)


def relative(found, exact):
    return np.linalg.norm(np.subtract(found, exact)) / np.linalg.norm(exact)


def linear(d, m, seed=0, **options):
    """An unstable random system, with SciPy's solution of its Riccati equation."""
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((d, d)) / np.sqrt(d)
    a -= (np.linalg.eigvals(a).real.max() - 0.3) * np.eye(d)
    b, q = rng.standard_normal((d, m)), np.diag(rng.uniform(0.5, 2, d))
    problem = tthjb.Problem(d, lambda x: x @ a.T, b, lambda x: x**2 @ np.diag(q), **options)
    shifted = a - problem.discount / 2 * np.eye(d)
    return problem, solve_continuous_are(shifted, b, q, problem.gamma * np.eye(m))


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
