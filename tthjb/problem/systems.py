"""Matrices, f(x, u) and python-control systems, turned into the arguments of `Problem`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import callbacks, checks, limits, matrices
from ..tensor.linalg import Array
from . import affine
from .box import Box
from .source import Source

Statement = tuple[Source, dict[str, Any]]  # with the arguments that the user's `options` complete


def _cost(given: Any, dim: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Q, if the cost is a matrix (by default I) and not a function; and its arguments."""
    if callable(given):
        return None, {"state_cost": given}
    q = sp.eye_array(dim, format="csr") if given is None else matrices.semidefinite("Q", given, dim)
    return q, matrices.quadratic_cost(q, matrices.target(options.get("equilibrium"), dim))


def from_dense(A: Any, N: Any, B: Any, Q: Any, options: dict[str, Any]) -> Statement:
    a = matrices.square("A", A)
    d = a.shape[0]
    b = checks.columns("B", B, d)
    ns = [] if N is None else matrices.couplings(N, d, b.shape[1])

    def actuator(x: Array) -> Array:
        return b + np.stack([x @ n.T for n in ns], axis=2)

    q, cost = _cost(Q, d, options)
    plant = {"dim": d, "drift": lambda x: x @ a.T, "actuator": actuator if ns else b}
    return Source(weight=q, linear=not ns), plant | cost


def from_function(
    f: Any, dim: int, inputs: int, state_cost: Any, options: dict[str, Any]
) -> Statement:
    d, m = (
        checks.integer("dim", dim, 1, limits.DIMENSION),
        checks.integer("inputs", inputs, 1, limits.INPUTS),
    )
    q, cost = _cost(state_cost, d, options)
    cost["state_cost"] = callbacks.read_cost(cost["state_cost"], Box.of(d, options).probes)
    arguments = options | cost | {"dim": d}
    rate = affine.read(f, m, arguments)
    return Source(rate=rate, weight=q), {"dim": d} | cost | affine.split(rate, arguments, True)
