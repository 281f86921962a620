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
