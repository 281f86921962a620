"""The price that the search puts on nearing a limit. No reported cost holds it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...tensor.linalg import Array
from .region import Region

# W and m, until a search chooses others. An optimal path then leans a little into the margin.
_WEIGHT, MARGIN = 4000.0, 0.01


@dataclass(frozen=True)
class Wall:
    """W Σ max(0, m + s - c(x))² per unit time, over the clearances c.

    The shifts s are the multipliers of an augmented Lagrangian, over 2W. They are zero until a plan
    is made to keep the limits exactly.

    The price is paid at a plan's nodes only, so a long step can pass through an obstacle for
    nothing. If the wall is `solid`, a plan that does so loses against any that does not.
    """

    region: Region
    weight: float = _WEIGHT
    margin: float = MARGIN
    solid: bool = False

    @cached_property
    def margins(self) -> Array:
        return self.region.margins(self.margin)

    def depth(self, x: Array, shifts: Array | float = 0.0) -> Array:
        return np.maximum(self.margins + shifts - self.region.clearance(x), 0)

    def cost(self, x: Array, shifts: Array | float = 0.0) -> Array:
        return self.weight * (self.depth(x, shifts) ** 2).sum(axis=-1)

    def derivatives(self, x: Array, depth: Array, lift: Array) -> tuple[Array, Array]:
        """The gradient, and Gauss and Newton's Hessian in the coordinates of `lift`."""
        slopes = self.region.slopes(x) * (depth > 0)[..., None]
        along = slopes @ lift
        gradient = -2 * self.weight * (depth[:, None] @ slopes)[:, 0]
        return gradient, 2 * self.weight * along.mT @ along
