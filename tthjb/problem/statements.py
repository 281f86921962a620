"""Matrices, f(x, u) and python-control systems, turned into the arguments of `Problem`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..arguments import callbacks, checks, limits, matrices
from ..arguments.checks import Keywords
from ..arguments.matrices import Matrix, MatrixLike
from ..paper.equation import Batched
from ..tensor.linalg import Array
from .box import Box
from .rate import read_rate, split_rate
from .source import Source
from .sparse import DENSE_LINEAR, DENSE_SEMILINEAR, Matrices

Statement = tuple[Source, Keywords]  # with the arguments that the user's `options` complete


def _cost(
    given: MatrixLike | Batched | None, dim: int, options: Keywords
) -> tuple[Matrix | None, Keywords]:
    """Q, if the cost is a matrix (by default I) and not a function; and its arguments."""
    if callable(given):
        return None, {"state_cost": given}
    q = sp.eye_array(dim, format="csr") if given is None else matrices.semidefinite("Q", given, dim)
    return q, matrices.quadratic_cost(q, matrices.target(options.get("equilibrium"), dim))


def from_dense(
    A: MatrixLike, N: MatrixLike | None, B: MatrixLike, Q: MatrixLike | None, options: Keywords
) -> Statement:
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
    f: Callable[[Array, Array], ArrayLike],
    dim: int,
    inputs: int,
    state_cost: MatrixLike | Batched | None,
    options: Keywords,
) -> Statement:
    d = checks.integer("dim", dim, 1, limits.DIMENSION)
    m = checks.integer("inputs", inputs, 1, limits.INPUTS)
    q, cost = _cost(state_cost, d, options)
    cost["state_cost"] = callbacks.read_cost(cost["state_cost"], Box.of(d, options).probes)
    arguments = options | cost | {"dim": d}
    rate = read_rate(f, m, arguments)
    return Source(rate=rate, weight=q), {"dim": d} | cost | split_rate(rate, arguments, True)


def from_bilinear(
    A: MatrixLike, N: MatrixLike | None, B: MatrixLike, Q: MatrixLike | None, options: Keywords
) -> Statement:
    return _statement(Matrices.read(A, N, B, Q, None, DENSE_LINEAR), options)


def from_semilinear(
    A: MatrixLike,
    reaction: Batched | None,
    B: MatrixLike,
    Q: MatrixLike | None,
    mass: MatrixLike | None,
    options: Keywords,
) -> Statement:
    given = Matrices.read(A, None, B, Q, mass, DENSE_SEMILINEAR)
    if reaction is not None:
        given = given.with_reaction(reaction, Box.of(len(given.b), options).probes)
    return _statement(given, options)


def _statement(given: Matrices, options: Keywords) -> Statement:
    source = Source(
        weight=given.q, linear=given.reaction is None and not given.couplings, matrices=given
    )
    return source, given.arguments(options.get("equilibrium"))
