"""The smooth law: simulate, fit V to the costates, and keep the step if held-out starts gain."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ...law.anchored import Anchored
from ...rollout import rescaled
from ...rollout.batch import Paths
from ...rollout.flow import Flow
from ...tensor.linalg import Array, Indices
from ..state import State
from . import ansatz, data, fit
from .adjoint import Samples
from .starts import Starts

# A last stage has thrice the trajectories. It runs if the residual is above its threshold. Many
# coordinates lack data sooner than they lack degrees of freedom.
_LAST_STAGE = {"few": ((12, 9), 0.03), "many": ((9, 8), 0.008)}
_FEW_COORDINATES = 5
_MEMORY = 3  # evaluations of earlier laws that a fit reuses
_STALE = 0.03  # a gain that outdates them
_MAX_DAMPING = 0.8
# Where a tight bound defeats every base, the iteration begins under a wider one.
_RELAXATIONS, _NOTCH = (0, 4, 8, 12), 2**0.25  # in notches, and the factor of one
_TRIAL_STARTS, _TOLERATED = 24, 2  # on which the bases are tried, and how many of them may be lost
_STILL_GAINING, _RELAXED_STEPS = 0.05, 5  # a relaxed bound is kept for such gains, or so many steps


@dataclass(frozen=True, kw_only=True)
class TrajectoryState(State):
    value: Anchored
    costs: Array  # of the held-out starts
    samples: list[Samples]  # of the last few evaluations
    gains: list[float]  # the falls of the mean log cost in the steps of this stage
    stage: int = 0
    relaxation: int = 0  # notches by which the bounds are still widened
    damping: float = 0.5
    optima: Array = field(default_factory=lambda: np.zeros(0))  # of the audit, once it has begun


@dataclass(frozen=True)
class Smooth:
    """Policy iteration along trajectories. `tthjb.solve` documents the options."""

    flow: Flow
    starts: Starts
    sizes: list[tuple[int, int]]
    may_grow: bool
    coordinates: int | Array | None
    scales: Array | None
    trajectories: int
    tol: float

    def _relaxed(self, notches: int) -> Flow:
        return self.flow.relaxed(_NOTCH**notches)

    def start(self, rng: np.random.Generator) -> TrajectoryState:
        starts, tried = self.starts.draw(rng, _TRIAL_STARTS), []
        for notches in _RELAXATIONS if self.flow.problem.penalty.bounded else (0,):
            base, lost = rescaled.best_base(self._relaxed(notches), starts)
            tried.append((lost, notches, base))
            if lost <= _TOLERATED:
                break
        _, notches, base = min(tried, key=lambda found: found[:2])
        state = self._evaluate(base, notches, rng)
        value = ansatz.choose(base, state.samples[0], self.coordinates, self.scales)
        if self.scales is None:
            value = fit.rescale(self._relaxed(notches).problem, value, state.samples[0], rng)
        return replace(state, value=ansatz.enlarge(value, *self.sizes[0], rng))

    def _evaluate(self, value: Anchored, notches: int, rng: np.random.Generator) -> TrajectoryState:
        flow = self._relaxed(notches)
        costs, paths, rows = self._trial(flow, value, self.starts.draw(rng, self.trajectories))
        samples = data.collect(flow, value, paths, rows)
        return TrajectoryState(
            value=value, costs=costs, samples=[samples], gains=[], relaxation=notches
        )

    def _trial(self, flow: Flow, value: Anchored, starts: Array) -> tuple[Array, Paths, Indices]:
        """The held-out costs, and the batch that also ran the training `starts`, in these rows."""
        held = len(self.starts.held_out)
        paths = data.runs(flow, value, np.vstack([self.starts.held_out, starts]))
        return paths.cost[:held], paths, np.arange(held, len(paths.cost))

    def step(self, state: TrajectoryState, rng: np.random.Generator) -> TrajectoryState:
        flow, samples = self._relaxed(state.relaxation), Samples.join(state.samples)
        value, residual = fit.improve(flow.problem, state.value, samples, state.damping, rng)
        count = self.trajectories * (3 if state.stage == len(self.sizes) else 1)
        starts = self.starts.draw(rng, count)
        costs, paths, rows = self._trial(flow, value, starts)
        before, after = rescaled.scores(np.array([state.costs, costs]))
        gain = float(before - after)
        record = {"cost": flow.mean_cost(costs), "lost": int(np.isinf(costs).sum()), "gain": gain}
        record |= {"residual": residual, "damping": state.damping, "accepted": gain > 0}
        record |= {"rank": max(value.train.ranks), "slack": state.relaxation}
        if gain > 0:
            state = replace(state, value=value, costs=costs)
        else:  # more data for the law that stays
            paths, rows = data.runs(flow, state.value, starts), np.arange(count)
        samples = data.collect(flow, state.value, paths, rows)
        state = replace(
            state,
            history=[*state.history, record],
            gains=[*state.gains, max(gain, 0)],
            samples=[samples, *state.samples[: _MEMORY if gain < _STALE else 0]],
            damping=min(1.5 * state.damping, _MAX_DAMPING) if gain > 0 else state.damping / 2,
        )
        return self._tighten(state, rng) if state.relaxation else self._grow(state, residual, rng)

    def _tighten(self, state: TrajectoryState, rng: np.random.Generator) -> TrajectoryState:
        # A rejected step, or a lost start, says that this bound is not mastered yet.
        unmastered = np.isinf(state.costs).any() or state.gains[-1] == 0
        if state.gains[-1] > _STILL_GAINING or (unmastered and len(state.gains) < _RELAXED_STEPS):
            return state
        tighter = self._evaluate(state.value, state.relaxation - 1 - state.relaxation // 4, rng)
        return replace(tighter, history=state.history, optima=state.optima)

    def _grow(
        self, state: TrajectoryState, residual: float, rng: np.random.Generator
    ) -> TrajectoryState:
        """When several steps together gain little, enlarge the train or else stop."""
        last = state.stage + 1 >= len(self.sizes)
        patience, enough = (4, self.tol) if last else (3, 10 * self.tol)
        if len(state.gains) < patience or sum(state.gains[-patience:]) > enough:
            return state
        size, threshold = _LAST_STAGE[
            "few" if len(state.value.train) <= _FEW_COORDINATES else "many"
        ]
        extended = self.may_grow and (np.isinf(state.costs).any() or residual > threshold)
        sizes = [*self.sizes, size] if extended else self.sizes
        if state.stage + 1 >= len(sizes):
            return replace(state, outcome="converged")
        value = ansatz.enlarge(state.value, *sizes[state.stage + 1], rng)
        damping = max(state.damping, 0.3)
        return replace(state, value=value, stage=state.stage + 1, gains=[], damping=damping)
