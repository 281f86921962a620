"""Reading the weights and bounds of the inputs, and the change of input that makes R = I."""

from typing import Any

import numpy as np

from ..tensor.linalg import Array
from . import checks
from .matrices import ROUNDING


def weights(gamma: Any, inputs: int) -> Array:
    """The matrix R, from a number, one number per input, or R itself."""
    r = checks.vector("gamma", gamma)
    if r.ndim < 2:
        return np.diag(checks.positives("gamma", gamma, inputs, "input"))
    if r.shape != (inputs, inputs):
        raise ValueError(f"gamma as a matrix must have shape ({inputs}, {inputs}), not {r.shape}")
    root = np.sqrt(checks.positives("gamma", np.diag(r), inputs, "input"))
    correlation = r / np.outer(root, root)
    if np.abs(correlation - correlation.T).max() > ROUNDING:
        raise ValueError("gamma must be symmetric")
    if np.linalg.eigvalsh(correlation)[0] <= 1e-12:
        raise ValueError("gamma must be positive definite")
    return (r + r.T) / 2


def bounds(u_min: Any, u_max: Any, inputs: int) -> tuple[Array, Array]:
    """One lower and one upper bound per input, infinite where there is none."""

    def read(name: str, value: Any) -> Array:
        return checks.numbers(name, value, inputs, "input", infinite=True)

    upper = read("u_max", np.inf if u_max is None else u_max)
    if u_min is None and (upper <= 0).any():
        raise ValueError(f"u_max must be positive, not {u_max}, unless u_min is given too")
    lower = -upper if u_min is None else read("u_min", u_min)
    if (lower >= upper).any():
        raise ValueError(f"u_min must be below u_max, but they are {lower} and {upper}")
    return lower, upper


def mixing(r: Array, bounded: Array) -> tuple[Array, Array | None]:
    """T such that u = T v costs |v|² + v'Cv, and that C, or None if it is zero.

    A bounded input is only scaled, so that its bounds remain bounds. The free inputs take up every
    coupling but that between two bounded ones, which is left in C.
    """
    root = np.sqrt(np.diag(r))
    r, free, t = r / np.outer(root, root), ~bounded, np.eye(len(r))
    among_free = r[np.ix_(free, free)]
    t[np.ix_(free, free)] = np.linalg.inv(np.linalg.cholesky(among_free)).T
    t[np.ix_(free, bounded)] = -np.linalg.solve(among_free, r[np.ix_(free, bounded)])
    t /= np.sqrt(np.diag(t.T @ r @ t))
    coupling = t.T @ r @ t - np.eye(len(r))
    return t / root[:, None], coupling if np.abs(coupling).max() > 1e-9 else None
