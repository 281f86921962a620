"""How a run ends: the rules that `simulate`, the batched runs and the optimiser share.

States are standard ones, so a distance is in half-widths of the box.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..tensor.linalg import Array

FAR = 100  # a run has escaped at this many times the larger of the box and its initial state
BEYOND_RETURN = 1e6  # `simulate` follows it this far, since its user may want to see it come back
MAX_STEPS = 50_000  # the most integrator steps in a run, or between two sampling instants
SETTLING = 40  # the default length of a run, in time constants of LQR's slowest mode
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


def left_box(distance: Array) -> bool:
    return bool(np.max(distance) > _EDGE)


# The outcome of a closed-loop run that reached its final time, from how its states last moved.


# As fractions of the final time: where the last two tenths of a run begin, which are compared, and
# where the stretch begins that gives its final state and running cost.
_MARKS = (0.8, 0.9, 0.97)
_TENTHS = 10  # the number of tenths in a run
# A state is still drifting if it moves in the last tenth by more than this fraction of what it
# moved in the tenth before.
_SLOWING = 0.9
_AT_REST = 1e-2  # a state is at rest if it moves by less than this fraction of its distance
_ROUNDING_DRIFT = 1e-7  # rounding can start a drift of this fraction of a state's peak
_FALL = 1e-2  # a fall of the cost by this fraction is more than the integrator's error explains


class Approach:
    """Follows the standard state with the cost so far appended. It keeps no path.

    Args:
        wrap: brings the angles of a state within half a turn.

    Attributes:
        trusted_cost: the cost before it first fell. A true one cannot, but the last steps of a run
            that blows up can give any number.
    """

    def __init__(self, y0: Array, t_final: float, wrap: Callable[[Array], Array]) -> None:
        self.wrap, self.peak = wrap, np.abs(y0[:-1])
        self.marks = [share * t_final for share in _MARKS]
        self.ranges: list[Array] = []  # the lowest and the highest y after each mark
        self.trusted_cost, self.fallen = 0.0, False

    def add(self, t: float, y: Array, between: Callable[[float], Array]) -> None:
        """One more step. `between` gives y at any time within it."""
        while len(self.ranges) < len(self.marks) and t >= self.marks[len(self.ranges)]:
            self._widen(at := between(self.marks[len(self.ranges)]))
            self.ranges.append(np.array([at, at]))
        self._widen(y)
        self.fallen |= y[-1] < (1 - _FALL) * self.trusted_cost
        if not self.fallen:
            self.trusted_cost = max(self.trusted_cost, float(y[-1]))
        np.maximum(self.peak, np.abs(self.wrap(y[:-1])), out=self.peak)

    def _widen(self, y: Array) -> None:
        for low, high in self.ranges[-1:]:
            np.minimum(low, y, out=low)
            np.maximum(high, y, out=high)

    def _extent(self, *ranges: Array) -> tuple[Array, Array]:
        """For each state, its largest distance from the target, and how far it moved."""
        ends = np.concatenate(ranges)[:, :-1]
        moved = np.ptp(ends, axis=0)
        return np.maximum(np.abs(self.wrap(ends)).max(axis=0), moved / 2), moved

    def outcome(self, rtol: float, noise: Array | float, resolution: float = 0.0) -> str:
        """The integrator's errors are `rtol` of a state, plus `noise`."""
        earlier, later, end = self.ranges
        offset_before, moved_before = self._extent(earlier)
        offset, moved = self._extent(later, end)
        noise = noise + resolution
        faint = noise + 10 * rtol * offset + _ROUNDING_DRIFT * np.minimum(self.peak, 1)
        # An unstable mode that the initial state does not hold grows from rounding, and is not the
        # run's.
        ratio = moved / (moved_before + noise + 1e-300)
        at_start = moved * np.maximum(ratio, 1) ** -_TENTHS
        drifting = (moved > _SLOWING * moved_before) & (at_start > faint)

        # The last cost is kept up for as long as the run took, or as its slowest drift would take.
        runs = np.max(offset[drifting] / moved[drifting] / (2 * _TENTHS), initial=1)
        final, (before, spent) = self._extent(end)[0], end[:, -1]
        left = 0.0 if (final <= resolution).all() else runs * (spent - before) / (1 - _MARKS[-1])
        rule = PROVEN._replace(
            unmoved=PROVEN.unmoved + np.max(noise) / (min(self.peak.max(), 1) or 1)
        )
        growing = (drifting & (offset > offset_before)).any()
        if rule(final, self.peak, left, spent, resolution) and not growing:
            return "converged"
        resting = not drifting.any() and moved.max() <= _AT_REST * final.max()
        return "stalled" if resting else "unsettled"
