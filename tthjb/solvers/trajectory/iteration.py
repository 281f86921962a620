"""The loop of the trajectory method: simulate, fit, and keep the step if held-out states gain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks, limits
from ...core.anchored import Anchored
from ...core.problem import Problem, States
from ...core.report import Report
from ...core.values import Quadratic
from ...tensor.linalg import Array
from .. import driver
from . import adjoint, ansatz, fit
from .adjoint import Samples
from .ansatz import E
from .flow import Flow, Paths

_HELD_OUT = 128
_SIZES = eval(ansatz.os.environ.get("SZ","((5, 3), (7, 5), (9, 7))"))  # n and rank: each takes over when the last stops gaining


@dataclass(frozen=True, kw_only=True)
class TrajectoryState(driver.State):
    value: Anchored
    costs: Array  # of the held-out states
    samples: Samples
    hard: Array  # training starts that were lost, to be tried again
    stage: int = 0
    damping: float = 0.5
    gains: list[float]  # of the steps at this stage


class Trajectory:
    """`tthjb.solve` documents the options."""

    name = "trajectory"
    classes: tuple[type, ...] = (TrajectoryState, Anchored, Samples)
    shown: tuple[str, ...] = ("cost", "lost", "rank")

    def __init__(
        self,
        problem: Problem,
        seed: int,
        threads: int | None,
        n: int | None = None,
        tol: float = 1e-3,
        initial_states: States | None = None,
        coordinates: int | ArrayLike | None = None,
        scales: ArrayLike | None = None,
        rank: int | None = None,
        horizon: float | None = None,
        time_step: float | None = None,
        trajectories: int = 128,
    ) -> None:
        self.problem = problem if initial_states is None else problem.replace(initial_states=initial_states)
        self.seed, self.tol, self.trajectories = seed, tol, trajectories
        self.coordinates, self.scales = coordinates, scales
        self.sizes = _SIZES
        self.options = {}
        self.held_out = self.problem._draw(np.random.default_rng([seed, 0]), _HELD_OUT)
        self.flow = Flow(self.problem, self.held_out, horizon, time_step)

    def _draw(self, rng, count):
        return self.problem._draw(rng, count)

    def start(self) -> TrajectoryState:
        flow, rng = self.flow, np.random.default_rng([self.seed, 1])
        starts = self._draw(rng, 24)
        candidates, paths = ansatz.try_bases(flow, starts)
        costs = paths.cost.reshape(len(candidates), -1)
        if E("V",0): print(np.round(ansatz.scores(costs),2))
        base = candidates[int(ansatz.scores(costs).argmin())]
        costs, paths = self._trial(base, starts[:0], rng)
        samples, hard = self._learn(base, paths)
        value = ansatz.choose(flow, base, samples, self.coordinates, self.scales)
        value = ansatz.enlarge(value, *self.sizes[0], rng)
        return TrajectoryState(value=value, costs=costs, samples=samples, hard=hard, gains=[])

    def _trial(self, value: Anchored, hard: Array, rng: np.random.Generator) -> tuple[Array, Paths]:
        """Simulate the held-out states and, in the same batch, the next training states."""
        starts = np.vstack([self.held_out, self._draw(rng, self.trajectories - len(hard)), hard])
        paths = self.flow.follow(value, starts)
        return paths.cost[: len(self.held_out)], paths

    def _learn(self, value: Anchored, paths: Paths) -> tuple[Samples, Array]:
        """Samples from the training trajectories, and their starts that were lost.

        A lost start is drawn towards the origin until it is saved. The fit then sees the edge of
        the basin, and pushes it outward.
        """
        rows = np.arange(len(self.held_out), len(paths.cost))
        hard = starts = paths.x[0, rows[np.isinf(paths.cost[rows])]]
        parts = []
        for attempt in range(40):
            saved = rows[np.isfinite(paths.cost[rows]) & (paths.cost[rows] > 0)]
            if len(saved):
                parts.append(adjoint.evaluate(self.flow, value, paths, saved))
            starts = paths.x[0, rows[np.isinf(paths.cost[rows])]]
            if not len(starts) or (parts and attempt >= 2):
                break
            paths = self.flow.follow(value, starts * (0.85 if attempt == 0 else 0.7))
            rows = np.arange(len(starts))
        fields = zip(*((s.x, s.cost, s.gradient, s.weight) for s in parts), strict=True)
        return Samples(*map(np.concatenate, fields)), hard[: self.trajectories // 8]

    def step(self, state: TrajectoryState) -> TrajectoryState:
        rng = np.random.default_rng([self.seed, 2, len(state.history)])
        value, residual = fit.improve(self.problem, state.value, state.samples, state.damping, rng)
        costs, paths = self._trial(value, state.hard, rng)
        before, after = ansatz.scores(np.array([state.costs, costs]))
        gain, saved = float(before - after), np.isfinite(costs)
        record = {"cost": float(costs[saved].mean()) if saved.any() else np.inf, "lost": int((~saved).sum()), "gain": gain}
        record |= {"residual": residual, "damping": state.damping, "rank": max(value.train.ranks), "accepted": gain > 0, "M":len(state.samples.x), "T":len(paths.x)}
        state = replace(state, history=[*state.history, record], gains=[*state.gains, max(gain, 0)])
        if gain > 0:
            samples, hard = self._learn(value, paths)
            state = replace(state, value=value, costs=costs, samples=samples, hard=hard, damping=min(1.5 * state.damping, E("DM",.8)))
        else:
            state = replace(state, damping=state.damping / 2)
        last = state.stage + 1 == len(self.sizes)
        patience = 4 if last else 3
        if len(state.gains) < patience or sum(state.gains[-patience:]) > self.tol * (1 if last else 10):
            return state
        if last:
            return replace(state, outcome="converged")
        value = ansatz.enlarge(state.value, *self.sizes[state.stage + 1], rng)
        return replace(state, value=value, stage=state.stage + 1, gains=[], damping=max(state.damping, .3))

    def finish(self, state: TrajectoryState) -> tuple[Anchored | Quadratic, Report]:
        return state.value, Report(self.name, ranks=state.value.train.ranks[1:-1] or (1,))
