"""The kinds of value function that a law can hold."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..tensor.linalg import Array
from ..tensor.train import TT
from . import basis
from .anchored import Anchored, Completed


@dataclass(frozen=True)
class Quadratic:
    """V = x'Px."""

    kind: ClassVar[str] = "quadratic"
    matrix: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        half = x @ self.matrix
        return np.einsum("pd,pd->p", half, x), 2 * half


@dataclass(frozen=True)
class Polynomial:
    """V = T(x / domain) - T(0), with T a train of Legendre coefficients: eq. (3.2)."""

    kind: ClassVar[str] = "polynomial"
    train: TT
    domain: Array

    @cached_property
    def _at_origin(self) -> float:
        return float(basis.evaluate(self.train, np.zeros((1, len(self.train))))[0][0])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        value, gradient = basis.evaluate(self.train, x / self.domain)
        return np.where(x.any(axis=1), value - self._at_origin, 0.0), gradient / self.domain


Value = Quadratic | Polynomial | Anchored | Completed
