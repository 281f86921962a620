"""A few numbers that tell one problem from another, on any machine.

They are values of the problem's own functions, so they do not depend on how its code is written.
"""

import hashlib
from typing import Any

import numpy as np

from ..problem.problem import Problem

Fingerprint = dict[str, list[float]]

# Two parts are the same if they agree to this many digits of their size. Rounding on another
# processor moves the last few of 16.
_DIGITS = 10
_REACH = np.array([1.0, 0.7, 0.4, 0.1])  # of the states at which functions are read, in half-widths
_NO_BOUND = 0.0  # stands for an infinite bound, beside a flag that says so


def of(problem: Problem, **extras: Any) -> Fingerprint:
    """`extras` are further arrays that a result depends on, such as the state it starts from."""
    x = problem.equilibrium + problem.domain * _REACH[:, None] * _pattern(len(_REACH), problem.dim)
    parts = {
        "drift": problem.drift(x),
        "actuator": problem.actuator_at(x),
        "state_cost": problem.state_cost(x),
        "gamma": problem.gamma,
        "domain": problem.domain,
        "equilibrium": problem.equilibrium,
        "trim": problem.trim,
        "discount": problem.discount,
        "angles": np.isin(np.arange(problem.dim), problem.angles),
    }
    if problem.u_min is not None and problem.u_max is not None:
        bounds = np.array([problem.u_min, problem.u_max])
        parts["bounds"] = np.where(np.isinf(bounds), _NO_BOUND, bounds)
        parts["constraint"] = np.append(np.isinf(bounds), problem.constraint == "clip")
    for name in ("noise", "horizon", "terminal_cost", "safe"):
        if (part := getattr(problem, name)) is not None:
            parts[name] = part(x) if callable(part) else part
    if problem.x_min is not None and problem.x_max is not None:
        ends = np.array([problem.x_min, problem.x_max])
        parts["limits"] = np.append(np.where(np.isinf(ends), _NO_BOUND, ends), np.isinf(ends))
    if callable(problem.initial_states):
        parts["initial_states"] = problem.draw(np.random.default_rng(0), 2)
    elif problem.initial_states is not None:
        parts["initial_states"] = problem.initial_states
    return of_arrays(**parts | extras)


def of_arrays(**parts: Any) -> Fingerprint:
    summaries = {name: _summary(part) for name, part in parts.items()}
    return {name: summary for name, summary in summaries.items() if any(summary)}


def _pattern(rows: int, columns: int) -> Any:
    """Numbers in [-1, 1] with no symmetry, which owe nothing to a random generator."""
    return np.cos(np.arange(1, rows * columns + 1, dtype=float) ** 2).reshape(rows, columns)


def _summary(part: Any) -> list[float]:
    """The Euclidean norm of the entries, and their component along a fixed direction."""
    values = np.ravel(part).astype(float)
    direction = _pattern(1, len(values))[0]
    return [float(np.linalg.norm(values)), float(values @ direction / np.linalg.norm(direction))]


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The names of the parts that are not the same. One that is left out is zero."""

    def same(name: str) -> bool:
        first, second = (found.get(name, [0.0, 0.0]) for found in (old, new))
        return np.allclose(first, second, rtol=0, atol=10.0**-_DIGITS * first[0])

    return [name for name in old | new if not same(name)]


def digest(found: Fingerprint) -> str:
    """For a file's name. Rounding can change it, though seldom, so records keep the numbers."""
    parts = [
        f"{name} {size:.{_DIGITS}g} {round(component / size, _DIGITS) + 0.0}"
        for name, (size, component) in sorted(found.items())
    ]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:12]
