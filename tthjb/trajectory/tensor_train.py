"""The tensor train: simulate, fit V to the costates, and keep the step if it lowers the cost."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arguments import checks
from ..check.check import Check
from ..check.comparison import improvement
from ..check.outcome import GOOD_ENOUGH
from ..check.states import SET_ASIDE
from ..driver import Solver, State
from ..law.anchored import Anchored
from ..law.law import Law
from ..law.report import Report
from ..simulation.batch import Paths
from ..storage.checkpoint import STATE_FIELDS, Tag
from ..tensor.linalg import Array, Indices
from ..tensor.train import TT
from . import bases, fit
from .coordinates import choose_coordinates, enlarge
from .evaluation import Samples
from .options import Options
from .sampling import collect, runs_under


@dataclass(frozen=True, kw_only=True)
class TrajectoryState(State):
    value: Anchored
    costs: Array  # of the first validation states
    samples: list[Samples]  # of the last few evaluations
    gains: list[float]  # the falls of the mean log cost in the steps of this stage
    stage: int = 0
    damping: float = 0.5


class TensorTrainFit(Solver):
    """Policy iteration along trajectories."""

    name = "tensor train"
    shown = {"cost": ".4g", "lost": "d", "rank": "d"}
    checks_clock = True
    tags = {
        "TT": Tag(TT, "cores"),
        "TrajectoryState": Tag(
            TrajectoryState,
            f"{STATE_FIELDS} value costs samples gains stage damping",
        ),
        "Anchored": Tag(Anchored, "matrix profile coordinates scales train"),
        "Samples": Tag(Samples, "x cost gradient weight fold"),
    }

    def __init__(self, check: Check, chosen: Options) -> None:
        self.check, self.problem = check, check.problem
        self.chosen, self.options = chosen, chosen.stored
        self.thresholds = chosen.thresholds.fit
        self.validation = check.states.validation[:SET_ASIDE]
        self.flow = check.flow.private().as_chosen(chosen.horizon, chosen.time_step)
        checks.require_room(
            "the trajectories",
            self.flow.max_steps * (SET_ASIDE + chosen.trajectories) * self.problem.dim,
            "Use fewer trajectories, a longer time_step or a shorter horizon",
        )

    def start(self) -> TrajectoryState:
        thresholds = self.thresholds
        rng, chosen = self.check.training_stream("first law"), self.chosen
        trial_states = self._training_states(
            bases.bare(self.flow, 1, 1), thresholds.trial_states, rng
        )
        base = bases.best_base(self.flow, trial_states)
        costs, samples = self._evaluated(base, rng)
        value = choose_coordinates(base, samples, chosen.coordinates, chosen.scales, thresholds)
        value = enlarge(value, *chosen.sizes[0], rng)
        return TrajectoryState(value=value, costs=costs, samples=[samples], gains=[])

    def resume(self, state: TrajectoryState) -> TrajectoryState:
        """Any costs or samples that the state lacks are computed."""
        if state.outcome or (state.samples and len(state.costs)):
            return state
        costs, samples = self._evaluated(state.value, self.check.training_stream("resume"))
        return replace(state, costs=costs, samples=state.samples or [samples])

    def phase(self, state: TrajectoryState) -> str:
        return "fitting along trajectories"

    def law(self, state: TrajectoryState) -> Law:
        train = state.value.train
        report = Report("trajectory", ranks=train.ranks[1:-1] or (1,))
        report.residual = state.history[-1]["residual"] if state.history else 1.0
        report.n, report.coordinates, report.tol = train.shape[0], len(train), self.chosen.tol
        return Law.of(self.problem, state.value, report)

    def _evaluated(self, value: Anchored, rng: np.random.Generator) -> tuple[Array, Samples]:
        initial_states = self.check.states.draw(rng, self.chosen.trajectories)
        costs, paths, rows = self._trial(value, initial_states)
        return costs, collect(self.flow, value, paths, rows)

    def _training_states(self, value: Anchored, count: int, rng: np.random.Generator) -> Array:
        states, each = self.check.states, int(self.thresholds.extreme * count)
        kinds = [kind(rng, each, lambda x: value(x)[0]) for kind in (states.cheap, states.costly)]
        return rng.permutation(np.vstack([states.draw(rng, count - 2 * each), *kinds]))

    def _trial(self, value: Anchored, initial_states: Array) -> tuple[Array, Paths, Indices]:
        """The validation costs, and a batch that also ran the `initial_states`, in these rows."""
        paths = runs_under(self.flow, value, np.vstack([self.validation, initial_states]))
        return paths.cost[:SET_ASIDE], paths, np.arange(SET_ASIDE, len(paths.cost))

    def _hopeless(self, state: TrajectoryState) -> bool:
        """A user who chose the law's size gets every step of it, if it can be of use at all."""
        limits = [gap for after, gap in self.thresholds.hopeless if len(state.history) >= after]
        if not limits:
            return False
        limit = min(limits) if self.chosen.size_is_free else max(limits)
        return self.check.rough_comparison(state.costs).quantile(0.9) > limit

    def step(self, state: TrajectoryState) -> TrajectoryState:
        thresholds = self.thresholds
        if self.chosen.audit and self._hopeless(state):
            return replace(state, outcome="stalled")
        flow, samples = self.flow, Samples.join(state.samples)
        rng = self.check.training_stream("step", len(state.history))
        value, residual = fit.improve(
            flow.problem, state.value, samples, state.damping, rng, thresholds
        )
        initial_states = self._training_states(state.value, self.chosen.trajectories, rng)
        costs, paths, rows = self._trial(value, initial_states)
        gain = improvement(state.costs, costs)
        record = {"cost": self.problem.mean_cost(costs), "lost": int(np.isinf(costs).sum())}
        record |= {"gain": gain, "residual": residual, "damping": state.damping}
        record |= {"accepted": gain > 0, "rank": max(value.train.ranks)}
        if gain > 0:
            state = replace(state, value=value, costs=costs)
        else:  # more data for the law that stays
            paths = runs_under(flow, state.value, initial_states)
            rows = np.arange(len(initial_states))
        samples = collect(flow, state.value, paths, rows)
        state = replace(
            state,
            history=[*state.history, record],
            gains=[*state.gains, max(gain, 0)],
            samples=[
                samples,
                *state.samples[: thresholds.memory if gain < thresholds.stale else 0],
            ],
            damping=min(1.5 * state.damping, thresholds.most_damping)
            if gain > 0
            else state.damping / 2,
        )
        return self._grow(state, rng)

    def _patience(self, state: TrajectoryState) -> int:
        thresholds = self.thresholds
        if any(step["lost"] for step in state.history):
            return thresholds.patience_at_edge
        if not self.chosen.audit:
            return thresholds.patience
        excess = self.check.rough_comparison(state.costs).quantile(0.9) / GOOD_ENOUGH.nine_tenths
        return 2 * thresholds.patience if 1 < excess < thresholds.nearly else thresholds.patience

    def _grow(self, state: TrajectoryState, rng: np.random.Generator) -> TrajectoryState:
        """When steps gain little, enlarge the train or else finish."""
        sizes, tol = self.chosen.sizes, self.chosen.tol
        last = state.stage + 1 >= len(sizes)
        patience, enough = (self._patience(state), tol) if last else (1, 10 * tol)
        if len(state.gains) < patience or sum(state.gains[-patience:]) > enough:
            return state
        if last:
            return replace(state, outcome="converged")
        value = enlarge(state.value, *sizes[state.stage + 1], rng)
        damping = max(state.damping, 0.3)
        return replace(state, value=value, stage=state.stage + 1, gains=[], damping=damping)
