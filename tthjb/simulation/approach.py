"""The outcome of a closed-loop run, from how its states last moved, and whether it should go on."""

from collections.abc import Callable

import numpy as np

from ..arguments import limits
from ..tensor.linalg import Array
from .endings import MAX_STEPS, PROVEN, SETTLING
from .times import Times

# As fractions of the final time: where the second half of a run begins; where its last two tenths
# begin, which are compared; and where the stretch begins that gives its final state and cost.
_MARKS = (0.5, 0.8, 0.9, 0.97)
_TENTHS = 10  # the number of tenths in a run
# A state is still drifting if it moves in the last tenth by more than this fraction of what it
# moved in the tenth before.
_SLOWING = 0.9
_AT_REST = 1e-2  # a state is at rest if it moves by less than this fraction of its distance
_ROUNDING_DRIFT = 1e-7  # rounding can start a drift of this fraction of a state's peak
_FALL = 1e-2  # a fall of the cost by this fraction is more than the integrator's error explains
_NEARING = 0.995  # a run nears the target if its distance falls to this share in its second half
_MOST_STEPS = MAX_STEPS // 4  # a run is not lengthened after this many steps


class Approach:
    """Follows the standard state with the cost so far appended. It keeps no path.

    Args:
        wrap: brings the angles of a state within half a turn.
        discount: the discount rate, in the user's time.

    Attributes:
        final: the time at which the run ends, unless it is lengthened.
        trusted_cost: the cost before it first fell. A true one cannot, but the last steps of a run
            that blows up can give any number.
    """

    def __init__(
        self, y0: Array, times: Times, wrap: Callable[[Array], Array], discount: float = 0.0
    ) -> None:
        self.times, self.wrap, self.discount = times, wrap, discount
        self.final, self.peak, self.steps = times.final, np.abs(y0[:-1]), 0
        self.ranges: list[Array] = []  # the lowest and the highest y after each mark
        self.trusted_cost, self.fallen = 0.0, False

    def add(self, t: float, y: Array, between: Callable[[float], Array]) -> None:
        """One more step. `between` gives y at any time within it."""
        for share in _MARKS[len(self.ranges) :]:
            if t >= share * self.final:
                self._widen(at := between(share * self.final))
                self.ranges.append(np.array([at, at]))
        self._widen(y)
        self.steps += 1
        self.fallen |= y[-1] < (1 - _FALL) * self.trusted_cost
        if not self.fallen:
            self.trusted_cost = max(self.trusted_cost, float(y[-1]))
        np.maximum(self.peak, np.abs(self.wrap(y[:-1])), out=self.peak)

    def _widen(self, y: Array) -> None:
        if self.ranges:
            low, high = self.ranges[-1]
            np.minimum(low, y, out=low)
            np.maximum(high, y, out=high)

    def _extent(self, *ranges: Array) -> tuple[Array, Array]:
        """For each state, its largest distance from the target, and how far it moved."""
        ends = np.concatenate(ranges)[:, :-1]
        moved = np.ptp(ends, axis=0)
        return np.maximum(np.abs(self.wrap(ends)).max(axis=0), moved / 2), moved

    def outcome(self, rtol: float, noise: Array | float, resolution: float = 0.0) -> str:
        """The integrator's errors are `rtol` of a state, plus `noise`."""
        _, earlier, later, end = self.ranges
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
        last_cost = (spent - before) / (1 - _MARKS[-1])
        left = 0.0 if (final <= resolution).all() else runs * last_cost
        rule = PROVEN._replace(
            unmoved=PROVEN.unmoved + np.max(noise) / (min(self.peak.max(), 1) or 1)
        )
        growing = (drifting & (offset > offset_before)).any()
        if rule(final, self.peak, left, spent, resolution) and not growing:
            return "converged"

        # A discount leaves a finite cost if no state outgrows the root of its factor.
        factor = np.exp(-self.discount * self.final)
        outgrows = offset * factor ** (0.5 / _TENTHS) > offset_before + faint
        if factor <= PROVEN.of_cost and last_cost <= PROVEN.of_cost * spent and not outgrows.any():
            return "discounted"
        resting = not drifting.any() and moved.max() <= _AT_REST * final.max()
        return "stalled" if resting else "unsettled"

    def lengthen(self, outcome: str, time_constant: Callable[[], float]) -> bool:
        """Double the length of an open-ended run if that may change its `outcome`, and say so.

        `time_constant` gives that of the closed loop's slowest mode.
        """
        samples = self.times.count(self.final)
        affordable = self.steps - 2 * samples <= _MOST_STEPS and 2 * samples <= limits.SAMPLES
        if not (self.times.open_ended and affordable and self._undecided(outcome, time_constant)):
            return False
        self.final, self.ranges = 2 * self.final, []
        return True

    def _undecided(self, outcome: str, time_constant: Callable[[], float]) -> bool:
        windows = self.ranges[:1], self.ranges[1:2], self.ranges[2:]
        first, second, last = (self._extent(*window)[0].max() for window in windows)
        nearing = first > second > last and last < _NEARING * first
        fading = 0 < self.discount * self.final < SETTLING
        match outcome:
            case "discounted":
                return nearing
            case "unsettled":
                return nearing or fading or self.final < SETTLING * time_constant()
            case "stalled":  # which a very slow plant only seems to be
                return fading or self.final < time_constant()
        return False
