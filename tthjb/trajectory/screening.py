"""Finding where a law is worst, from many runs and no optimisation.

Optimising costs as much as dozens of runs, and from most states only confirms the law. But a run
that goes wrong costs much more than those beside it. So a V is fitted to all runs, by a loss that
passes over outliers, and the suspects are the runs that are not stabilised or cost most beside
that V.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..check.check import SUSPICIOUS
from ..law.network import CostToGo
from ..open_loop.flow import OptimiserFlow
from ..simulation.batch import Paths
from ..tensor.linalg import Array, Indices
from .valuation import rough_value


@dataclass(frozen=True)
class Screen:
    """The runs that failed and those that cost too much, as rows, with the costliest first.

    `estimate` is None if no run converged.
    """

    estimate: CostToGo | None
    unstabilised: Indices
    costly: Indices

    @classmethod
    def of(cls, flow: OptimiserFlow, paths: Paths, rng: np.random.Generator) -> Screen:
        unstabilised = np.flatnonzero(np.isinf(paths.cost))
        rows = np.flatnonzero(paths.usable)
        if (estimate := rough_value(flow, paths, rng)) is None:
            return cls(None, unstabilised, unstabilised[:0])
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(paths.cost[rows] / estimate(paths.x[0, rows])[0])
        order = np.argsort(-excess)
        return cls(estimate, unstabilised, rows[order[excess[order] > SUSPICIOUS]])

    def suspects(self, each: int) -> Indices:
        """At most so many of either kind."""
        return np.append(self.unstabilised[:each], self.costly[:each])


def states_along(
    paths: Paths, rows: Indices, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """States of these runs, and about what the law costs from there.

    Each run gives its initial state. The others lie mostly before it has spent a usual run's cost.
    """
    firsts = len(rows)
    rows = np.resize(rows, count)
    spent = np.cumsum(paths.spent, axis=0)
    usual = np.quantile(np.fmin(paths.cost, spent[-1]), 0.7)
    share = rng.random(count) ** 1.5 * (np.arange(count) >= firsts)
    at = (spent[:, rows] < share * np.minimum(spent[-1, rows], 1.5 * usual)).sum(axis=0)
    at = np.minimum(at, np.maximum(paths.count[rows] - 1, 0))
    return paths.x[at, rows], paths.cost[rows] - (spent - paths.spent)[at, rows]
