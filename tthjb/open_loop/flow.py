"""A problem prepared for trajectory optimisation, and batches of open-loop trajectories for it."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..extensions.constraints.region import SLACK, StatePenalty
from ..simulation import exponential
from ..simulation.batch import Flow, Paths
from ..simulation.endings import WITH_LQR
from ..simulation.exponential import Exponentials
from ..standard.problem import Standard
from ..tensor.linalg import Array, Indices
from .derivatives import Derivatives

LEFT_OVER = WITH_LQR.of_cost  # the share of the cost that the Riccati form may stand in for
_MOST_RUNS = 0.85  # `OptimiserFlow.span` is long enough for this fraction of the runs
_NEARLY_ALL = 0.995  # a run needs the time in which it spends this fraction of its cost


@dataclass(frozen=True, eq=False, kw_only=True)
class OptimiserFlow(Flow):
    """Unless it is `exact`, dx/dt uses the simplest g that samples have suggested.

    Attributes:
        state_penalty: the optimiser's penalty on nearing a state constraint, if there is any.
        allowance: a run that comes this near a state constraint counts as having broken it.
        pull: multiplies the optimiser's terminal cost away from the target.
        left_out: a constant that its costs lack, since the optimiser needs positive ones.
    """

    derivatives: Derivatives
    state_penalty: StatePenalty | None = None
    allowance: float = 0.0
    pull: float = 1.0
    left_out: float = 0.0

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


# A batch of open-loop controls on one time grid, and what they cost.


# A usual cost is that of the initial state, kept up for so many of LQR's time constants.
_USUAL_DURATION = 5
# The terminal cost holds x'Qx, kept up for so many of LQR's time constants.
_TERMINAL_WEIGHT = 10
_TERMINAL_ONSET = 0.03  # that term fades out below this share of a usual cost
_LAST_NODE = 0.1  # the last node's extra weight in the state penalty, over the whole duration
_CROSSING = 100  # multiplies the cost of a trajectory that passes through a solid penalty


@dataclass(frozen=True)
class Trajectories:
    """Arrays are indexed by (step, trajectory). Each control is held for one step of its level.

    Attributes:
        x: the states (T + 1, N, d). Angles count their turns.
        w: the unconstrained controls (T, N, m).
        cost: infinite until x is known to follow from w.
        start: for each trajectory, the number of the initial state that it belongs to.
        gains: (T, N, m, k), the feedback that keeps a run near x; see `Linearisation`.
        shifts: (T + 1, N, constraints), those of the `StatePenalty`, once there are any.
    """

    levels: Indices
    x: Array
    w: Array
    cost: Array
    start: Indices
    gains: Array
    shifts: Array | None = None

    def __len__(self) -> int:
        return len(self.cost)

    def __getitem__(self, rows: Array) -> Trajectories:
        x, w, gains = self.x[:, rows], self.w[:, rows], self.gains[:, rows]
        shifts = None if self.shifts is None else self.shifts[:, rows]
        return Trajectories(self.levels, x, w, self.cost[rows], self.start[rows], gains, shifts)

    @classmethod
    def guessed(cls, levels: Indices, x: Array, w: Array, start: Indices) -> Trajectories:
        """States and controls that need not fit each other exactly."""
        return cls(levels, x, w, np.full(len(start), np.inf), start, np.zeros((*w.shape, 0)))


def weights(flow: OptimiserFlow, levels: Indices) -> tuple[Array, Array, Array]:
    """The discounted quadrature weights of the nodes and the intervals, and the discounts."""
    h = flow.steps.length(levels)
    discount = flow.problem.discount_factor(np.append(0, np.cumsum(h)))
    return (
        (np.append(h, 0) + np.append(0, h)) / 2 * discount,
        h * np.sqrt(discount[1:] * discount[:-1]),
        discount,
    )


def penalty_weights(flow: OptimiserFlow, levels: Indices) -> Array:
    """Those of the nodes. The last is larger, as a terminal cost can push it into a constraint."""
    nodes = weights(flow, levels)[0]
    return np.append(nodes[:-1], nodes[-1] + _LAST_NODE * nodes.sum())


def state_costs(flow: OptimiserFlow, x: Array) -> Array:
    return flow.problem.state_cost(x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])


def terminal(flow: OptimiserFlow, x: Array) -> tuple[Array, Array, Array]:
    """The cost after the last step of the paths x, and its derivatives by x'Px and by x'Qx there.

    Near the origin it is LQR's value x'Px. Further out that means little. It can be so small that
    a trajectory puts off its effort for ever, so the flow's pull multiplies it. It has valleys in
    which the plant is far from linear, so a term in x'Qx joins it. And it can be so large that the
    line search stalls, so beyond a usual cost it grows like its root.

    The pull spares x'Qx, which would else force even a slow and harmless mode to zero.
    """
    ends = flow.problem.wrap(x[[0, -1]])
    time = flow.time_constant
    pull = flow.pull
    first, q = flow.lqr.value(ends)
    usual = pull * (_USUAL_DURATION * time * state_costs(flow, x[0]) + 1e-3 * first) + 1e-300
    r = (pull - 1) * q + _TERMINAL_WEIGHT * time * np.vecdot(ends[1] @ flow.lqr.weight, ends[1])
    share = r / (r + _TERMINAL_ONSET * usual)
    root = np.sqrt(1 + np.abs(q + share * r) / usual)
    by_r = share * (2 - share) / root
    return (
        2 * (q + share * r) / (1 + root),
        1 / root + (pull - 1) * by_r,
        _TERMINAL_WEIGHT * time * by_r,
    )


def total_cost(
    flow: OptimiserFlow, levels: Indices, x: Array, w: Array, shifts: Array | None = None
) -> Array:
    """By the trapezoid rule, with any penalty, and the `terminal` cost after the last step."""
    nodes, intervals, discount = weights(flow, levels)
    penalty = flow.problem.penalty
    cost = nodes @ state_costs(flow, x) + intervals @ penalty.cost(penalty.control(w)).sum(axis=2)
    if flow.state_penalty is not None:  # no control changes the first state
        cost += (
            penalty_weights(flow, levels)[1:]
            @ flow.state_penalty.cost(x, 0.0 if shifts is None else shifts)[1:]
        )
    finite = flow.problem.horizon is not None
    cost += flow.final_cost(x[-1]) if finite else discount[-1] * terminal(flow, x)[0]
    if flow.state_penalty is not None and flow.state_penalty.solid:
        cost *= np.where(
            (flow.state_penalty.region.least_between(x) < -SLACK).any(axis=(0, 2)), _CROSSING, 1
        )
    return np.where(np.isfinite(cost), cost, np.inf)


def left_over(flow: OptimiserFlow, batch: Trajectories) -> Array:
    """(T + 1, N): LQR's value of each state, discounted to time 0."""
    return weights(flow, batch.levels)[2][:, None] * flow.lqr.value(flow.problem.wrap(batch.x))


