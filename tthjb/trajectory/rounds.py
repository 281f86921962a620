"""What a round of training a network showed, and when the training stops."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..tensor.linalg import Array
from .thresholds import NetworkThresholds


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

    def calls_for_check(self, thresholds: NetworkThresholds, checked_before: bool) -> bool:
        if stagnated(thresholds, self.number, self.idle):
            return True
        if self.unstabilised > thresholds.allowed_failures or (checked_before and not self.idle):
            return False
        if self.idle >= thresholds.idle_rounds:
            return True
        return (
            self.quantile(1 - thresholds.rarely_poor) <= thresholds.poor
            and self.poor_at_rest <= thresholds.rarely_at_rest
            and self.quantile(thresholds.mostly) <= thresholds.close
        )


def stagnated(thresholds: NetworkThresholds, rounds: int, idle: int) -> bool:
    """Whether training must end, whatever the check says."""
    return rounds >= thresholds.most_rounds or idle >= 2 * thresholds.idle_rounds
