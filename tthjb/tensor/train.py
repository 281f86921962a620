"""The tensor train, eq. (3.4) of the paper: a list of cores with legs (rank, mode, rank)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .linalg import Array, Indices, dominant, orthonormal


class TT:
    """A tensor whose entry (i, j, ...) is the matrix product cores[0][:, i] cores[1][:, j] ..."""

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        self.cores = [np.ascontiguousarray(c, dtype=float) for c in cores]
        if not self.cores or any(c.ndim != 3 or c.size == 0 for c in self.cores):
            raise ValueError("a tensor train needs one or more cores with three legs each")
        if [c.shape[0] for c in self.cores] + [1] != [1] + [c.shape[2] for c in self.cores]:
            raise ValueError(f"core shapes do not chain: {[c.shape for c in self.cores]}")

    @classmethod
    def outer(cls, vectors: Sequence[ArrayLike]) -> TT:
        """The outer product of vectors, which has rank 1."""
        return cls([np.reshape(v, (1, -1, 1)) for v in vectors])

    @classmethod
    def random(
        cls, shape: Sequence[int], rank: int | Sequence[int], rng: np.random.Generator
    ) -> TT:
        """Gaussian cores, with the inner ranks cut to what the shape allows."""
        ranks = [1, *np.broadcast_to(rank, len(shape) - 1).tolist(), 1]
        for k, n in enumerate(shape):
            ranks[k + 1] = min(ranks[k + 1], ranks[k] * n)
        for k, n in reversed(list(enumerate(shape))):
            ranks[k] = min(ranks[k], ranks[k + 1] * n)
        sizes = zip(ranks[:-1], shape, ranks[1:], strict=True)
        return cls([rng.standard_normal((r, n, s)) / np.sqrt(n * s) for r, n, s in sizes])

    @classmethod
    def from_full(cls, tensor: ArrayLike, tol: float = 1e-14) -> TT:
        """Decompose a dense tensor by successive SVDs."""
        tensor = np.asarray(tensor, dtype=float)
        cores, rest = [], tensor.reshape(1, -1)
        for n in tensor.shape[:-1]:
            rest = rest.reshape(len(rest) * n, -1)
            u = dominant(rest, tol / np.sqrt(tensor.ndim - 1))
            cores.append(u.reshape(-1, n, u.shape[1]))
            rest = u.T @ rest
        return cls([*cores, rest[:, :, None]])

    def __len__(self) -> int:
        return len(self.cores)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(c.shape[1] for c in self.cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        return (1, *(c.shape[2] for c in self.cores))

    def full(self) -> Array:
        out = np.ones((1, 1))
        for k in range(len(self)):
            out = self.push(k, out).reshape(-1, self.cores[k].shape[2])
        return out.reshape(self.shape)

    def at(self, indices: Indices) -> Array:
        """The entries at the rows of `indices`."""
        rows = np.arange(len(indices))
        out = np.ones((len(indices), 1))
        for k in range(len(self)):
            out = self.push(k, out)[rows, indices[:, k]]
        return out[:, 0]

    def push(self, k: int, left: Array) -> Array:
        """left (t, r) times core k (r, n, s), giving (t, n, s) in the precision of `left`."""
        return absorb(left, self.cores[k])

    def reverse(self) -> TT:
        """The same tensor with its modes in the opposite order."""
        return TT([c.transpose(2, 1, 0) for c in self.cores[::-1]])

    def map_modes(self, matrices: Sequence[Array]) -> TT:
        """Apply one matrix (new mode, old mode) to each mode."""
        return TT([m @ c for m, c in zip(matrices, self.cores, strict=True)])

    def __mul__(self, factor: float) -> TT:
        return TT([self.cores[0] * factor, *self.cores[1:]])

    __rmul__ = __mul__

    def __add__(self, other: TT) -> TT:
        if self.shape != other.shape:
            raise ValueError(f"cannot add shapes {self.shape} and {other.shape}")
        cores = [stack(a, b) for a, b in zip(self.cores, other.cores, strict=True)]
        cores[0] = cores[0].sum(axis=0, keepdims=True)
        cores[-1] = cores[-1].sum(axis=2, keepdims=True)
        return TT(cores)

    def __sub__(self, other: TT) -> TT:
        return self + other * -1.0

    def dot(self, other: TT) -> float:
        left = np.ones((1, 1))
        for k, core in enumerate(self.cores):
            left = close(core, other.push(k, left))
        return float(left[0, 0])

    def norm(self) -> float:
        """The Frobenius norm, accurate also for a difference of nearly equal trains."""
        last = self.orthogonalise().cores[-1]
        scale = float(np.abs(last).max())
        return scale * float(np.linalg.norm(last / scale)) if scale else 0.0

    def orthogonalise(self) -> TT:
        """Make every core but the last left-orthogonal, eq. (3.23)."""
        return self._sweep(None, None)

    def truncate(self, tol: float, max_rank: int | None = None) -> TT:
        """Round a train that is already left-orthogonal."""
        return self.reverse()._sweep(tol / np.sqrt(max(len(self) - 1, 1)), max_rank).reverse()

    def round(self, tol: float, max_rank: int | None = None) -> TT:
        """Lower the ranks: the relative error is at most `tol` unless `max_rank` binds."""
        return self.orthogonalise().truncate(tol, max_rank)

    def _sweep(self, tol: float | None, max_rank: int | None) -> TT:
        cores, carry = [], np.ones((1, 1))
        for k in range(len(self) - 1):
            core = self.push(k, carry)
            flat = core.reshape(-1, core.shape[2])
            u = orthonormal(flat) if tol is None else dominant(flat, tol, max_rank)
            cores.append(u.reshape(*core.shape[:2], -1))
            carry = u.T @ flat
        return TT([*cores, self.push(len(self) - 1, carry)])


def stack(a: Array, b: Array) -> Array:
    """Two cores as the diagonal blocks of one."""
    out = np.zeros((a.shape[0] + b.shape[0], a.shape[1], a.shape[2] + b.shape[2]))
    out[: a.shape[0], :, : a.shape[2]] = a
    out[a.shape[0] :, :, a.shape[2] :] = b
    return out


def absorb(left: Array, core: Array) -> Array:
    r, n, s = core.shape
    return (left @ core.reshape(r, n * s).astype(left.dtype, copy=False)).reshape(-1, n, s)


def close(core: Array, pushed: Array) -> Array:
    """core (t, n, u) with pushed (t, n, s) over t and n: the next interface (u, s)."""
    frame = core.reshape(-1, core.shape[2]).astype(pushed.dtype, copy=False)
    return frame.T @ pushed.reshape(-1, pushed.shape[2])