def near_target(flow: OptimiserFlow, batch: Trajectories) -> Array:
    """(T + 1, N): whether a trajectory is near the target. A discount shrinks the distance."""
    if flow.problem.horizon is not None:  # there is no target to reach
        return np.zeros(batch.x.shape[:2], bool)
    left, x = left_over(flow, batch), np.abs(flow.problem.wrap(batch.x))
    offset = np.sqrt(weights(flow, batch.levels)[2])[:, None, None] * x
    spent = np.minimum(batch.cost, left.max(axis=0))
    return np.isfinite(batch.cost) & WITH_LQR(offset, x.max(axis=0), left, spent)


# How far a law's costs are from the best known ones.


_OUTDONE = 0.01  # an optimised control shows nothing if it costs this much more than a known one


def outdone(searched: Any, known: Any) -> Any:
    return searched > known * (1 + _OUTDONE * np.sign(known))


def gaps(costs: Array, optima: Array) -> Array:
    """cost / optimum - 1, where the optimum is the less of the two. A failed run's gap is infinite.

    The gap is NaN where the optimum is unknown (NaN), or infinite, or zero.
    """
    best = np.minimum(costs, optima)
    known = np.isfinite(best) & (best > 0)
    return np.divide(costs, best, out=np.full(len(costs), np.nan), where=known) - 1
