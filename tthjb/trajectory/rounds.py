"""What a round of training a network showed, and when the training stops."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..open_loop.multistart import ROUGH
from ..tensor.linalg import Array

POOR = 0.10  # an optimality gap above this is poor
_MOST_ROUNDS = 16  # the most rounds of training the neural-network policy
# The share of fresh initial states that it may fail from, though they can be stabilised.
ALLOWED_FAILURES = 0.003
SMALL_GAIN = 2e-3  # a round is idle if it lowers the mean log cost by less than this
# This many idle rounds in a row call for the check, and twice as many end training.
_IDLE_ROUNDS = 2
# A round also calls for the check if it meets the next three conditions.
_RARELY_POOR = 0.06  # at most this fraction of the initial states has a poor gap
_RARELY_AT_REST = 0.1  # at most this fraction of those near another equilibrium has a poor gap
_MOSTLY = 0.75  # at least this fraction has a gap below `_CLOSE`
_CLOSE = 2 * ROUGH  # the smallest gap that optima on a rough time grid can resolve


class Round(NamedTuple):
    """What a round of the neural-network policy showed."""

    number: int  # from 1
    gaps: Array  # against rough optima
    idle: int  # rounds in a row that gained little, this one included
    # The share of fresh initial states that it fails from, though they can be stabilised.
    unstabilised: float
    poor_at_rest: float  # the share of poor gaps near the plant's other points of rest

    def quantile(self, level: float) -> float:
        return float(np.quantile(self.gaps, level, method="higher")) if len(self.gaps) else np.nan

    def calls_for_check(self, checked_before: bool) -> bool:
        if stagnated(self.number, self.idle):
            return True
        if self.unstabilised > ALLOWED_FAILURES or (checked_before and not self.idle):
            return False
        if self.idle >= _IDLE_ROUNDS:
            return True
        return (
            self.quantile(1 - _RARELY_POOR) <= POOR
            and self.poor_at_rest <= _RARELY_AT_REST
            and self.quantile(_MOSTLY) <= _CLOSE
        )


def stagnated(rounds: int, idle: int) -> bool:
    """Whether training must end, whatever the check says."""
    return rounds >= _MOST_ROUNDS or idle >= 2 * _IDLE_ROUNDS
