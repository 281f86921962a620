"""The user's functions: finding out how to call them, and checking what they return."""

import inspect
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..paper.equation import Batched
from ..tensor.linalg import Array, Indices
from . import checks, limits
from .nonfinite import note, shown_arguments, undefined_at

_BATCH = 1024  # states evaluated at once
_SAMPLE_ENTRIES = 2**21  # the most numbers in the batch of states at which a problem is checked
_SPREAD_ENTRIES = 2**18  # the same for the states that show whether a function has been edited
_PROBED = 0.98  # probes lie within this many half-widths, so that differences stay in the box
_TRIAL_ENTRIES = 2**20  # the most numbers in a batch that tests how a function treats batches
# A state may give results that differ by this relative amount, alone and in a batch. That leaves
# room for the rounding of single precision.
_SAME_ROW = 1e-5
_REPEATS = 4  # the number of calls that must agree for a function to count as deterministic
_TIME_NAMES, _STATE_NAMES = ("t", "time", "tau"), ("x", "X", "state", "states")  # of parameters


def in_batches(function: Callable[[Array], Any], x: Array, size: int = _BATCH) -> Any:
    """`function` at all of `x`, without its work arrays for all at once. It may return a tuple."""
    if len(x) <= size:
        return function(x)
    parts = [function(x[i : i + size]) for i in range(0, len(x), size)]
    if isinstance(parts[0], tuple):
        return tuple(map(np.concatenate, zip(*parts, strict=True)))
    return np.concatenate(parts)


