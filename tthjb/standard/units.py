"""The map between the user's coordinates and the standard ones in which every solver works."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..tensor.linalg import Array, Indices


def wrap(offset: Array, angles: Indices, period: Array | float = 2 * np.pi) -> Array:
    """`offset` with its entries `angles` brought within half a period of zero."""
    if not len(angles):
        return offset
    offset = offset.copy()
    offset[..., angles] -= period * np.floor(offset[..., angles] / period + 0.5)
    return offset


@dataclass(frozen=True)
class Units:
    """x = equilibrium + scale · z and u = trim + mixing · v, for the standard state z and input v.

    In standard coordinates the target is the origin, the box is (-1, 1)^d and the control penalty
    is |v|². A typical running cost and a typical speed are both 1.

    Attributes:
        angles: the states that are taken modulo 2π.
        u_min, u_max: the user's bounds, infinite where there is none.
        time: the user's time in one unit of standard time.
        cost: the user's running cost in one unit of the standard one.
        projection: for the law of a reduced model, the matrix that is applied to x - equilibrium
            before the scale. There is then no way back from z to x.
    """

    equilibrium: Array
    scale: Array
    angles: Indices
    trim: Array
    mixing: Array
    u_min: Array
    u_max: Array
    time: float
    cost: float
    projection: Array | None = None

    @property
    def value(self) -> float:
        """The user's total cost in one unit of the standard one."""
        return self.cost * self.time

    @property
    def input_scale(self) -> Array:
        """The diagonal of `mixing`."""
        return np.linalg.diagonal(self.mixing)

    @cached_property
    def unmixing(self) -> Array:
        rows = np.abs(self.mixing).max(axis=1)  # inputs may differ in size by many orders
        return np.linalg.inv(self.mixing / rows[:, None]) / rows

    def standard_state(self, x: Array) -> Array:
        offset = wrap(x - self.equilibrium, self.angles)
        return (offset if self.projection is None else offset @ self.projection.T) / self.scale

    def user_state(self, z: Array) -> Array:
        return self.equilibrium + z * self.scale

    def user_gradient(self, gradient: Array) -> Array:
        """That of a value function."""
        gradient = gradient * (self.value / self.scale)
        return gradient if self.projection is None else gradient @ self.projection

    def standard_input(self, u: Array) -> Array:
        return (u - self.trim) @ self.unmixing.T

    def user_input(self, v: Array) -> Array:
        """Cut to the bounds, which rounding could otherwise overstep."""
        mixed = (self.mixing @ v[..., None])[..., 0]  # a schedule may have a matrix for each row
        return np.minimum(np.maximum(self.trim + mixed, self.u_min), self.u_max)

    def standard_actuator(self, g: Array) -> Array:
        """Values (..., d, m) of the user's g, as those of the standard one."""
        mixed = (g.reshape(-1, len(self.trim)) @ self.mixing).reshape(g.shape)
        return mixed * (self.time / self.scale)[:, None]

    def standard_bounds(self) -> tuple[Array, Array]:
        """A bounded input is never mixed with another, so its bounds only shift and scale."""
        size = self.input_scale
        return (self.u_min - self.trim) / size, (self.u_max - self.trim) / size
