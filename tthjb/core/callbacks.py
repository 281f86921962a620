"""The user's functions: finding out how to call them, and differentiating them."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..tensor.linalg import Array
from .checks import show

Batched = Callable[[Array], Array]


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
                scale = np.abs(rows[np.isfinite(rows)]).max(initial=0)
                if np.allclose(whole, rows, rtol=1e-6, atol=1e-6 * scale, equal_nan=True):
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
        stacklevel=4,
    )
    return _guarded(one_by_one)


def _real(value: Any) -> Array:
    if np.iscomplexobj(value):
        raise TypeError("complex values")
    return np.asarray(value, dtype=float)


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


def jacobian(function: Batched, x: Array, steps: Array) -> Array:
    """Central differences at each state: (N, ..., d) for a function with values (N, ...)."""
    count, d = x.shape
    moves = np.diag(steps)
    ahead = function((x[:, None] + moves).reshape(-1, d))
    change = ahead - function((x[:, None] - moves).reshape(-1, d))
    return np.moveaxis(change.reshape(count, d, *change.shape[1:]), 1, -1) / (2 * steps)
