"""How a run ends: the rules that `simulate`, the batched runs and the search share.

States are standard ones, so a distance is in half-widths of the box.
"""

from typing import Any, NamedTuple

import numpy as np

from ..tensor.linalg import Array

# A run has escaped at this many times the larger of the box and its start. `simulate` follows it
# much further, since its user may want to see it come back.
FAR, BEYOND_RETURN = 100, 1e6
MAX_STEPS = 50_000  # of the integrator, between two samples or in a whole run without sampling
SETTLING = 40  # time constants of LQR's slowest mode, for which a closed loop is run by default
_EDGE = 1 + 1e-12  # of the box, with room for rounding


class Arrival(NamedTuple):
    """A run has arrived when every state is `near` the target, and the cost left is negligible.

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
PROVEN = Arrival(of_run=1e-3, of_own_peak=0.03, unmoved=1e-6, of_cost=1e-3)
# For a run that LQR would finish. Its Riccati form gives the cost that remains, and is added.
WITH_LQR = Arrival(of_run=0.1, of_own_peak=0.3, unmoved=3e-3, of_cost=3e-4)


def escaped(distance: Any, first: Any, factor: float = FAR) -> Any:
    """Whether runs that began at the distance `first` are gone."""
    return ~np.less(distance, factor * np.maximum(first, 1))


def left_box(distance: Array) -> bool:
    return bool(np.max(distance) > _EDGE)
