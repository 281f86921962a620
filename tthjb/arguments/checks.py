"""Checks on arguments. Each failure is a ValueError that names the argument.

MATLAB, SymPy and CasADi have only matrices. So a number may come as a matrix (1, 1), and a vector
as a row or a column.
"""

from collections.abc import Sequence
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..tensor.linalg import Array, Indices
from .limits import INPUTS, MEMORY_GB

Keywords = dict[str, Any]  # the keyword arguments of a call, by name


def array(name: str, value: Any, infinite: bool = False) -> Array:
    """A dense, real array, which is finite unless it may be `infinite`."""
    if sp.issparse(value):
        require_room(f"{name} as a dense array", prod(value.shape))
    try:
        given = np.asarray(value.toarray() if sp.issparse(value) else value)
        if given.dtype.kind in "cUS":
            raise TypeError(f"entries of type {given.dtype}")
        out = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if np.isnan(out).any() if infinite else not np.isfinite(out).all():
        raise ValueError(f"{name} contains NaN" + ("" if infinite else " or infinity"))
    return out


def vector(name: str, value: ArrayLike, infinite: bool = False) -> Array:
    """As `array`, but a row or a column becomes a vector, and a matrix (1, 1) a number."""
    out = array(name, value, infinite)
    return out.squeeze() if out.ndim == 2 else out


def _entry(value: Any) -> Any:
    """The only entry of an array or a matrix, and anything else as it is."""
    return np.ravel(value)[0] if getattr(value, "shape", None) in ((), (1,), (1, 1)) else value


def integer(name: str, value: ArrayLike, low: int, high: float = np.inf) -> int:
    value = _entry(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    number = int(value) if isinstance(value, int | np.integer) else int(float(value))
    if number < low:
        raise ValueError(f"{name} must be at least {low}, not {number}")
    if number > high:
        raise ValueError(f"{name} = {number} is past the limit of {high}")
    return number


def flag(name: str, value: ArrayLike) -> bool:
    value = _entry(value)
    is_logical = isinstance(value, np.uint8) and value <= 1  # as `loadmat` gives MATLAB's
    if not (isinstance(value, bool | np.bool_) or is_logical):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def number(name: str, value: ArrayLike) -> float:
    out = array(name, value)
    if out.size != 1:
        raise ValueError(f"{name} must be one number, not an array of shape {out.shape}")
    return out.item()


def positive(name: str, value: ArrayLike, below: float = np.inf) -> float:
    out = number(name, value)
    if not 0 < out < below:
        wanted = "positive" if below == np.inf else f"between 0 and {below:g}"
        raise ValueError(f"{name} must be {wanted}, not {out:g}")
    return out


def numbers(name: str, value: ArrayLike, size: int, per: str, infinite: bool = False) -> Array:
    """One number, or `size` of them, as `size` numbers."""
    out = vector(name, value, infinite)
    if out.shape not in ((), (size,)):
        raise ValueError(f"{name} must be one number or one per {per} ({size}), not {out.shape}")
    return np.full(size, out)


def positives(name: str, value: ArrayLike, size: int, per: str) -> Array:
    out = numbers(name, value, size, per)
    if (out <= 0).any():
        raise ValueError(f"{name} must be positive, not {value!s}")
    return out


def indices(name: str, value: ArrayLike | None, size: int) -> Indices:
    """Distinct positions in a vector of this `size`. Negative ones count from its end."""
    given = [] if value is None else np.ravel(value).tolist()
    positions = [integer(f"each of {name}", i, -size, size - 1) % size for i in given]
    if len(set(positions)) < len(positions):
        raise ValueError(f"{name} must be distinct indices of states, not {value!r}")
    return np.array(sorted(positions), dtype=np.intp)


def choice(name: str, value: ArrayLike, options: Sequence[str]) -> str:
    value = _entry(value)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return str(value)


def states(name: str, value: ArrayLike, dim: int) -> Array:
    """One state (d,) or a batch (N, d), as a batch."""
    out = array(name, value)
    if not is_one_state(out, dim) and (out.ndim != 2 or out.shape[1] != dim):
        raise ValueError(f"{name} must have shape ({dim},) or (N, {dim}), not {out.shape}")
    return out.reshape(-1, dim)


def is_one_state(value: ArrayLike, dim: int) -> bool:
    """Whether it is a vector or a column. A row is a batch of one, as is any column if d = 1."""
    return np.shape(value) == (dim,) or (dim > 1 and np.shape(value) == (dim, 1))


def is_count(value: ArrayLike, dim: int) -> bool:
    """Whether an argument that takes either states or their number holds the number."""
    return np.shape(value) == () or (dim > 1 and np.shape(value) == (1, 1))


def require_room(name: str, entries: float, remedy: str = "Ask for fewer") -> None:
    """Refuse an array of so many numbers if it is too large."""
    if (needed := 8e-9 * entries) > MEMORY_GB:
        raise ValueError(
            f"{name} would need {needed:.3g} GB, past the limit of {MEMORY_GB:g} GB. {remedy}"
        )


def shaped(name: str, value: ArrayLike, shape: tuple[int, ...], infinite: bool = False) -> Array:
    out = array(name, value, infinite)
    if out.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {out.shape}")
    return out


def state(name: str, value: ArrayLike, dim: int) -> Array:
    return shaped(name, np.atleast_1d(vector(name, value)), (dim,))


def columns(name: str, value: ArrayLike, dim: int) -> Array:
    """A vector (d,) or matrix (d, m), as a matrix."""
    b = np.atleast_1d(array(name, value))
    b = b.T if b.shape == (1, dim) else b
    if b.ndim > 2 or len(b) != dim or b.size == 0:
        raise ValueError(f"{name} must have shape ({dim},) or ({dim}, m), not {b.shape}")
    integer(f"the number of columns of {name}", b.size // dim, 1, INPUTS)
    return b.reshape(dim, -1)


def show(x: ArrayLike, digits: int = 4) -> str:
    """A state, short enough for a message."""
    return np.array2string(np.asarray(x), precision=digits, threshold=8, separator=", ")
