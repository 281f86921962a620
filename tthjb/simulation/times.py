"""When a run ends, where it is recorded, and when its control is sampled."""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import checks, limits
from ..arguments.matrices import ROUNDING
from ..tensor.linalg import Array

USUAL_LENGTH = 30.0  # the default of t_final
_SAME_SAMPLE = 1e-9  # a time within this relative distance of a sampling instant is that instant


class Times(NamedTuple):
    """In the user's units.

    Attributes:
        final: the end of the run, or its earliest end if it is `open_ended`.
        wanted: the times at which it is recorded, if those are not the integrator's own.
        period: between two samples of the control, if that is sampled.
        whole: the length of a longer run, if this one is a part of that.
    """

    final: float
    wanted: Array | None = None
    period: float | None = None
    whole: float | None = None
    open_ended: bool = False

    def count(self, until: float) -> int:
        """The number of sampling instants before this time."""
        return ceil(until / self.period * (1 - _SAME_SAMPLE)) if self.period else 0

    @property
    def samples(self) -> Array | None:
        """The sampling instants before the final time."""
        return self.period * np.arange(self.count(self.final)) if self.period else None

    def holds(self, start: float, end: float) -> Iterator[tuple[int, float]]:
        """For each sample that is held between these times: its number, and until when."""
        assert self.period
        first, count = int(start / self.period * (1 + _SAME_SAMPLE)), self.count(end)
        for k in range(first, count):
            yield k, end if k + 1 == count else (k + 1) * self.period


def read_times(
    t_final: float, times: ArrayLike | None, sample_time: float | None, width: int
) -> Times:
    """`width` is the number of states and inputs, which are recorded at each of the `times`."""
    period = None if sample_time is None else checks.positive("sample_time", sample_time)
    if period and t_final / period > limits.SAMPLES:
        raise ValueError(
            f"t_final / sample_time = {t_final / period:.3g} samples is past the limit of "
            f"{limits.SAMPLES}. Shorten t_final"
        )
    if times is None:
        return Times(t_final, None, period)
    checks.require_room("times", np.size(times) * (width + 2))
    wanted = np.atleast_1d(checks.vector("times", times))
    steps = np.diff(wanted.ravel(), prepend=0, append=t_final)
    if wanted.ndim > 1 or not wanted.size or (steps < -ROUNDING * t_final).any():
        raise ValueError("times must rise from 0 or later to t_final or earlier")
    return Times(t_final, np.maximum.accumulate(np.clip(wanted, 0, t_final)), period)
