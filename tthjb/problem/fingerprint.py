"""A few numbers that tell one problem from another, on any machine.

They are values of the problem's own functions, so they do not depend on how its code is written.
"""

import hashlib

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.callbacks import pattern, spread_states
from .problem import Problem

Fingerprint = dict[str, list[float]]

# Two parts are the same if they agree to this many digits of their size. Rounding on another
# processor moves the last few of 16.
_DIGITS = 10
_REACH = np.array([1.0, 0.7, 0.4, 0.1])  # sizes of a few states, in half-widths of the box
_NO_BOUND = 0.0  # stands for an infinite bound, beside a flag that says so
_THROUGHOUT = " in the box"  # ends the name of a part that holds a function's values at many states
_STATES = 2048  # the most of those states


@np.errstate(all="ignore")
def fingerprint_of(problem: Problem, **extras: ArrayLike) -> Fingerprint:
    """`extras` are further arrays that a result depends on, such as the state it starts from."""
    few = problem.standard.units.user_state(_REACH[:, None] * pattern(len(_REACH), problem.dim))
    many = problem.standard.units.user_state(spread_states(problem.dim, _STATES))
    few, many = map(problem._box.region.make_feasible, (few, many))
    parts = {"actuator": problem.actuator_at(few)}
    for name in ("drift", "actuator", "state_cost", "noise", "terminal_cost", "safe"):
        if callable(function := getattr(problem, name)):
            parts |= {name: function(few), name + _THROUGHOUT: function(many)}
    for name in ("gamma", "domain", "equilibrium", "trim", "discount", "noise", "horizon"):
        if (part := getattr(problem, name)) is not None and not callable(part):
            parts[name] = part
    parts["angles"] = np.isin(np.arange(problem.dim), problem.angles)
    if problem.u_min is not None and problem.u_max is not None:
        bounds = np.array([problem.u_min, problem.u_max])
        parts["bounds"] = np.where(np.isinf(bounds), _NO_BOUND, bounds)
        parts["constraint"] = np.append(np.isinf(bounds), problem.constraint == "clip")
    if problem.x_min is not None and problem.x_max is not None:
        ends = np.array([problem.x_min, problem.x_max])
        parts["limits"] = np.append(np.where(np.isinf(ends), _NO_BOUND, ends), np.isinf(ends))
    if callable(problem.initial_states):
        rng = np.random.default_rng(0)
        parts["initial_states"] = problem.draw(rng, 2)
        parts["initial_states" + _THROUGHOUT] = problem.draw(rng, len(many))
    elif problem.initial_states is not None:
        parts["initial_states"] = problem.initial_states
    return fingerprint_of_arrays(**parts | extras)


def fingerprint_of_arrays(**parts: ArrayLike) -> Fingerprint:
    summaries = {name: _summary(part) for name, part in parts.items()}
    return {name: summary for name, summary in summaries.items() if any(summary)}


def _summary(part: ArrayLike) -> list[float]:
    """The Euclidean norm of the entries, and their component along a fixed direction."""
    values = np.nan_to_num(np.ravel(part).astype(float))
    direction = pattern(1, len(values))[0]
    return [float(np.linalg.norm(values)), float(values @ direction / np.linalg.norm(direction))]


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The names of the parts that are not the same. One that is left out is zero."""

    def same(name: str) -> bool:
        first, second = (fingerprint.get(name, [0.0, 0.0]) for fingerprint in (old, new))
        return np.allclose(first, second, rtol=0, atol=10.0**-_DIGITS * first[0])

    # A fingerprint from version 0.2.0 holds the functions at four states alone.
    thorough = any(name.endswith(_THROUGHOUT) for name in old)
    names = [name for name in old | new if thorough or not name.endswith(_THROUGHOUT)]
    return list(dict.fromkeys(name.removesuffix(_THROUGHOUT) for name in names if not same(name)))


def digest(fingerprint: Fingerprint) -> str:
    """For a file's name. Rounding can change it, though seldom, so records keep the numbers."""
    parts = [
        f"{name} {size:.{_DIGITS}g} {round(component / size, _DIGITS) + 0.0}"
        for name, (size, component) in sorted(fingerprint.items())
    ]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:12]
