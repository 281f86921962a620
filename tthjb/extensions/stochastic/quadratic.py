"""Whether V is quadratic, so that higher terms could only hold errors."""

from __future__ import annotations

import numpy as np

from ...paper.equation import Batched
from ...standard.problem import Standard

_ENTRIES = 2**16  # the number of entries in the states at which that is tested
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
