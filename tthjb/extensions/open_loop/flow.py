"""A problem prepared for trajectory optimisation, which needs derivatives along many runs."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...simulation import exponential
from ...simulation.batch import Paths
from ...simulation.endings import WITH_LQR
from ...simulation.flow import Flow
from ...standard.problem import Standard
from ...tensor.linalg import Array
from ..constraints.wall import Wall
from .derivatives import Derivatives

LEFT_OVER = WITH_LQR.of_cost  # the share of the cost that the Riccati form may stand in for
_MOST_RUNS, _NEARLY_ALL = 0.85, 0.995  # of `SearchFlow.span`


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchFlow(Flow):
    """Unless it is `exact`, dx/dt may come from a quicker form that samples have suggested.

    Attributes:
        wall: the search's penalty on nearing a state constraint, if there is any.
        allowance: a run that comes this near a state constraint counts as having broken it.
        pull: multiplies the search's terminal cost away from the target.
    """

    derivatives: Derivatives
    wall: Wall | None = None
    allowance: float = 0.0
    pull: float = 1.0

    @classmethod
    def of(
        cls,
        problem: Standard,
        typical: Array,
        horizon: float | None = None,
        step: float | None = None,
        **more: Any,
    ) -> Self:
        derivatives, wall = Derivatives(problem, typical), problem.region and Wall(problem.region)
        return super().of(problem, typical, horizon, step, derivatives=derivatives, wall=wall)

    def rest(self, x: Array, u: Array) -> Array:
        if self.exact or self.problem.rate_is_direct:
            return super().rest(x, u)
        return self.derivatives.remainder(x) + self.problem.actuator.apply(x, u)

    def review(self, visited: Array) -> None:
        self.derivatives.confirm(visited)

    def final_cost(self, x: Array) -> Array | float:
        """What is paid at the horizon, if the problem has one."""
        return 0.0

    def private(self) -> Self:
        """A copy for one task, so that what its runs refute does not depend on other tasks."""
        return replace(self, derivatives=copy(self.derivatives))

    def relaxed(self, factor: float) -> Self:
        """The same flow under bounds that are wider by this `factor`."""
        if factor == 1 or not self.problem.penalty.bounded:
            return self
        wider = replace(self.problem, penalty=self.problem.penalty.widened(factor))
        return replace(self, problem=wider)

    def mean_cost(self, costs: Array) -> float:
        """Over the runs that arrived, in the user's units."""
        arrived = costs[np.isfinite(costs)]
        return float(arrived.mean()) * self.problem.units.value if len(arrived) else np.inf

    def step_held(self, level: int, x: Array, u: Array) -> tuple[Array, Array]:
        """One step under the constant controls u: the new states, and their second-order part."""
        e, p, r = self.steps[level]
        return exponential.step((e.T, p.T, r.T), x, self.rest(x, u), lambda y: self.rest(y, u))

    def span(self, paths: Paths) -> float:
        """The time in which most of the runs that arrived have spent nearly all their cost."""
        if not paths.usable.any():
            return np.inf
        spent = np.cumsum(paths.spent[:, paths.usable], axis=0)
        before = spent - paths.spent[:, paths.usable] < _NEARLY_ALL * spent[-1]
        times = (self.steps.length(paths.levels[:, paths.usable]) * before).sum(axis=0)
        return float(np.quantile(times, _MOST_RUNS))
