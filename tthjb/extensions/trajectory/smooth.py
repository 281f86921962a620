"""The smooth law: simulate, fit V to the costates, and keep the step if it lowers the cost."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ...driver import State
from ...simulation.batch import Paths
from ...tensor.linalg import Array, Indices
from ..open_loop.flow import SearchFlow
from . import ansatz, data, fit, rescaled
from .adjoint import Samples
from .anchored import Anchored
from .demonstrations import Demonstrations
from .options import Options
from .starts import Starts

_MEMORY = 3  # evaluations of earlier laws that a fit reuses
_STALE = 0.03  # a gain that outdates them
_MAX_DAMPING = 0.8
_TRIAL_STARTS = 24  # on which the bases are tried


@dataclass(frozen=True, kw_only=True)
class TrajectoryState(State):
    value: Anchored
    costs: Array  # of the validation states
    samples: list[Samples]  # of the last few evaluations
    gains: list[float]  # the falls of the mean log cost in the steps of this stage
    stage: int = 0
    damping: float = 0.5
    finished: bool = False  # whether more steps would gain little
    # Of the first search, if there was one: rough optima, or NaN for none; and their paths.
    optima: Array = field(default_factory=lambda: np.zeros(0))
    shown: Demonstrations | None = None


@dataclass(frozen=True)
class Smooth:
    """Policy iteration along trajectories."""

    flow: SearchFlow
    starts: Starts
    options: Options

    def start(self, rng: np.random.Generator) -> TrajectoryState:
        base = rescaled.best_base(self.flow, self.starts.draw(rng, _TRIAL_STARTS))
        (costs, samples), options = self.evaluated(base, rng), self.options
        value = ansatz.choose(base, samples, options.coordinates, options.scales)
        value = ansatz.enlarge(value, *options.sizes[0], rng)
        return TrajectoryState(value=value, costs=costs, samples=[samples], gains=[])

    def evaluated(self, value: Anchored, rng: np.random.Generator) -> tuple[Array, Samples]:
        costs, paths, rows = self._trial(value, self.starts.draw(rng, self.options.trajectories))
        return costs, data.collect(self.flow, value, paths, rows)

    def _trial(self, value: Anchored, starts: Array) -> tuple[Array, Paths, Indices]:
        """The validation costs, and a batch that ran the training `starts` too, in these rows."""
        held = len(self.starts.validation)
        paths = data.runs(self.flow, value, np.vstack([self.starts.validation, starts]))
        return paths.cost[:held], paths, np.arange(held, len(paths.cost))

    def step(self, state: TrajectoryState, rng: np.random.Generator) -> TrajectoryState:
        flow, samples = self.flow, Samples.join(state.samples)
        value, residual = fit.improve(flow.problem, state.value, samples, state.damping, rng)
        starts = self.starts.draw(rng, self.options.trajectories)
        costs, paths, rows = self._trial(value, starts)
        gain = rescaled.gain(state.costs, costs)
        record = {"cost": flow.mean_cost(costs), "lost": int(np.isinf(costs).sum()), "gain": gain}
        record |= {"residual": residual, "damping": state.damping, "accepted": gain > 0}
        record |= {"rank": max(value.train.ranks)}
        if gain > 0:
            state = replace(state, value=value, costs=costs)
        else:  # more data for the law that stays
            paths, rows = data.runs(flow, state.value, starts), np.arange(len(starts))
        samples = data.collect(flow, state.value, paths, rows)
        state = replace(
            state,
            history=[*state.history, record],
            gains=[*state.gains, max(gain, 0)],
            samples=[samples, *state.samples[: _MEMORY if gain < _STALE else 0]],
            damping=min(1.5 * state.damping, _MAX_DAMPING) if gain > 0 else state.damping / 2,
        )
        return self._grow(state, rng)

    def _grow(self, state: TrajectoryState, rng: np.random.Generator) -> TrajectoryState:
        """When several steps together gain little, enlarge the train or else finish."""
        sizes, tol = self.options.sizes, self.options.tol
        last = state.stage + 1 >= len(sizes)
        patience, enough = (4, tol) if last else (3, 10 * tol)
        if len(state.gains) < patience or sum(state.gains[-patience:]) > enough:
            return state
        if last:
            return replace(state, finished=True)
        value = ansatz.enlarge(state.value, *sizes[state.stage + 1], rng)
        damping = max(state.damping, 0.3)
        return replace(state, value=value, stage=state.stage + 1, gains=[], damping=damping)
