"""The value function of a problem with noise or a horizon: a polynomial at each of many times."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import ClassVar

import numpy as np

from ..arguments import checks
from ..paper import basis
from ..tensor.linalg import Array
from ..tensor.train import TT
from .forms import Form, Polynomial, check_train

NODES = 3  # the number of slices between which V is interpolated in time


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
            self._hessians[k] = convex(mean_hessian(self.trains[k]))
        return self._hessians[k]

    @cached_property
    def _hessians(self) -> dict[int, Array]:
        return {}

    def at(self, t: Array | float) -> Form:
        """Before the earliest slice of a solve that stopped short, V stays as it is there."""
        return _Instant(self, np.clip(self.end[0] - np.ravel(t), 0, self.times[-1]))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.at(0.0)(x)


@dataclass(frozen=True)
class _Instant(Form):
    """`to_go` holds one time to go for all states, or one for each."""

    whole: Slices
    to_go: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        whole, inside = self.whole, np.clip(x, -1, 1)
        count = min(NODES, len(whole.times))
        first = np.clip(whole.times.searchsorted(self.to_go) - 1, 0, len(whole.times) - count)
        nodes = first[:, None] + np.arange(count)
        weights = np.zeros((len(x), len(whole.times)))
        np.put_along_axis(weights, nodes, lagrange(whole.times[nodes], self.to_go), axis=1)

        value, gradient = weights @ whole.constants, np.zeros_like(x)
        beyond, bend = x - inside, np.zeros_like(x)
        for k in np.unique(nodes).tolist():
            rows = np.flatnonzero(weights[:, k])
            weight = weights[rows, k, None]
            own_value, own_gradient = basis.evaluate(whole.trains[k], inside[rows])
            value[rows] += weight[:, 0] * own_value
            gradient[rows] += weight * own_gradient
            if beyond[rows].any():
                bend[rows] += weight * (beyond[rows] @ whole.hessian(k))
        return value + np.vecdot(gradient + bend / 2, beyond), gradient + bend


def lagrange(nodes: Array, t: Array | float) -> Array:
    """The weights that interpolate values at the `nodes` (..., n) to the times t (...)."""
    same = np.eye(nodes.shape[-1])
    apart = nodes[..., :, None] - nodes[..., None, :] + same
    ahead = np.expand_dims(t, -1) - nodes
    return np.prod(np.where(same, 1, ahead[..., None, :]) / apart, axis=-1)


def blend(weights: Array, trains: list[TT]) -> TT:
    return reduce(add, (weight * v for v, weight in zip(trains, weights.tolist(), strict=True)))


def mean_hessian(train: TT) -> Array:
    """The Hessian of the train's terms of total degree 2, which are its best quadratic in L²."""
    d, rights = len(train), [np.ones(1)]
    for core in train.cores[:0:-1]:
        rights.append(core[:, 0] @ rights[-1])
    # `once` has a row for each earlier variable that takes φ₁, while all the others take φ₀.
    hessian, left, once = np.zeros((d, d)), np.ones(1), np.zeros((0, 1))
    for k, (core, right) in enumerate(zip(train.cores, rights[::-1], strict=True)):
        hessian[k, :k] = hessian[:k, k] = 3 * once @ (core[:, 1] @ right)  # φ₁ = √3 t
        hessian[k, k] = 3 * np.sqrt(5) * (left @ core[:, 2:3].sum(axis=1) @ right)  # φ₂'' = 3√5
        left, once = left @ core[:, 0], np.vstack([once @ core[:, 0], left @ core[:, 1]])
    return hessian


def convex(hessians: Array) -> Array:
    """The nearest positive semidefinite matrix to each of these."""
    values, vectors = np.linalg.eigh((hessians + hessians.mT) / 2)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT
