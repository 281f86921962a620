"""Exact trains of sums and bilinear forms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .linalg import Array, dominant
from .matrix import TTMatrix
from .train import TT


def additive(terms: Sequence[Array]) -> TT:
    """The tensor terms[0][i] + terms[1][j] + ..., of rank 2."""
    return _upper(np.zeros((len(terms), len(terms))), terms, terms, terms)


def bilinear(matrix: Array, a: Sequence[Array], b: Sequence[Array]) -> TT:
    """The sum over p, q of matrix[p, q] a[p] b[q], where a[k] and b[k] vary along mode k.

    Its ranks follow those of the matrix's off-diagonal blocks, as in Theorem 3.1.
    """
    diagonal = [m * u * v for m, u, v in zip(np.diag(matrix), a, b, strict=True)]
    return _upper(matrix, a, b, diagonal) + _upper(matrix.T, b, a, [0 * u for u in a])


def pair_operator(matrix: Array, idle: Array, first: Array, second: Array, both: Array) -> TTMatrix:
    """The sum over p, q of matrix[p, q] times `first` in mode p and `second` in mode q.

    Where p = q that mode has `both`, and all other modes have `idle`.
    """
    # Two signs a and b stand in for the operators, since 1, a, b and ab are orthogonal.
    a = np.array([1.0, 1, -1, -1])
    b = np.array([1.0, -1, 1, -1])
    d = len(matrix)
    sites = np.tensordot(np.transpose([a * a, a, b, a * b]) / 4, [idle, first, second, both], 1)
    signs = bilinear(matrix, [a] * d, [b] * d).map_modes([np.eye(4) / 2] * d).round(1e-14)
    return TTMatrix([2 * np.einsum("rks,kij->rijs", core, sites) for core in signs.cores])


def _upper(matrix: Array, a: Sequence[Array], b: Sequence[Array], own: Sequence[Array]) -> TT:
    """The terms p < q of the form, plus the sum of `own`.

    A bond carries the constant 1, the finished sum, and combinations of the a[p] so far.
    """
    cores, pending = [], np.zeros((0, len(matrix)))  # what each combination owes each later b
    for k in range(len(matrix)):
        owed = np.vstack([pending[:, 1:], matrix[k, k + 1 :]])
        keep = dominant(owed, 1e-14) if owed.any() else np.zeros((len(owed), 0))
        core = np.zeros((len(pending) + 2, len(a[k]), keep.shape[1] + 2))
        core[0, :, 0] = core[1, :, 1] = 1
        core[0, :, 1] = own[k]
        core[2:, :, 1] = np.outer(pending[:, 0], b[k])
        core[0, :, 2:] = np.outer(a[k], keep[-1])
        core[2:, :, 2:] = keep[:-1, None, :]
        cores.append(core)
        pending = keep.T @ owed
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][:, :, 1:2]
    return TT(cores)
