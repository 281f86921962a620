"""Trains that are contracted one site at a time and never formed.

A product of trains, or a matrix times a train, has cores whose ranks multiply. Everything done
with one here needs only its `push`: multiply an interface from the left by the next core.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .linalg import Array, dominant
from .matrix import Push
from .train import TT


class Lazy(Protocol):
    def push(self, k: int, left: Array) -> Array:
        """left (t, s) times core k (s, n, s'), giving (t, n, s')."""

    def reverse(self) -> Lazy: ...


class Operator(Protocol):
    def site(self, k: int, left: Array) -> Push:
        """The `push` of this operator times a train, as a function of that train's core k."""

    def core(self, k: int) -> Array: ...

    def reverse(self) -> Operator: ...


@dataclass(frozen=True)
class Applied:
    """An operator times a train."""

    operator: Operator
    train: TT

    def push(self, k: int, left: Array) -> Array:
        return self.operator.site(k, left)(self.train.cores[k])

    def reverse(self) -> Applied:
        return Applied(self.operator.reverse(), self.train.reverse())


@dataclass(frozen=True)
class Product:
    """The entrywise product of two trains, with `project` (n, q) then applied to each mode."""

    weight: TT
    train: TT
    project: Array

    def push(self, k: int, left: Array) -> Array:
        weight = self.weight.cores[k]
        inner = self.train.push(k, left.reshape(len(left) * len(weight), -1))
        return _weigh(inner, weight, self.project)

    def reverse(self) -> Product:
        return Product(self.weight.reverse(), self.train.reverse(), self.project)


@dataclass(frozen=True)
class Weighted:
    """The operator project · diag(weight) · inner, kept as those three factors."""

    weight: TT
    inner: Operator
    project: Array

    def site(self, k: int, left: Array) -> Push:
        weight = self.weight.cores[k]
        inner = self.inner.site(k, left.reshape(len(left) * len(weight), -1))
        return lambda x: _weigh(inner(x), weight, self.project)

    def core(self, k: int) -> Array:
        weight, inner = self.weight.cores[k], self.inner.core(k)
        c, q, j, d = inner.shape
        front = np.einsum("iq,aqb->aibq", self.project, weight)
        core = front.reshape(-1, q) @ inner.transpose(1, 0, 2, 3).reshape(q, -1)
        core = core.reshape(*front.shape[:3], c, j, d).transpose(0, 3, 1, 4, 2, 5)
        return core.reshape(len(weight) * c, len(self.project), j, -1)

    def reverse(self) -> Weighted:
        return Weighted(self.weight.reverse(), self.inner.reverse(), self.project)


def _weigh(inner: Array, weight: Array, project: Array) -> Array:
    """inner (t a, q, s), weight (a, q, b) and project (n, q), giving (t, n, b s)."""
    a, q, _ = weight.shape
    inner = inner.reshape(-1, a, q, inner.shape[2]).transpose(0, 2, 1, 3)  # (t, q, a, s)
    product = np.ascontiguousarray(weight.transpose(1, 2, 0), inner.dtype) @ inner  # (t, q, b, s)
    return project.astype(inner.dtype) @ product.reshape(len(product), q, -1)


def compress(term: Lazy, d: int, tol: float, max_rank: int | None = None) -> TT:
    """A left-orthogonal approximation of `term`, truncated as it is contracted ("zip-up").

    The error is near `tol` when the factors of `term` are right-orthogonal.
    """
    cores, left = [], np.ones((1, 1))
    for k in range(d - 1):
        pushed = term.push(k, left)
        flat = pushed.reshape(-1, pushed.shape[2])
        u = dominant(flat, tol / np.sqrt(d - 1), max_rank)
        cores.append(u.reshape(*pushed.shape[:2], -1))
        left = u.T @ flat
    return TT([*cores, term.push(d - 1, left)])


def contract(term: Lazy, vectors: Sequence[Array]) -> Array:
    """For each row p, `term` contracted in every mode k with vectors[k][p]."""
    left = np.ones((len(vectors[0]), 1))
    for k, vector in enumerate(vectors):
        left = (vector[:, None, :] @ term.push(k, left))[:, 0]
    return left[:, 0]