def box_sample(d: int) -> Array:
    """Points of (-1, 1)^d to check functions at: all over it, near its centre and at corners."""
    count = int(np.clip(_SAMPLE_ENTRIES // d, 8, 256))
    x = np.random.default_rng(0).uniform(-1, 1, (count, d))
    return np.vstack([x, 1e-2 * x[: count // 8], np.sign(x[: count // 8])])


def pattern(rows: int, columns: int) -> Array:
    """Numbers in [-1, 1] with no symmetry, which owe nothing to a random generator."""
    return np.cos(np.arange(1, rows * columns + 1, dtype=float) ** 2).reshape(rows, columns)


def spread_states(d: int, most: int) -> Array:
    """Points of (-1, 1)^d that show an edit of a function. Half are drawn towards the centre."""
    count = int(np.clip(_SPREAD_ENTRIES // d, 2, most))
    return np.minimum(np.linspace(2, 0, count, endpoint=False), 1)[:, None] * pattern(count, d)


class Probes(NamedTuple):
    """A few `states` at which to try a function, and the box in which it must be defined."""

    states: Array
    centre: Array
    domain: Array

    @classmethod
    def of(cls, centre: Array, domain: Array, avoid: tuple[int, ...] = ()) -> Self:
        """Their number is neither the dimension nor any in `avoid`."""
        count = min({3, 4, 5, 6} - {len(centre), *avoid})
        z = np.random.default_rng(0).uniform(-_PROBED, _PROBED, (count, len(centre)))
        return cls(centre + domain * z, centre, domain)

    def in_box(self, x: Array) -> bool:
        return bool((np.abs(x - self.centre) <= self.domain).all())


def batched(
    name: str,
    function: Callable[..., ArrayLike],
    tried: Probes,
    fits: Callable[[tuple[int, ...]], bool],
    wanted: str,
    takes: str = "",
) -> Batched:
    """The one wrapper of the user's functions, whether they were written for batches or not.

    The function gets copies, and its results are copied, since it may write into either. Outside
    the box, an error of the function becomes NaN. A result that is not finite is noted for whoever
    is `watching`.

    Args:
        fits: judges the shape of the result for one state.
        wanted, takes: for messages, its result, and its arguments if they are not just states.
    """
    probes = tried.states
    takes = takes or f"states (N, {probes.shape[1]})"
    if not callable(function):
        raise ValueError(f"{name} must be a function of states (N, d), not {type(function)}")
    require_state_first(name, function)

    def together(x: Array) -> Array:
        return real(function(np.array(x)))

    def one_by_one(x: Array) -> Array:
        return together(x) if np.ndim(x) == 1 else np.array([together(row) for row in x])

    with np.errstate(all="ignore"):
        try:
            trouble = _trouble_with_batches(together, probes, fits)
        except Exception as error:  # the user's code may raise anything
            trouble = f"raised {error!r}"
        chosen = one_by_one if trouble and _fits(one_by_one, probes, fits) else together
        if _varies(chosen, probes):
            raise ValueError(
                f"{name} is not deterministic: two calls with the same states gave different "
                "results. It must not draw random numbers or remember earlier calls. For a random "
                "disturbance, pass its size as the problem's noise, and tthjb draws the numbers. A "
                "feedback with a memory needs a sample_time, and a problem without noise"
            )
        if trouble and chosen is together:
            raise ValueError(
                f"{name} must map {takes} to {wanted}. On a batch that holds "
                f"{shown_arguments(name, probes[0])} it {trouble}"
            )
        shape = chosen(probes).shape[1:]
    if chosen is one_by_one:
        warnings.warn(
            f"{name} seems written for one state, so it is called once per state, which is slow. "
            f"For speed, make it map {takes} to {wanted}",
            stacklevel=5,
        )

    def defined(x: Array) -> Array:
        try:
            return chosen(x)
        except Exception as error:  # the user's code may raise anything
            if isinstance(error, MemoryError) or tried.in_box(x):
                error.add_note(f"{name} raised this. It must be defined on the whole box")
                raise
        if np.ndim(x) == 1 or len(x) == 1:
            return np.full((*np.shape(x)[:-1], *shape), np.nan)
        return np.concatenate([defined(half) for half in np.array_split(x, 2)])

    def watched(x: Array) -> Array:
        values = defined(x)
        if not np.isfinite(values).all():
            note(name, chosen, np.atleast_2d(x), values)
        return values

    return watched


def _parameters(function: Callable[..., ArrayLike]) -> list[inspect.Parameter]:
    """As far as Python can tell."""
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # not a function, or a built-in one
        return []


def _required_arguments(function: Callable[..., ArrayLike]) -> list[str]:
    """The names of its positional parameters that have no default."""
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return [p.name for p in _parameters(function) if p.kind in kinds and p.default is p.empty]


def with_time(law: Callable[..., ArrayLike]) -> Callable[[Array, float], ArrayLike] | None:
    """The feedback as a function of states and the time, or None if it takes no time.

    An optional parameter is the time only by its name, as in `def law(x, t=0)`.
    """
    require_state_first("law", law)
    parameters = _parameters(law)
    if len(_required_arguments(law)) == 2:
        return law
    if parameters and parameters[0].name in _TIME_NAMES:
        raise ValueError(
            f"law takes {parameters[0].name} first, but that is the place of the state. Write a "
            "control that depends on time as law(x, t)"
        )
    fixed = law.keywords if isinstance(law, partial) else ()
    name = next((p.name for p in parameters if p.name in _TIME_NAMES[:2]), None)
    return None if name is None or name in fixed else lambda x, t: law(x, **{name: t})


def require_state_first(name: str, function: Callable[..., ArrayLike]) -> None:
    """SciPy and python-control put the time first, and arithmetic often works in either order."""
    given = _required_arguments(function)
    first, second, *_ = [re.sub(r"[_\d]", "", word) for word in given] + ["", ""]
    # The first argument of f(x, u) may well be a temperature t.
    time_first = first in _TIME_NAMES and second not in _TIME_NAMES and name != "f(x, u)"
    if len(given) > 1 and first != "x" and (time_first or second in _STATE_NAMES):
        raise ValueError(
            f"{name} takes its arguments in the order ({', '.join(given)}), but the state must "
            "come first. A feedback is law(x) or law(x, t), and no other function gets the time"
        )


def _fits(function: Batched, probes: Array, fits: Callable[[tuple[int, ...]], bool]) -> bool:
    with suppress(Exception):
        return len(values := function(probes)) == len(probes) and fits(values.shape[1:])
    return False


def _varies(function: Batched, probes: Array) -> bool:
    """Whether repeated calls differ by more than rounding."""
    with suppress(Exception):
        first, *others = (function(probes) for _ in range(_REPEATS))
        return not all(_close(other, first) for other in others)
    return False


def _trouble_with_batches(
    function: Batched, probes: Array, fits: Callable[[tuple[int, ...]], bool]
) -> str:
    """Nothing, if each row of several batches is what its state gives alone.

    A slice that was meant for the entries of one state picks rows of a batch. It can reach row d,
    so some batches are longer than that. Where none such fits in memory, the function must give
    the same for a bare state (d,), if it takes one.
    """
    (count, d), first = probes.shape, function(probes)
    if first.shape[:1] != (count,) or not fits(first.shape[1:]):
        return f"returned shape {first.shape} for {count} states"
    alone = np.concatenate([function(row[None]) for row in probes])
    longest = max(_TRIAL_ENTRIES // max(d, alone[0].size), count)
    mixed = "mixed the rows (is an axis=1 missing, or does a slice pick states and not entries?)"
    if not _close(first, alone):
        return mixed
    for size in sorted({2, min(d + 1, longest), min(2 * d + 3, longest)} - {count}):
        rows = np.random.default_rng(size).permutation(size) % count
        if not _close(function(probes[rows]), alone, rows):
            return mixed
    if longest <= d:
        with suppress(Exception):
            if not _close(function(probes[0]).reshape(alone[0].shape), alone, 0):
                return mixed
    return ""


def _close(values: Array, expected: Array, rows: Any = ...) -> bool:
    """Whether the `values` equal those `rows` of `expected`, but for rounding."""
    scale = np.abs(np.where(np.isfinite(expected), expected, 0)).max(axis=0)
    close = np.isclose(values, expected[rows], _SAME_ROW, _SAME_ROW * scale, equal_nan=True)
    return values.shape == expected[rows].shape and bool(close.all())


def real(value: ArrayLike) -> Array:
    if np.iscomplexobj(value):
        raise TypeError("complex values")
    return np.array(value, dtype=float)


def is_vector(size: int) -> Callable[[tuple[int, ...]], bool]:
    """Whether a shape holds so many numbers in one row or column, or is a scalar for size 1."""
    return lambda shape: prod(shape) == max(shape, default=1) == size


def finite(name: str, values: Array, x: Array) -> Array:
    """`values`, computed at the states `x`, unless one is NaN or infinite."""
    if not np.isfinite(values).all():
        bad = ~np.isfinite(values).reshape(len(x), -1).all(axis=1)
        raise ValueError(
            f"{undefined_at(name, x[bad][0])}. Define it on the whole box, or shrink the domain"
        )
    return values


def read_drift(given: Batched, probes: Probes) -> Batched:
    f = batched("drift", given, probes, is_vector(len(probes.centre)), "(N, d)")
    return lambda x: f(x).reshape(np.shape(x))


def read_cost(given: Batched, probes: Probes, name: str = "state_cost") -> Batched:
    cost = batched(name, given, probes, is_vector(1), "(N,)")
    return lambda x: cost(x).reshape(len(x))


def read_actuator(given: ArrayLike | Batched, probes: Probes) -> tuple[Array | Batched, Batched]:
    """The checked array or function, and g as a function to (N, d, m)."""
    d = len(probes.centre)
    if not callable(given):
        b = checks.columns("actuator", given, d)
        checked = b[:, 0] if np.ndim(given) < 2 else b
        return checked, lambda x: np.broadcast_to(b, (len(x), *b.shape))

    def fits(shape: tuple[int, ...]) -> bool:
        return (len(shape) == 2 and shape[0] == d and all(shape)) or is_vector(d)(shape)

    g = batched("actuator", given, probes, fits, "(N, d) or (N, d, m)")
    with np.errstate(all="ignore"):
        m = checks.integer("the number of inputs", g(probes.states)[0].size // d, 1, limits.INPUTS)
    return g, lambda x: g(x).reshape(len(x), d, m)


def require_periodic(name: str, function: Batched, x: Array, angles: Indices) -> None:
    for k in angles:
        turned, here = x.copy(), function(x)
        turned[:, k] += 2 * np.pi
        if not (np.abs(function(turned) - here) <= 1e-4 * np.abs(here).max(axis=0)).all():
            raise ValueError(
                f"angles lists state {k}, but {name} changes when that state turns by 2π. "
                "An angle must be in radians, and enter through periodic functions only"
            )
