"""The penalty that the optimiser puts on nearing a state constraint. No reported cost holds it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..standard.region import Region
from ..tensor.linalg import Array

_WEIGHT = 4000.0  # the default of W in `StatePenalty`
MARGIN = 0.01  # the default of its margin m, which an optimal trajectory then enters slightly


@dataclass(frozen=True)
class StatePenalty:
    """W Σ max(0, m + s - c(x))² per unit time, over the clearances c.

    The shifts s are the multipliers of an augmented Lagrangian, over 2W. They are zero until a
    trajectory is made to keep the constraints exactly.

    The penalty is paid only at a trajectory's nodes, so a long step can cross an obstacle for
    nothing. If it is `solid`, a trajectory that does so costs more than any that does not.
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
