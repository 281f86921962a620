"""The user's functions: finding out how to call them, and checking what they return."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from math import prod
from typing import Any

import numpy as np

from ..paper.equation import Batched
from ..tensor.linalg import Array, Indices
from . import checks
from .checks import show

_BATCH = 1024  # states evaluated at once
_SAMPLE_ENTRIES = 2**21  # caps the states at which a very large problem is checked
_TRIAL_ENTRIES = 2**20  # caps the batches on which a function is tried
_SAME_ROW = 1e-5  # relative: a batch may round otherwise than one state, in single precision too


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


def probes(centre: Array, domain: Array, avoid: tuple[int, ...] = ()) -> Array:
    """A few states of the box. Their number is neither the dimension nor any in `avoid`."""
    count = min({3, 4, 5, 6} - {len(centre), *avoid})
    return centre + domain * np.random.default_rng(0).uniform(-1, 1, (count, len(centre)))


def batched(
    name: str, function: Any, probes: Array, fits: Callable[[tuple[int, ...]], bool], wanted: str
) -> Batched:
    """`function` as a function of batches, whether it was written for those or for one state.

    `fits` judges the shape of the result for one state. The number of `probes` differs from d.
    The function gets copies, and its results are copied, since it may write into either.
    """
    if not callable(function):
        raise ValueError(f"{name} must be a function of states (N, d), not {type(function)}")

    def together(x: Array) -> Array:
        return _real(function(np.array(x)))

    def one_by_one(x: Array) -> Array:
        return together(x) if np.ndim(x) == 1 else np.array([together(row) for row in x])

    with np.errstate(all="ignore"):
        try:
            if not (trouble := _trouble_with_batches(together, probes, fits)):
                return together
        except Exception as error:  # the user's code may raise anything
            trouble = f"raised {error!r}"
        try:
            single = fits(one_by_one(probes).shape[1:])
        except Exception:
            single = False
    if not single:
        raise ValueError(
            f"{name} must map states (N, {probes.shape[1]}) to {wanted}. On a batch that holds "
            f"x = {show(probes[0])} it {trouble}"
        )
    warnings.warn(
        f"{name} seems written for one state, so it is called once per state, which is slow. "
        f"For speed, make it map (N, d) to {wanted}",
        stacklevel=5,
    )
    return one_by_one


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
    scale = np.abs(np.where(np.isfinite(alone), alone, 0)).max(axis=0)

    def agree(found: Array, rows: Any) -> bool:
        close = np.isclose(found, alone[rows], _SAME_ROW, _SAME_ROW * scale, equal_nan=True)
        return found.shape == alone[rows].shape and bool(close.all())

    longest = max(_TRIAL_ENTRIES // max(d, alone[0].size), count)
    mixed = "mixed the rows (is an axis=1 missing, or does a slice pick states and not entries?)"
    if not agree(first, slice(None)):
        return mixed
    for size in sorted({2, min(d + 1, longest), min(2 * d + 3, longest)} - {count}):
        rows = np.random.default_rng(size).permutation(size) % count
        if not agree(function(probes[rows]), rows):
            return mixed
    if longest <= d:
        with suppress(Exception):
            if not agree(function(probes[0]).reshape(alone[0].shape), 0):
                return mixed
    return ""


def _real(value: Any) -> Array:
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
            f"{name} returned NaN or infinity at x = {show(x[bad][0])}. "
            "Define it on the whole box, or shrink the domain"
        )
    return values


def read_drift(given: Any, probes: Array, name: str = "drift", dim: int = 0) -> Batched:
    d = dim or probes.shape[1]
    f = batched(name, given, probes, is_vector(d), "(N, d)")
    return lambda x: f(x).reshape(*np.shape(x)[:-1], d)


def read_cost(given: Any, probes: Array, name: str = "state_cost") -> Batched:
    cost = batched(name, given, probes, is_vector(1), "(N,)")
    return lambda x: cost(x).reshape(len(x))


def read_actuator(given: Any, probes: Array) -> tuple[Any, Batched]:
    """The checked array or function, and g as a function to (N, d, m)."""
    d = probes.shape[1]
    if not callable(given):
        b = checks.columns("actuator", given, d)
        return b.reshape(np.shape(given) or (1,)), lambda x: np.broadcast_to(b, (len(x), *b.shape))

    def fits(shape: tuple[int, ...]) -> bool:
        return (len(shape) in (1, 2) and shape[0] == d and all(shape)) or (d, shape) == (1, ())

    g = batched("actuator", given, probes, fits, "(N, d) or (N, d, m)")
    with np.errstate(all="ignore"):
        m = g(probes)[0].size // d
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
