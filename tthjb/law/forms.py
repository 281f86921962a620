"""The kinds of value function that a law can hold, in standard units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..arguments import checks
from ..paper import basis
from ..standard.actuator import Actuator
from ..tensor.exact import bilinear
from ..tensor.linalg import Array, Indices
from ..tensor.train import TT


class Form:
    """A value function V. Unless a form says otherwise, its control comes from its gradient."""

    kind: ClassVar[str]  # its tag in a controller file

    def check(self, d: int) -> None:
        """Refuse parts whose shapes do not fit d states, as in a damaged file."""
        raise NotImplementedError

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """V and DV."""
        raise NotImplementedError

    @property
    def horizon(self) -> float | None:
        return None

    def at(self, t: Array | float) -> Form:
        """V at this time, if it has a horizon. There may be one time for each state of a batch."""
        return self

    def unconstrained(self, x: Array, actuator: Actuator) -> Array:
        """The control before it is saturated."""
        return actuator.unconstrained(x, self.steering_gradient(x))

    def steering_gradient(self, x: Array) -> Array:
        """What stands for DV in the control."""
        return self(x)[1]

    def local_unconstrained(self, x: Array, actuator: Actuator) -> Array:
        """A control with the same gain at the origin, which finite differences can resolve."""
        return self.unconstrained(x, actuator)

    def quick(self) -> Form:
        """The same control for rough runs, which may be less exact."""
        return self

    def for_control(self) -> Form:
        """The part of this form that the control needs."""
        return self

    def polynomial(self) -> Polynomial | None:
        """The Galerkin method's `Polynomial`, if the form holds exactly one."""
        return None

    def on_grid(self, nodes: Array, order: Indices) -> TT | None:
        """V up to a constant, if that is an exact train with its variables in this `order`.

        Column i of `nodes` holds the points of state i.
        """
        return None


def check_train(train: TT, variables: int) -> None:
    """Refuse a train that is not of one degree in so many `variables`."""
    if len(train) != variables or len(set(train.shape)) > 1 or train.shape[0] < 2:
        raise ValueError(f"a train of shape {train.shape} does not fit {variables} variables")


LQR_ALONE = 1 / 16  # the value of x'Mx up to which a `Stabilised` form is exactly the Riccati one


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

    def on_grid(self, nodes: Array, order: Indices) -> TT:
        points = list(nodes.T[order])
        return bilinear(self.matrix[np.ix_(order, order)], points, points)


@dataclass(frozen=True)
class Polynomial(Form):
    """V = T(x / domain) - T(0), with T a train of Legendre coefficients: eq. (3.2).

    Core k belongs to the state `order[k]`, or to state k if there is no `order`.
    """

    kind: ClassVar[str] = "polynomial"
    train: TT
    domain: Array
    order: Indices | None = None

    def check(self, d: int) -> None:
        checks.shaped("domain", self.domain, (d,))
        check_train(self.train, d)
        if self.order is not None and not np.array_equal(np.sort(self.order), np.arange(d)):
            raise ValueError(f"its order is not a permutation of {d} states")

    @cached_property
    def states(self) -> Indices:
        """The state of each core."""
        return np.arange(len(self.train)) if self.order is None else self.order.astype(np.intp)

    @cached_property
    def at_origin(self) -> float:
        return float(basis.evaluate(self.train, np.zeros((1, len(self.train))))[0][0])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        value, slopes = basis.evaluate(self.train, (x / self.domain).take(self.states, axis=1))
        gradient = np.empty_like(slopes)
        gradient[:, self.states] = slopes
        return np.where(x.any(axis=1), value - self.at_origin, 0.0), gradient / self.domain

    def polynomial(self) -> Polynomial:
        return self

    def on_grid(self, nodes: Array, order: Indices) -> TT | None:
        if not np.array_equal(order, self.states):
            return None
        points = (nodes / self.domain).T[order]
        return self.train.map_modes(list(basis.polynomials(points, self.train.shape[0])))


@dataclass(frozen=True)
class Continued(Polynomial):
    """A polynomial G in the box, which goes on outside it as a quadratic form would:

        V(x) = s² G(x / s),    s = max(1, max |x_i|).

    G itself may change sign just outside the box. The control uses s DG(x / s) for DV. It leaves
    out the term that comes from the gradient of s, which would make it jump at the edge.
    """

    kind: ClassVar[str] = "continued"

    def __call__(self, x: Array) -> tuple[Array, Array]:
        s, y = self._within_box(x)
        value, gradient = super().__call__(y)
        rows, largest = np.arange(len(x)), np.abs(y).argmax(axis=1)
        by_s = np.where(s > 1, 2 * value - np.vecdot(y, gradient), 0)
        gradient[rows, largest] += by_s * np.sign(y[rows, largest])
        return s * s * value, s[:, None] * gradient

    def steering_gradient(self, x: Array) -> Array:
        s, y = self._within_box(x)
        return s[:, None] * super().__call__(y)[1]

    def _within_box(self, x: Array) -> tuple[Array, Array]:
        """s and x / s."""
        s = np.abs(x).max(axis=1, initial=1)
        return s, x / s[:, None]

    @classmethod
    def of(cls, polynomial: Polynomial) -> Continued:
        return cls(polynomial.train, polynomial.domain, polynomial.order)


def lqr_weight(distance: Array) -> tuple[Array, Array]:
    """The weight s of `Stabilised` and its derivative, at these values of x'Mx."""
    beyond = np.maximum(distance - LQR_ALONE, 0)
    weight = 1 / (1 + beyond * beyond)
    return weight, -2 * beyond * weight * weight


@dataclass(frozen=True)
class Stabilised(Form):
    """The Riccati solution near the origin, and a Galerkin polynomial G away from it:

        V = s x'Πx + (1 - s) G,    s = 1 / (1 + max(x'Mx - 1/16, 0)²).

    The control blends the two gradients with the same weight s. It leaves out the term of DV that
    comes from the gradient of s, since with that term the Allen-Cahn plant is not stabilised.
    """

    kind: ClassVar[str] = "stabilised"
    matrix: Array  # Π
    region: Array  # M
    galerkin: Polynomial

    def check(self, d: int) -> None:
        checks.shaped("matrix", self.matrix, (d, d))
        checks.shaped("region", self.region, (d, d))
        self.galerkin.check(d)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        near, near_gradient = Quadratic(self.matrix)(x)
        far, far_gradient = self.galerkin(x)
        distance, outward = Quadratic(self.region)(x)
        weight, slope = lqr_weight(distance)
        gradient = weight[:, None] * near_gradient + (1 - weight[:, None]) * far_gradient
        gradient += (slope * (near - far))[:, None] * outward
        return weight * near + (1 - weight) * far, gradient

    def polynomial(self) -> Polynomial:
        return self.galerkin

    def local_unconstrained(self, x: Array, actuator: Actuator) -> Array:
        return Quadratic(self.matrix).unconstrained(x, actuator)

    def unconstrained(self, x: Array, actuator: Actuator, radius: Array | float = 1.0) -> Array:
        """Each state may have its own `radius`, by which the LQR region is enlarged."""
        weight = lqr_weight(np.vecdot(x @ self.region, x) / radius**2)[0]
        gradient = 2 * weight[:, None] * (x @ self.matrix)
        if (outside := weight < 1).any():
            far = self.galerkin.steering_gradient(x[outside])
            gradient[outside] += (1 - weight[outside, None]) * far
        return actuator.unconstrained(x, gradient)
