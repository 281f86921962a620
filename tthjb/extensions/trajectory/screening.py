"""Finding where a law is worst, from many runs and no search.

A search costs as much as dozens of runs, and from most starts it only confirms the law. But a run
that goes wrong costs much more than those beside it. So a V is fitted to all runs, by a loss that
passes over outliers, and the suspects are the runs that are lost or cost most beside that V.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...simulation.batch import Paths
from ...tensor.linalg import Array, Indices
from ..open_loop.flow import SearchFlow
from . import valuation
from .network import CostToGo

_SUSPICIOUS = 1.05  # a cost over V


@dataclass(frozen=True)
class Screen:
    """`estimate` is None if no run arrived. `lost` and `costly` are rows, the costliest first."""

    estimate: CostToGo | None
    lost: Indices
    costly: Indices

    @classmethod
    def of(cls, flow: SearchFlow, paths: Paths, rng: np.random.Generator, steps: int = 0) -> Screen:
        lost, rows = np.flatnonzero(np.isinf(paths.cost)), np.flatnonzero(paths.usable)
        if (
            estimate := valuation.rough(flow, valuation.Visits.of(flow, paths), rng, steps)
        ) is None:
            return cls(None, lost, lost[:0])
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(paths.cost[rows] / estimate(paths.x[0, rows])[0])
        order = np.argsort(-excess)
        return cls(estimate, lost, rows[order[excess[order] > _SUSPICIOUS]])

    def suspects(self, each: int) -> Indices:
        """At most so many of either kind."""
        return np.append(self.lost[:each], self.costly[:each])


def along(paths: Paths, rows: Indices, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """States of these runs, and about what the law costs from there.

    Each run gives its start. The others lie mostly before it has spent a usual run's cost.
    """
    firsts, rows, spent = len(rows), np.resize(rows, count), np.cumsum(paths.spent, axis=0)
    usual = np.quantile(np.fmin(paths.cost, spent[-1]), 0.7)
    share = rng.random(count) ** 1.5 * (np.arange(count) >= firsts)
    at = (spent[:, rows] < share * np.minimum(spent[-1, rows], 1.5 * usual)).sum(axis=0)
    at = np.minimum(at, np.maximum(paths.count[rows] - 1, 0))
    return paths.x[at, rows], paths.cost[rows] - (spent - paths.spent)[at, rows]
