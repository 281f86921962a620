"""What samples show of the degrees of a problem's functions. Knowing those saves work."""

from __future__ import annotations

import numpy as np

from ..paper.equation import Batched
from ..tensor.linalg import Array
from .problem import Standard

_ENTRIES = 2**16  # the number of entries in the states at which linearity is tested
_QUADRATIC = 1e-7  # the relative accuracy to which a quadratic cost must equal x'Qx
_EXACT = 1e-9  # a difference that counts as zero, relative to the function


def is_linear_quadratic(problem: Standard) -> bool:
    """Whether g is constant and free, f is affine, and the costs and σ² are quadratic."""
    if problem.penalty.bounded or not problem.actuator.constant:
        return False
    rng, count = np.random.default_rng(0), max(64, _ENTRIES // problem.dim)
    first, last = problem.uniform(rng, count), problem.uniform(rng, count)

    def has_degree(degree: int, function: Batched) -> bool:
        values = np.array([function(x) for x in np.linspace(first, last, degree + 2)])
        higher = np.abs(np.diff(values, degree + 1, axis=0))
        return bool((higher <= _EXACT * np.abs(values).max(axis=(0, 1))).all())

    noise = problem.noise
    quadratics = [problem.state_cost, problem.terminal_cost]
    quadratics += [lambda x: noise(x) ** 2] if callable(noise) else []
    return has_degree(1, problem.drift) and all(has_degree(2, f) for f in quadratics if f)


def cost_is_quadratic(
    problem: Standard, x: Array, tol: float = _QUADRATIC, slack: Array | float = 0.0
) -> bool:
    """Whether l = x'Qx at these states, but for the share `tol`, its rounding and any `slack`."""
    cost = problem.state_cost(x := problem.wrap(x))
    difference = np.abs(cost - np.vecdot(x @ problem.cost_curvature.value, x))
    return not (difference > tol * cost + 5 * problem.cost_noise + slack).any()


def is_at_most_quintic(problem: Standard) -> bool:
    """Whether f and l are so in each variable, along one line for each."""
    t, rng = np.cos(np.pi * (np.arange(9) + 0.5) / 9), np.random.default_rng(0)
    beyond_quintic = np.polynomial.chebyshev.chebvander(t, 8)[:, 6:].T
    for k, base in enumerate(problem.uniform(rng, problem.dim)):
        line = np.tile(base, (len(t), 1))
        line[:, k] = t
        values = np.column_stack([problem.drift(line), problem.state_cost(line)])
        if (np.abs(beyond_quintic @ values) > 1e-10 * np.abs(values).max(axis=0)).any():
            return False
    return True
