"""The kinds of value function that a law can hold."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..arguments import checks
from ..paper import basis
from ..tensor.forms import bilinear
from ..tensor.linalg import Array
from ..tensor.train import TT
from .anchored import Anchored, Completed
from .form import Form, check_train
from .network import Branches, CostToGo, Features, Network
from .slices import Slices


@dataclass(frozen=True)
class Quadratic(Form):
    """V = x'Px."""

    kind: ClassVar[str] = "quadratic"
    matrix: Array

    def check(self, d: int) -> None:
        checks.shaped("matrix", self.matrix, (d, d))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        half = x @ self.matrix
        return np.einsum("pd,pd->p", half, x), 2 * half

    def on_grid(self, nodes: list[Array]) -> TT:
        return bilinear(self.matrix, nodes, nodes)


@dataclass(frozen=True)
class Polynomial(Form):
    """V = T(x / domain) - T(0), with T a train of Legendre coefficients: eq. (3.2)."""

    kind: ClassVar[str] = "polynomial"
    train: TT
    domain: Array

    def check(self, d: int) -> None:
        checks.shaped("domain", self.domain, (d,))
        check_train(self.train, d)

    @cached_property
    def _at_origin(self) -> float:
        return float(basis.evaluate(self.train, np.zeros((1, len(self.train))))[0][0])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        value, gradient = basis.evaluate(self.train, x / self.domain)
        return np.where(x.any(axis=1), value - self._at_origin, 0.0), gradient / self.domain

    def on_grid(self, nodes: list[Array]) -> TT:
        n, pairs = self.train.shape[0], zip(nodes, self.domain, strict=True)
        return self.train.map_modes([basis.polynomials(x / a, n) for x, a in pairs])


@dataclass(frozen=True)
class Estimated(Form):
    """A control from `steering`, with a V that was fitted afterwards to what that control costs."""

    kind: ClassVar[str] = "estimated"
    steering: Quadratic | Anchored | Branches
    estimate: CostToGo

    def check(self, d: int) -> None:
        self.steering.check(d)
        self.estimate.check(d)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.estimate(x)

    def for_control(self) -> Quadratic | Anchored | Branches:
        return self.steering


Value = Quadratic | Polynomial | Anchored | Completed | Estimated | Slices
Part = Value | Branches | CostToGo | Features | Network  # all that a controller file can hold
