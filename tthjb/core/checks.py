"""Checks on arguments. Each failure is a ValueError that names the argument."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..tensor.linalg import Array


def array(name: str, value: Any) -> Array:
    """A finite, dense, real array."""
    try:
        given = np.asarray(value.toarray() if sp.issparse(value) else value)
        if given.dtype.kind in "cUS":
            raise TypeError(f"entries of type {given.dtype}")
        out = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if not np.isfinite(out).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return out


def integer(name: str, value: Any, low: int, high: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    number = int(value) if isinstance(value, int | np.integer) else int(float(value))
    if number < low:
        raise ValueError(f"{name} must be at least {low}, not {number}")
    if number > high:
        raise ValueError(f"{name} = {number} is past the limit of {high}")
    return number


def number(name: str, value: Any) -> float:
    out = array(name, value)
    if out.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {out.shape}")
    return float(out)


def positive(name: str, value: Any, below: float = np.inf) -> float:
    out = number(name, value)
    if not 0 < out < below:
        wanted = "positive" if below == np.inf else f"between 0 and {below:g}"
        raise ValueError(f"{name} must be {wanted}, not {out:g}")
    return out


def positives(name: str, value: Any, size: int, per: str) -> Array:
    """One positive number, or `size` of them, as `size` numbers."""
    out = array(name, value)
    if out.shape not in ((), (size,)):
        raise ValueError(f"{name} must be one number or one per {per} ({size}), not {out.shape}")
    if (out <= 0).any():
        raise ValueError(f"{name} must be positive, not {value}")
    return np.full(size, out)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def states(name: str, value: Any, dim: int) -> Array:
    """One state (d,) or a batch (N, d), as a batch."""
    out = array(name, value)
    if out.ndim not in (1, 2) or out.shape[-1] != dim:
        raise ValueError(f"{name} must have shape ({dim},) or (N, {dim}), not {out.shape}")
    return out.reshape(-1, dim)


def state(name: str, value: Any, dim: int) -> Array:
    out = np.atleast_1d(array(name, value))
    if out.shape != (dim,):
        raise ValueError(f"{name} must have shape ({dim},), not {out.shape}")
    return out


def show(x: Array) -> str:
    """A state, short enough for a message."""
    return np.array2string(x, precision=4, threshold=8, separator=", ")
