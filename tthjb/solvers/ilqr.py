"""One optimal trajectory, by iterative LQR on a time grid that adapts to it.

The unknown on each interval is the demand w, not u = P(w). A bound then needs no projection:
stationarity is 2γh·w + B'λ = 0 with or without one, and Newton's method applies to that.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.values import Value
from ..tensor.linalg import Array, Indices
from .trajectory.flow import Flow, Paths

_LENGTHS = np.append(0.6 ** np.arange(7), [0.015, 0.003, 0.0])  # of the line search
_MAX_INTERVALS = 3000


@dataclass(frozen=True)
class Plan:
    """Demands w (T, m), each held for one step of its level, and the states x (T + 1, d)."""

    levels: Indices
    x: Array
    w: Array
    cost: float = np.inf  # until x is known to follow from w
    gains: Array | None = None  # (T, m, d): the feedback that keeps a run near x


class Planner:
    def __init__(self, flow: Flow) -> None:
        self.flow, self.problem, self.steps = flow, flow.problem, flow.steps

    def from_path(self, paths: Paths, i: int, value: Value | None = None) -> Plan:
        """Closed-loop trajectory i as a first plan. It followed `value`, or else LQR."""
        x = paths.x[: paths.count[i] + 1, i]
        w = x @ self.flow.gain if value is None else self.problem.unsaturated(x, value(x)[1])
        return Plan(paths.levels[: len(x) - 1, i], x, (w[1:] + w[:-1]) / 2)

    def advance(self, level: int, x: Array, u: Array) -> tuple[Array, Array]:
        """One step for a batch, and its first-order predictor."""
        e, p, r = self.steps[level]
        rest = self.flow.rest(x, u)
        guess = x @ e.T + rest @ p.T
        return guess + (self.flow.rest(guess, u) - rest) @ r.T, guess

    def weights(self, levels: Indices) -> tuple[Array, Array, float]:
        """Discounted weights of the nodes, the intervals and the terminal cost."""
        h = self.steps.length(levels)
        fade = np.exp(-self.problem.discount * np.append(0, np.cumsum(h)))
        nodes = (np.append(h, 0) + np.append(0, h)) / 2 * fade
        return nodes, h * np.sqrt(fade[1:] * fade[:-1]), float(fade[-1])

    def optimise(self, plan: Plan, tol: float, start: Array | None = None) -> Plan:
        """Iterate until the cost falls by less than `tol`. `start` replaces the first state."""
        if start is not None:
            plan = replace(plan, cost=np.inf)
        slow = 0
        for _ in range(40):
            try:
                new = self._forward(
                    plan, *self._backward(plan), plan.x[0] if start is None else start
                )
            except np.linalg.LinAlgError:
                break
            if not new.cost < plan.cost:
                break
            slow = slow + 1 if plan.cost - new.cost < tol * new.cost else 0
            plan = new
            if slow == 2:
                break
        return plan

    def _backward(self, plan: Plan) -> tuple[Array, Array]:
        """The Newton step in w, and its feedback gains, from a Riccati recursion."""
        problem, derivatives, x = self.problem, self.flow.derivatives, plan.x
        u, slope = problem.penalty.control(plan.w), problem.penalty.slope(plan.w)
        nodes, intervals, last = self.weights(plan.levels)
        own, cost = derivatives.cost_gradient(x), problem.state_cost(x) + 1e-300
        # Where l is not quadratic, its Hessian is modelled from its size and its gradient.
        bend = np.clip(cost / (np.vecdot(x @ self.flow.weight, x) + 1e-300), 0.3, 1e6)
        value = 2 * last * self.flow.matrix + 2 * nodes[-1] * self.flow.weight
        p = 2 * last * self.flow.matrix @ x[-1] + nodes[-1] * own[-1]
        step, gains = np.empty_like(u), np.empty((*u.shape, problem.dim))
        price = 2 * intervals[:, None, None] * np.eye(problem.inputs)
        for j, a, b in self._linearised(plan, u):
            vb = value @ b
            mixed = vb.T @ a
            change = np.linalg.solve(
                price[j] + b.T @ vb * slope[j],
                -np.column_stack([price[j] @ plan.w[j] + p @ b, mixed]),
            )
            step[j], gains[j] = change[:, 0], change[:, 1:]
            moved = mixed.T * slope[j] @ change
            p = nodes[j] * own[j] + p @ a + moved[:, 0]
            value = a.T @ value @ a + moved[:, 1:] + 2 * nodes[j] * bend[j] * self.flow.weight
            if not derivatives.quadratic:
                value += nodes[j] * np.outer(own[j], own[j]) / (4 * cost[j])
            value = (value + value.T) / 2
        return step, gains

    def _linearised(self, plan: Plan, u: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each step's derivatives by x and by u, last first, computed a few at a time."""
        chunk = max(1, 2**18 // self.problem.dim**2)
        for stop in range(len(u), 0, -chunk):
            at = np.arange(max(stop - chunk, 0), stop)
            x, v = plan.x[at], u[at]
            e, p, r = map(
                np.array, zip(*(self.steps[j] for j in plan.levels[at].tolist()), strict=True)
            )
            guess = (e @ x[..., None] + p @ self.flow.rest(x, v)[..., None])[..., 0]
            here, there = (self.flow.derivatives.dense(y, v) for y in (x, guess))
            g = self.problem.actuator(x)
            ga, gb = e + p @ here, p @ g
            a = ga + r @ (there @ ga - here)
            b = gb + r @ (there @ gb + self.problem.actuator(guess) - g)
            yield from zip(at[::-1], a[::-1], b[::-1], strict=True)

    def _forward(self, plan: Plan, step: Array, gains: Array, start: Array) -> Plan:
        """The best of several step lengths, all simulated in one batch."""
        problem, penalty = self.problem, self.problem.penalty
        x = np.empty((len(plan.x), len(_LENGTHS), problem.dim))
        w = plan.w[:, None] + _LENGTHS[:, None] * step[:, None]
        x[0] = start
        for j, level in enumerate(plan.levels.tolist()):
            w[j] += (x[j] - plan.x[j]) @ gains[j].T
            x[j + 1] = self.advance(level, x[j], penalty.control(w[j]))[0]
        nodes, intervals, last = self.weights(plan.levels)
        cost = nodes @ problem.state_cost(x.reshape(-1, problem.dim)).reshape(len(x), -1)
        cost += intervals @ penalty.cost(penalty.control(w)).sum(axis=2)
        cost += last * self.flow.riccati_value(x[-1])
        best = int(np.argmin(np.where(np.isfinite(cost), cost, np.inf)))
        w = w[:, best]
        if problem.penalty.bounded:  # further out, u is the same and the way back is longer
            reach = penalty.reach(w) * (8 if penalty.constraint == "tanh" else 2)
            w = np.clip(w, -reach, reach)
        return Plan(plan.levels, x[:, best], w, float(cost[best]), gains)

    def arrived(self, plan: Plan) -> bool:
        left = self.weights(plan.levels)[2] * self.flow.riccati_value(plan.x[-1])
        return np.isfinite(plan.cost) and bool(
            left <= 3e-4 * np.minimum(plan.cost, self.flow.riccati_value(plan.x[0]))
        )

    def regrid(self, plan: Plan, tol: float) -> Plan | None:
        """Halve the intervals that are too long for `tol`, and lengthen a plan that ends early."""
        problem, levels, x, w = self.problem, plan.levels, plan.x, plan.w
        u, h = problem.penalty.control(w), self.weights(levels)[1]
        if len(levels) > _MAX_INTERVALS:
            return None
        middle, error = np.empty_like(x[1:]), np.empty(len(levels))
        for level in set(levels.tolist()):
            at = np.flatnonzero(levels == level)
            middle[at] = self.advance(level - 1, x[at], u[at])[0]
            error[at] = self.flow.size(self.advance(level - 1, middle[at], u[at])[0] - x[at + 1])
        # What it costs to hold u constant, to miss the dynamics, and to use the trapezoid rule.
        jumps = np.diff(np.pad(u, ((1, 1), (0, 0)), mode="edge"), axis=0)
        held = h * ((jumps[1:] ** 2 + jumps[:-1] ** 2).sum(axis=1)) / 24
        cost = problem.state_cost(x)
        bent = h * np.abs(cost[1:] + cost[:-1] - 2 * problem.state_cost(middle)) / 3
        share = tol * plan.cost / max(len(levels), 100)
        size = self.flow.size(x[1:]) + 0.03 * self.flow.size(x).max()
        split = (held > share) | (bent > 20 * share) | ~(error <= 2 * tol * size)
        short = not self.arrived(plan) and self.steps.length(levels).sum() < 3 * self.flow.horizon
        if not (short or split.any()):
            return None
        twice = np.repeat(np.arange(len(levels)), 1 + split)
        second = np.append(False, twice[1:] == twice[:-1])
        x = np.vstack([np.where(second[:, None], middle[twice], x[twice]), x[-1:]])
        levels, w = (levels - split)[twice], w[twice]
        if short:
            tail = self.flow.follow_lqr(x[-1:])
            more = self.from_path(tail, 0)
            if np.isfinite(tail.cost[0]):
                levels, x, w = (
                    np.append(levels, more.levels),
                    np.vstack([x, more.x[1:]]),
                    np.vstack([w, more.w]),
                )
            elif not split.any():
                return None
        return Plan(levels, x, w)
