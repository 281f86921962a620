"""Many closed-loop trajectories at once, each with its own adaptive steps."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ..law.forms import Value
from ..standard import riccati
from ..standard.derivatives import Derivatives
from ..standard.problem import Standard
from ..tensor.linalg import Array, Indices
from .exponential import Exponentials

Policy = Callable[[Array, Indices], Array]  # w at states, given whose trajectories they are

_TOL = 1e-2  # of the first-order error in one step, relative to the state
LEFT_OVER = 3e-4  # share of the cost that the Riccati form may stand in for
_HORIZON, _MAX_STEPS = 60, 600  # of a run, in time constants of LQR's slowest mode and in steps
# A run that judges a law calls the user's own f, takes shorter steps, and is not counted as lost
# for being slow.
_CAREFUL = {"strictness": 3.0, "horizon": 100, "steps": 4000}


@dataclass(frozen=True)
class Paths:
    """Trajectory i has count[i] steps. Arrays are indexed by (step, trajectory)."""

    x: Array
    levels: Indices  # of the step that leaves each state
    closed: Array  # whether that step had LQR's feedback in its linear part
    spent: Array  # the cost of that step, discounted to its start
    count: Indices
    cost: Array  # infinite for a lost trajectory, which blew up or did not arrive
    blew_up: Array


class Step:
    """One ETD2 step for a batch, or its transpose, where each row has its own level.

    The linear part is A, or A + BK in the rows `closed`, where the law acts much like LQR. So
    neither a stiff plant nor a high gain limits the step. `rest` always means dx/dt - A x.
    """

    def __init__(
        self, flow: Flow, levels: Indices, closed: Array, transposed: bool = False
    ) -> None:
        b, gain, codes = flow.problem.actuator.offset, flow.gain, 2 * levels + closed
        self.into: Array
        self.out: Array
        self.into, self.out = (b, gain.T) if transposed else (gain, b.T)
        self.closed, self.groups = closed[:, None], []
        for code in set(codes.tolist()):
            matrices = (flow.closed_steps if code % 2 else flow.steps)[code // 2]
            self.groups.append(
                (np.flatnonzero(codes == code), [m if transposed else m.T for m in matrices])
            )

    def __call__(
        self, x: Array, rest: Array, rest_at: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The new states, and their second-order part."""
        guess, change = np.empty_like(x), np.empty_like(x)
        rest = rest - (self.closed * (x @ self.into)) @ self.out
        for rows, (e, p, _) in self.groups:
            guess[rows] = x.take(rows, 0) @ e + rest.take(rows, 0) @ p
        rest = rest_at(guess) - (self.closed * (guess @ self.into)) @ self.out - rest
        for rows, (_, _, r) in self.groups:
            change[rows] = rest.take(rows, 0) @ r
        return guess + change, change


