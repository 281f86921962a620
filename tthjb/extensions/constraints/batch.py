"""Batches of closed-loop runs that end when they break a state constraint."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...simulation.batch import Batch, Point, Policy
from ...tensor.linalg import Array
from .region import SLACK

_NEARING, _GRAZING = 0.4, 0.01  # the change of a clearance, over itself plus this much
_ERROR = 1e-5  # of a state that nears a limit on which the target lies


class ConstrainedBatch(Batch):
    """`clearance` and `floor` have a row for every run, whether it is still going or not."""

    def __init__(self, flow: Any, policy: Policy, starts: Array) -> None:
        super().__init__(flow, policy, starts)
        self.region = flow.problem.region
        self.clearance = self.trial = self.region.clearance(starts)
        # The flow's allowance, but less where the start or the target lies near a limit.
        most = self.region.margins(flow.allowance)
        self.floor = np.clip(self.clearance / 2, 0, most) - _ERROR - SLACK

    def _error_ratio(self, new: Point, second_order: Array) -> Array:
        """A long step could pass through a limit, and back."""
        before, self.trial = self.clearance[self.rows], self.region.clearance(new.x)
        room = _GRAZING + np.abs(before + self.trial) / 2
        nearing = (np.abs(self.trial - before) / room).max(axis=1) / _NEARING
        return np.maximum(
            super()._error_ratio(new, second_order), self.flow.strictness * nearing**2
        )

    def _advance(self, new: Point, good: Array) -> None:
        least = self.trial
        if self.flow.exact and self.region.safe:  # a step may have passed a thin obstacle
            ends = np.stack([self.now.x, np.where(good[:, None], new.x, self.now.x)])
            passed = self.region.least_between(ends)[0]
            least = np.where(passed < self.floor[self.rows], passed, least)
        self.clearance[self.rows[good]] = least[good]
        super()._advance(new, good)

    def _violated(self) -> Array:
        return (self.clearance < self.floor)[self.rows].any(axis=1)
