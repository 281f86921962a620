"""How a run ends: the rules that every integrator shares."""

from typing import Any

import numpy as np

from ..tensor.linalg import Array

ARRIVED = 1e-3  # of the path's largest distance from the equilibrium
# A run has escaped at this many times the larger of the box and its start. `simulate` follows it
# much further, since its user may want to see it come back.
FAR, BEYOND_RETURN = 100, 1e6
MAX_STEPS = 50_000  # of the integrator, between two samples or in a whole run without sampling
SETTLING = 40  # time constants of LQR's slowest mode, for which a closed loop is run by default
_AT_REST = 1e-2  # the movement in the last tenth of the time, over the distance that is left
_EDGE = 1 + 1e-12  # of the box, with room for rounding


def escaped(distance: Any, first: Any, factor: float = FAR) -> Any:
    """Whether runs that began at the distance `first` are gone. Both are in half-widths."""
    return ~np.less(distance, factor * np.maximum(first, 1))


def left_box(distance: Array) -> bool:
    return bool(np.max(distance) > _EDGE)


def outcome(t: Array, distance: Array, moved: float, resolution: float) -> str:
    """Of a run that reached its end. It `moved` so far in the last tenth of its time."""
    if distance[t >= 0.97 * t[-1]].max() <= ARRIVED * distance.max() + resolution:
        return "converged"
    return "stalled" if moved <= _AT_REST * distance[-1] else "unsettled"
