"""The user's functions: finding out how to call them, and checking what they return."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..paper.equation import Batched
from ..tensor.linalg import Array, Indices
from . import checks
from .checks import show

_BATCH = 1024  # states evaluated at once
_SAMPLE_ENTRIES = 2**21  # caps the states at which a very large problem is checked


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

    `fits` judges the shape of the result for one state. The number of `probes` differs from d,
    and a batch must give what its rows give one by one, so that `A @ x` or `norm(x)` is never
    taken for a batched formula.
    """
    if not callable(function):
        raise ValueError(f"{name} must be a function of states (N, d), not {type(function)}")

    def together(x: Array) -> Array:
        return _real(function(x))

    def one_by_one(x: Array) -> Array:
        return np.array([_real(function(row)) for row in x])

    with np.errstate(all="ignore"):
        try:
            whole = together(probes.copy())
            trouble = f"returned shape {whole.shape}"
            if whole.shape[:1] == (len(probes),) and fits(whole.shape[1:]):
                rows = np.concatenate([together(row[None].copy()) for row in probes])
                scale = np.abs(np.where(np.isfinite(rows), rows, 0)).max(axis=0)
                if np.isclose(whole, rows, rtol=1e-5, atol=1e-5 * scale, equal_nan=True).all():
                    return _guarded(together) if _writes(together, probes) else together
                trouble = "mixed the rows (is an axis=1 missing?)"
        except Exception as error:  # the user's code may raise anything
            trouble = f"raised {error!r}"
        try:
            single = fits(one_by_one(probes.copy()).shape[1:])
        except Exception:
            single = False
    if not single:
        raise ValueError(
            f"{name} must map states (N, {probes.shape[1]}) to {wanted}. On a batch of "
            f"{len(probes)} that starts with x = {show(probes[0])} it {trouble}"
        )
    warnings.warn(
        f"{name} seems written for one state, so it is called once per state, which is slow. "
        f"For speed, make it map (N, d) to {wanted}",
        stacklevel=5,
    )
    return _guarded(one_by_one)


def _real(value: Any) -> Array:
    if np.iscomplexobj(value):
        raise TypeError("complex values")
    return np.array(value, dtype=float)  # a copy: the function may fill the same array again


def _writes(function: Batched, probes: Array) -> bool:
    copy = probes.copy()
    function(copy)
    return not np.array_equal(copy, probes)


def _guarded(function: Batched) -> Batched:
    return lambda x: function(x.copy())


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
    f = batched(name, given, probes, lambda s: s == (d,) or (d, s) == (1, ()), "(N, d)")
    return lambda x: f(x).reshape(*np.shape(x)[:-1], d)


def read_cost(given: Any, probes: Array) -> Batched:
    cost = batched("state_cost", given, probes, lambda s: s in ((), (1,)), "(N,)")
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
