"""How a run ends: the rules that `simulate`, the batched runs and the optimiser share.

States are standard ones, so a distance is in half-widths of the box.
"""

from typing import Any, NamedTuple

import numpy as np

from ..tensor.linalg import Array

FAR = 100  # a run has escaped at this many times the larger of the box and its initial state
BEYOND_RETURN = 1e6  # `simulate` follows it this far, since its user may want to see it come back
MAX_STEPS = 50_000  # the most integrator steps in a run, or between two sampling instants
SETTLING = 40  # the default length of a run, in time constants of LQR's slowest mode
# A step that judges a law moves the state by at most this share of the box, or of its own distance
# outside it. A longer one could pass over a feature of the user's functions.
LONGEST_MOVE = 0.04
_EDGE = 1 + 1e-12  # the edge of the box, with room for rounding


class Convergence(NamedTuple):
    """A run has converged when every state is `near` the target, and the cost left is negligible.

    A run's scale is the box, or its own largest distance if it stays within that.

    Attributes:
        of_run: every state must be within this share of the run's scale,
        of_own_peak: and within this share of its own largest distance,
        unmoved: unless it is below this share of the run's scale.
        of_cost: the cost that remains may be this share of what was spent.
    """

    of_run: float
    of_own_peak: float
    unmoved: float
    of_cost: float

    def near(self, offset: Array, peak: Array, resolution: float = 0.0) -> Any:
        """For each state. No tolerance is finer than the plant's own `resolution`."""
        scale = np.minimum(peak.max(axis=-1, keepdims=True), 1)
        allowed = np.minimum(self.of_run * scale, self.of_own_peak * peak + self.unmoved * scale)
        return np.abs(offset) <= allowed + resolution

    def __call__(
        self, offset: Array, peak: Array, left: Any, spent: Any, resolution: float = 0.0
    ) -> Any:
        return self.near(offset, peak, resolution).all(axis=-1) & (left <= self.of_cost * spent)


# For a run under any feedback, of which nothing is known but the run itself.
PROVEN = Convergence(of_run=1e-3, of_own_peak=0.03, unmoved=1e-6, of_cost=1e-3)
# For a run that LQR would finish. Its Riccati form gives the cost that remains, and is added.
WITH_LQR = Convergence(of_run=0.1, of_own_peak=0.3, unmoved=3e-3, of_cost=3e-4)


def escaped(distance: Any, first: Any, factor: float = FAR) -> Any:
    """Whether runs that began at the distance `first` are gone."""
    return ~np.less(distance, factor * np.maximum(first, 1))


def relative_move(z: Array, change: Array) -> Any:
    """For each row, over the longest that is allowed."""
    return np.abs(change).max(axis=-1) / np.abs(z).max(axis=-1, initial=1) / LONGEST_MOVE


def left_box(distance: Array) -> bool:
    return bool(np.max(distance) > _EDGE)
