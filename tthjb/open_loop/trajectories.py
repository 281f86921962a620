"""A batch of open-loop controls on one time grid, and what they cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..simulation.endings import WITH_LQR
from ..standard.region import SLACK
from ..tensor.linalg import Array, Indices
from .flow import OptimiserFlow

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
    thresholds = flow.thresholds
    ends = flow.problem.wrap(x[[0, -1]])
    time = flow.time_constant
    pull = flow.pull
    first, q = flow.lqr.value(ends)
    usual = (
        pull * (thresholds.usual_duration * time * state_costs(flow, x[0]) + 1e-3 * first) + 1e-300
    )
    r = (pull - 1) * q + thresholds.terminal_weight * time * np.vecdot(
        ends[1] @ flow.lqr.weight, ends[1]
    )
    share = r / (r + thresholds.terminal_onset * usual)
    root = np.sqrt(1 + np.abs(q + share * r) / usual)
    by_r = share * (2 - share) / root
    return (
        2 * (q + share * r) / (1 + root),
        1 / root + (pull - 1) * by_r,
        thresholds.terminal_weight * time * by_r,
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