class Flow:
    """A problem prepared for fast, rough simulation around its Riccati solution `matrix`."""

    def __init__(
        self,
        problem: Standard,
        typical: Array,
        horizon: float | None = None,
        step: float | None = None,
    ) -> None:
        problem.require_separate_bounds()
        self.problem, self.derivatives = problem, Derivatives(problem, typical)
        self.a, b, _ = problem.linearise()
        self.matrix, self.weight = _anchor(problem, typical)
        self.gain = self.matrix @ b * -1.0  # LQR's unsaturated control is x @ gain
        closed = self.a + b @ self.gain.T
        rate = problem.discount / 2 - float(np.linalg.eigvals(closed).real.max())
        self.time_constant, self.strictness = 1 / rate, 1.0
        self.remainder = self.derivatives.remainder
        self.horizon, self.fixed = horizon or _HORIZON / rate, step is not None
        self.steps, self.closed_steps = (
            Exponentials(m, step or 1 / rate) for m in (self.a, closed)
        )
        self.max_steps = int(self.horizon / step) + 2 if step else _MAX_STEPS

    def adaptive(self) -> Flow:
        """The same flow with its own steps and horizon, whatever the user chose."""
        flow = copy(self)
        flow.remainder = self.derivatives.remainder
        flow.strictness, flow.fixed, flow.max_steps = 1.0, False, _MAX_STEPS
        flow.horizon = max(self.horizon, _HORIZON * self.time_constant)
        if self.fixed:
            flow.steps, flow.closed_steps = (
                Exponentials(s.linear, self.time_constant) for s in (self.steps, self.closed_steps)
            )
        return flow

    def careful(self) -> Flow:
        flow = self.adaptive()
        flow.remainder = self.derivatives.exact_remainder
        flow.strictness, flow.max_steps = _CAREFUL["strictness"], int(_CAREFUL["steps"])
        flow.horizon = max(self.horizon, _CAREFUL["horizon"] * self.time_constant)
        return flow

    def mean_cost(self, costs: Array) -> float:
        """Over the runs that arrived, in the user's units."""
        arrived = costs[np.isfinite(costs)]
        return float(arrived.mean()) * self.problem.units.value if len(arrived) else np.inf

    def relaxed(self, factor: float) -> Flow:
        """The same flow under bounds that are wider by this `factor`."""
        if factor == 1 or not self.problem.penalty.bounded:
            return self
        flow = copy(self)
        flow.problem = replace(self.problem, penalty=self.problem.penalty.widened(factor))
        return flow

    def riccati_value(self, x: Array) -> Array:
        return np.vecdot(x @ self.matrix, x)

    def size(self, x: Array) -> Array:
        return np.sqrt(np.vecdot(x, x))

    def rest(self, x: Array, u: Array) -> Array:
        return self.remainder(x) + self.problem.actuator.apply(x, u)

    def follow(self, value: Value, starts: Array) -> Paths:
        return self.run(lambda x, rows: self.problem.demand(x, value(x)[1]), starts)

    def lqr_policy(self, x: Array) -> Array:
        """LQR's unsaturated control, which keeps the actuator of the origin."""
        return self.problem.wrap(x) @ self.gain

    def follow_lqr(self, starts: Array) -> Paths:
        return self.run(lambda x, rows: self.lqr_policy(x), starts)

    @np.errstate(all="ignore")
    def run(self, policy: Policy, starts: Array) -> Paths:
        problem, rho, n = self.problem, self.problem.discount, len(starts)
        shape = (self.max_steps + 1, n)
        paths = Paths(
            x=np.zeros((*shape, problem.dim)),
            levels=np.zeros(shape, np.intp),
            closed=np.zeros(shape, bool),
            spent=np.zeros(shape),
            count=np.zeros(n, np.intp),
            cost=np.full(n, np.inf),
            blew_up=np.zeros(n, bool),
        )
        paths.x[0] = starts = problem.wrap(starts)
        first, far = self.riccati_value(starts), 30 * max(self.size(starts).max(), 1)

        def rest_at(x: Array) -> Array:
            return self.rest(x, problem.penalty.control(policy(x, live)))

        def measure(x: Array) -> tuple[Array, Array, Array]:
            u = problem.penalty.control(policy(x, live))
            linear = x @ self.gain
            running = problem.running_cost(x, u)
            return self.rest(x, u), running, np.vecdot(linear, 2 * u - linear) > 0

        # The arrays below hold only the trajectories that are `live`.
        live, x, t, total = np.arange(n), starts.copy(), np.zeros(n), np.zeros(n)
        rest, running, closed = measure(x)
        peak, pace = running.copy(), self.size(rest + x @ self.a.T) / self.size(x) * self.steps.unit
        level = np.clip(np.nan_to_num(np.log2(0.1 / pace)), -30, 0).astype(np.intp) * (
            not self.fixed
        )
        finest, allowed = level.min() - 10, self.max_steps
        for _ in range(2 * self.max_steps):
            h, size = self.steps.length(level), self.size(x) + 1e-300
            new, change = Step(self, level, closed)(x, rest, rest_at)
            new_rest, new_running, new_closed = measure(new)
            # Follow the dynamics, the state and the running cost closely enough for the adjoint.
            floor = 1e-3 * peak + 1e-300
            swing = np.abs(np.log((new_running + floor) / (running + floor)))
            moved = np.maximum(self.size(new - x) / size / 0.3, swing / 0.6)
            strain = self.strictness * np.maximum(self.size(change) / size / _TOL, moved**2)
            good = np.isfinite(strain) if self.fixed else strain <= 2

            if len(problem.periods):  # past half a turn, go on from the other side
                wrapped = problem.wrap(new)
                new_rest, new = new_rest + (new - wrapped) @ self.a.T, wrapped
            piece = h * _log_mean(running, new_running * np.exp(-rho * h))
            rows = live[good]
            at = paths.count[rows]
            paths.x[at + 1, rows], paths.spent[at, rows] = new[good], piece[good]
            paths.levels[at, rows], paths.closed[at, rows] = level[good], closed[good]
            paths.count[rows] += 1
            total, t = total + np.where(good, piece * np.exp(-rho * t), 0), t + good * h
            x, rest = np.where(good[:, None], new, x), np.where(good[:, None], new_rest, rest)
            running, closed = (
                np.where(good, new_running, running),
                np.where(good, new_closed, closed),
            )
            peak = np.maximum(peak, running)
            if not self.fixed:
                level = np.minimum(level + (strain < 0.25) - (strain > 1) * 1 - ~(strain <= 4), 1)

            left = self.riccati_value(x) * np.exp(-rho * t)
            late = (t >= self.horizon) | (paths.count[live] >= allowed)
            arrived = left <= LEFT_OVER * np.where(late, 100, 1) * np.minimum(first[live], total)
            gone = (size > far) | (level < finest) | (self.fixed & ~good)
            if (ended := arrived | late | gone).any():
                paths.cost[live[arrived]] = (total + left)[arrived]
                paths.blew_up[live[gone & ~arrived]] = True
                live, x, t, total, rest, running, closed, peak, level = (
                    a[~ended] for a in (live, x, t, total, rest, running, closed, peak, level)
                )
                if not len(live):
                    break
                hurried = not self.fixed and self.strictness == 1
                if hurried and 2 * np.isfinite(paths.cost).sum() > n:  # few wait for stragglers
                    allowed = min(allowed, max(5 * paths.count.max(), 200))
        used = slice(paths.count.max() + 1)
        return Paths(
            paths.x[used],
            paths.levels[used],
            paths.closed[used],
            paths.spent[used],
            paths.count,
            paths.cost,
            paths.blew_up,
        )


def _log_mean(a: Array, b: Array) -> Array:
    """The mean of an exponential from a to b, or nearly so; the trapezoid rule would be biased."""
    return (a + b) / 6 + 2 * np.sqrt(np.abs(a * b)) / 3


def _anchor(problem: Standard, typical: Array) -> tuple[Array, Array]:
    """The Riccati solution and its Q, which is made definite if the closed loop needs that."""
    a, b, q = problem.linearise()
    a = a - problem.discount / 2 * np.eye(len(a))
    riccati.require_stabilisable(a, b, q, problem.units.time)
    cost = problem.state_cost(typical).sum()
    try:
        p = riccati.solve(a, b, q)[0]
        spectrum = np.linalg.eigvals(a - b @ (b.T @ p))
        seen = np.vecdot(typical @ q, typical).sum() > 1e-3 * cost
        if seen and spectrum.real.max() < -1e-9 * np.abs(spectrum).max():
            return p, q
    except ValueError:
        pass
    q = q + 1e-3 * ((cost / np.sum(typical**2)) or 1) * np.eye(problem.dim)
    return riccati.solve(a, b, q)[0], q
