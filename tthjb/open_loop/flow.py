"""A problem prepared for trajectory optimisation."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..simulation import exponential
from ..simulation.batch import Paths
from ..simulation.endings import WITH_LQR
from ..simulation.exponential import Exponentials
from ..simulation.flow import Flow
from ..standard.problem import Standard
from ..tensor.linalg import Array
from .derivatives import Derivatives
from .state_penalty import StatePenalty
from .thresholds import OptimiserThresholds

LEFT_OVER = WITH_LQR.of_cost  # the share of the cost that the Riccati form may stand in for
_MOST_RUNS = 0.85  # `OptimiserFlow.span` is long enough for this fraction of the runs
_NEARLY_ALL = 0.995  # a run needs the time in which it spends this fraction of its cost


@dataclass(frozen=True, eq=False, kw_only=True)
class OptimiserFlow(Flow):
    """Unless it is `exact`, dx/dt uses the simplest g that samples have suggested.

    Attributes:
        state_penalty: the optimiser's penalty on nearing a state constraint, if there is any.
        pull: multiplies the optimiser's terminal cost away from the target.
        left_out: a constant that its costs lack, since the optimiser needs positive ones.
    """

    derivatives: Derivatives
    state_penalty: StatePenalty | None = None
    pull: float = 1.0
    left_out: float = 0.0
    thresholds: OptimiserThresholds = OptimiserThresholds()

    @classmethod
    def of(cls, problem: Standard, typical: Array, **more: Any) -> Self:
        derivatives = Derivatives(problem, typical)
        state_penalty = problem.region and StatePenalty(problem.region)
        return super().of(problem, typical, derivatives=derivatives, state_penalty=state_penalty)

    def as_chosen(self, horizon: float | None, step: float | None) -> Self:
        """The same flow with the user's `horizon` and fixed `step`, where those are given."""
        flow = replace(self, horizon=horizon or self.horizon)
        if step is None:
            return flow
        steps, closed = (Exponentials(s.linear, step) for s in (self.steps, self.closed_steps))
        most = int(flow.horizon / step) + 2
        return replace(flow, steps=steps, closed_steps=closed, fixed=True, max_steps=most)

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

    def scale_bounds(self, factor: float) -> Self:
        """The same flow with its bounds on u multiplied by this `factor`."""
        if factor == 1 or not self.problem.penalty.bounded:
            return self
        wider = replace(self.problem, penalty=self.problem.penalty.widened(factor))
        return replace(self, problem=wider)

    def step_held(self, level: int, x: Array, u: Array) -> tuple[Array, Array]:
        """One step under the constant controls u: the new states, and their second-order part."""
        e, p, r = self.steps[level]
        return exponential.step((e.T, p.T, r.T), x, self.rest(x, u), lambda y: self.rest(y, u))

    def span(self, paths: Paths) -> float:
        """The time in which most of the runs that converged have spent nearly all their cost."""
        if not paths.usable.any():
            return np.inf
        spent = np.cumsum(paths.spent[:, paths.usable], axis=0)
        before = spent - paths.spent[:, paths.usable] < _NEARLY_ALL * spent[-1]
        times = (self.steps.length(paths.levels[:, paths.usable]) * before).sum(axis=0)
        return float(np.quantile(times, _MOST_RUNS))
