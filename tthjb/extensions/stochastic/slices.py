"""The value function of a problem with noise or a horizon: a polynomial at each of many times."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ...arguments import checks
from ...law.forms import Form, Polynomial, check_train
from ...paper import basis
from ...tensor.linalg import Array
from ...tensor.train import TT
from . import horizon
from .horizon import blend, convex, lagrange

NODES = 3  # the number of slices between which V is interpolated in time
_STACKED = 8  # the rank up to which one train for all nodes is quicker to evaluate than one each


@dataclass(frozen=True)
class Slices(Form):
    """V = T(x) + constant at each of the `times` to go, with T a train of Legendre coefficients.

    Noise carries runs out of the box, where a polynomial would run away. So there V goes on from
    the nearest point of the box as a quadratic, with the mean Hessian of T made convex.

    Attributes:
        end: (1,), the horizon. It is 0 for a V that does not depend on time, which has one slice.
    """

    kind: ClassVar[str] = "slices"
    times: Array
    trains: tuple[TT, ...]
    constants: Array
    end: Array

    def check(self, d: int) -> None:
        count = len(self.trains)
        checks.shaped("constants", self.constants, (count,))
        checks.shaped("end", self.end, (1,))
        if not count or (np.diff(checks.shaped("times", self.times, (count,))) <= 0).any():
            raise ValueError("the times of its slices do not rise")
        for train in self.trains:
            check_train(train, d)
        if len({train.shape for train in self.trains}) > 1:
            raise ValueError("its slices differ in their degree")

    @property
    def horizon(self) -> float | None:
        return float(self.end[0]) or None

    def polynomial(self) -> Polynomial | None:
        return None if self.horizon else Polynomial(self.trains[0], np.ones(len(self.trains[0])))

    def hessian(self, k: int) -> Array:
        if k not in self._hessians:
            self._hessians[k] = convex(horizon.mean_hessian(self.trains[k]))
        return self._hessians[k]

    @cached_property
    def _hessians(self) -> dict[int, Array]:
        return {}

    def at(self, t: float) -> Form:
        """Before the earliest slice of a solve that stopped short, V stays as it is there."""
        to_go = float(np.clip(self.end[0] - t, 0, self.times[-1]))
        count = min(NODES, len(self.times))
        first = int(np.clip(self.times.searchsorted(to_go) - 1, 0, len(self.times) - count))
        rows = range(first, first + count)
        return _Instant(self, rows, lagrange(self.times[rows], to_go))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.at(0.0)(x)


@dataclass(frozen=True)
class _Instant(Form):
    whole: Slices
    rows: range
    weights: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        whole, inside = self.whole, np.clip(x, -1, 1)
        trains, weights = [whole.trains[k] for k in self.rows], self.weights
        if max(trains[-1].ranks) <= _STACKED:
            trains, weights = [blend(weights, trains)], np.ones(1)
        parts = zip(*(basis.evaluate(train, inside) for train in trains), strict=True)
        value, gradient = (np.tensordot(weights, part, 1) for part in parts)
        value += self.weights @ whole.constants[self.rows]
        if (beyond := x - inside).any():
            bend = beyond @ np.tensordot(self.weights, [whole.hessian(k) for k in self.rows], 1)
            return value + np.vecdot(gradient + bend / 2, beyond), gradient + bend
        return value, gradient
