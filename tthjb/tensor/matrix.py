"""The TT matrix, eq. (3.11): cores with legs (rank, row, column, rank)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .linalg import Array, dominant
from .train import TT, absorb

Push = Callable[[Array], Array]


class TTMatrix:
    """A linear map between tensor trains. One that is `reused` is worth searching for sparsity."""

    def __init__(self, cores: Sequence[Array], reused: bool = True) -> None:
        self.reused = reused
        self.cores = [np.ascontiguousarray(c, dtype=float) for c in cores]
        self._reversed: TTMatrix | None = None

    @property
    def ranks(self) -> tuple[int, ...]:
        return (1, *(c.shape[3] for c in self.cores))

    def _flat(self) -> TT:
        return TT([c.reshape(c.shape[0], -1, c.shape[3]) for c in self.cores])

    def _like(self, flat: TT) -> TTMatrix:
        pairs = zip(flat.cores, self.cores, strict=True)
        return TTMatrix([f.reshape(len(f), *c.shape[1:3], -1) for f, c in pairs])

    def __add__(self, other: TTMatrix) -> TTMatrix:
        return self._like(self._flat() + other._flat())

    def __mul__(self, factor: float) -> TTMatrix:
        return self._like(self._flat() * factor)

    def __matmul__(self, x: TT) -> TT:
        sides = [np.eye(a * b) for a, b in zip(self.ranks, x.ranks, strict=True)]
        return TT([self.site(k, sides[k])(core) for k, core in enumerate(x.cores)])

    def full(self) -> Array:
        d = len(self.cores)
        dense = self._flat().full().reshape([n for c in self.cores for n in c.shape[1:3]])
        dense = dense.transpose([*range(0, 2 * d, 2), *range(1, 2 * d, 2)])
        return dense.reshape(np.prod(dense.shape[:d]), -1)

    def reverse(self) -> TTMatrix:
        if self._reversed is None:
            self._reversed = TTMatrix(
                [c.transpose(3, 1, 2, 0) for c in self.cores[::-1]], self.reused
            )
            self._reversed._reversed = self
        return self._reversed

    def core(self, k: int) -> Array:
        return self.cores[k]

    def site(self, k: int, left: Array) -> Push:
        """The map from a core x (r, j, s) to left (t, a r) A(a, i, j, b) x, legs (t, i, b s)."""
        a, rows, _, b = self.cores[k].shape
        left = left.reshape(len(left), a, -1)
        split = self._splits[k]
        if split is None:
            return _dense_site(left, self.cores[k])
        through, enter, middle, leave = (part.astype(left.dtype, copy=False) for part in split)
        passing = (through.T @ left).reshape(-1, left.shape[2])
        acting = _dense_site(enter.T @ left, middle)

        def push(x: Array) -> Array:
            _, n, s = x.shape
            out = leave.T @ acting(x).reshape(len(left) * n, -1, s)  # (t i, b, s)
            out = out.reshape(-1, n, b, s)
            out += absorb(passing, x).reshape(-1, b, n, s).transpose(0, 2, 1, 3)
            return out.reshape(-1, rows, b * s)

        return push

    @cached_property
    def _splits(self) -> list[tuple[Array, Array, Array, Array] | None]:
        return [_split(core) if self.reused else None for core in self.cores]


def _dense_site(left: Array, core: Array) -> Push:
    t, a, r = left.shape
    _, rows, columns, b = core.shape
    matrix = core.transpose(1, 3, 0, 2).reshape(rows * b, a * columns).astype(left.dtype)
    flat = left.reshape(t * a, r)

    def push(x: Array) -> Array:
        joined = absorb(flat, x).reshape(t, a * columns, -1)  # (t, a j, s)
        return (matrix @ joined).reshape(t, rows, -1)

    return push


def _split(core: Array) -> tuple[Array, Array, Array, Array] | None:
    """Write a core as through ⊗ I + enter · middle · leave, if that is cheaper to apply.

    In a sum of short-range terms most bond channels pass a site untouched, so `middle` is
    small whatever the rank. This finds that block sparsity in any gauge.
    """
    a, n, columns, b = core.shape
    if n != columns or min(a, b) < 12:
        return None
    through = np.einsum("aiib->ab", core) / n
    rest = core - np.einsum("ab,ij->aijb", through, np.eye(n))
    enter = dominant(rest.reshape(a, -1), 1e-12)
    leave = dominant(rest.reshape(-1, b).T, 1e-12).T
    if 2 * enter.shape[1] > a or 2 * len(leave) > b:
        return None
    return through, enter, np.tensordot(enter.T, rest, 1) @ leave.T, leave


# Exact trains of sums and bilinear forms.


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
