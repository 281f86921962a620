"""Simulating a law, and comparing its costs with those of LQR and of optimal controls."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arguments.callbacks import in_batches
from ..law.forms import Quadratic
from ..law.law import Law, lqr_law
from ..law.report import Report
from ..open_loop.derivatives import confirm_rate
from ..open_loop.flow import OptimiserFlow
from ..open_loop.linearisation import Linearisation
from ..open_loop.multistart import PULLED, Optimiser
from ..paper.equation import Batched
from ..simulation.batch import Paths, follow
from ..simulation.flow import MOST_RADIANS
from ..standard.problem import Standard
from ..streams import stream
from ..tensor.linalg import Array
from .comparison import Comparison, Goal, improvement
from .states import Effort, InitialStates

_ACCURACY = 3e-3  # the relative accuracy of the optimiser's time grid
COLD_GUESSES = 4  # the number of guesses from each initial state, where no law gives one
MAY_FAIL = 0.9  # it makes further attempts only if it fails from more than this share of the states
_EXACT = 1e-6  # a residual of the HJB equation, relative to its terms, at which LQR is the answer
_ENTRIES = 2**16  # the number of entries in the random states at which that is tested
SUSPICIOUS = 1.05  # a run is suspect if it costs more than this multiple of the law's V


class Trial(NamedTuple):
    """A law's careful `paths` from some states, and its rough runs from many `further` ones."""

    law: Law
    paths: Paths
    further: Paths
    runs: Comparison


class Check:
    """Validation states decide between laws, and held-out states give the figures of a report.

    States and costs are in standard units.

    Attributes:
        flow: simulates the plant roughly.
        lqr: the law that any other has to beat.
    """

    def __init__(
        self,
        problem: Standard,
        seed: int,
        horizon: float | None = None,
        effort: Effort | None = None,
    ) -> None:
        """A `horizon` lengthens the runs, if it is longer than their usual one."""
        self.problem, self.seed = problem, seed
        self.states = InitialStates(problem, seed, effort)
        flow = OptimiserFlow.of(problem, self.states.validation)
        self.flow = replace(flow, horizon=max(flow.horizon, horizon or 0))
        self.lqr = lqr_law(flow.lqr)
        self.lqr.report.kept = "lqr"
        self._costs: dict[Law, Array] = {}
        self._verdicts: dict[tuple[Law, Goal], bool] = {}
        self._optima: Array | None = None

    @property
    def doubt(self) -> str:
        """Why no law for this plant can be checked, or nothing."""
        if (radians := self.flow.lqr.oscillation) <= MOST_RADIANS:
            return ""
        return (
            f"under LQR a mode turns through {radians:.0f} radians in one time constant, and the "
            f"check can follow {MOST_RADIANS}. Test the law with simulate, and a long t_final"
        )

    def training_stream(self, *place: int | str) -> np.random.Generator:
        """Random numbers that share nothing with the check's own."""
        return stream(self.seed, "training", *place)

    # Simulation alone.

    def unconstrained(self, law: Law) -> Batched:
        """The law's unconstrained control."""
        steering = law.steering.quick()
        return lambda x: steering.unconstrained(self.problem.wrap(x), law.actuator)

    def costs(self, law: Law) -> Array:
        """From the validation states, by rough runs."""
        if law not in self._costs:
            self._costs[law] = self._rough_runs(law, self.states.validation).cost
        return self._costs[law]

    def better(self, best: Law, law: Law, margin: float = 0.0) -> Law:
        """The `law` if its score is lower than the `best` one's by this margin, or else that."""
        return law if improvement(self.costs(best), self.costs(law)) > margin else best

    def _rough_runs(self, law: Law, initial_states: Array) -> Paths:
        return follow(self.flow.private(), self.unconstrained(law), initial_states)

    def careful_runs(self, law: Law, initial_states: Array) -> Paths:
        unconstrained, problem = self.unconstrained(law), self.problem
        paths = follow(self.flow.private().careful(), unconstrained, initial_states)
        if problem.stated_rate is not None and len(x := paths.visited()):
            confirm_rate(problem, x, problem.penalty.control(in_batches(unconstrained, x)))
        return paths

    @cached_property
    def _validation_lqr_costs(self) -> Array:
        return self.careful_runs(self.lqr, self.states.validation).cost

    @cached_property
    def _held_out_lqr_costs(self) -> Array:
        return self.careful_runs(self.lqr, self.states.held_out).cost

    def held_out_trial(self, law: Law, screened: bool) -> Trial:
        """It has no optima yet. Unless it is `screened`, it has no further runs either."""
        states, rng = self.states.held_out, stream(self.seed, "held out", "further")
        paths = self.careful_runs(law, states)
        unknown = np.full(len(states), np.nan)
        runs = Comparison(
            states, paths.cost, self._held_out_lqr_costs, unknown, self.states.audited
        )
        further = self._further_runs(law, rng) if screened else paths[:0]
        return Trial(law, paths, further, runs)

    def _further_runs(self, law: Law, rng: np.random.Generator) -> Paths:
        return self._rough_runs(law, self.states.draw(rng, self.states.effort.screened))

    # The comparison with optimal controls.

    @cached_property
    def model(self) -> Linearisation:
        return Linearisation(self.flow, self.states.validation)

    @cached_property
    def riccati(self) -> Law | None:
        """LQR's V with the plant's own g, if that solves the HJB equation wherever it is tried."""
        problem, states = self.problem, self.states.validation
        if problem.region is not None:
            return None  # the equation knows nothing of constraints
        report = Report("lqr", residual=self.flow.lqr.residual)
        report.kept = "exact Riccati solution"
        law = Law.of(problem, Quadratic(self.flow.lqr.matrix), report)

        def holds(x: Array) -> Array:
            terms = problem.terms(x, *law.form(x))
            return np.abs(terms.sum(axis=0)) <= _EXACT * np.abs(terms).sum(axis=0)

        box = problem.uniform(np.random.default_rng(0), max(64, _ENTRIES // problem.dim))
        if not all(in_batches(holds, x).all() for x in (states, 0.3 * states, box)):
            return None
        if problem.linear_quadratic:
            return law
        paths = self.careful_runs(law, states)
        exact = np.isfinite(paths.cost).all() and in_batches(holds, paths.visited()).all()
        return law if exact else None

    def rough_comparison(self, costs: Array) -> Comparison:
        """Of rough `costs` from the first validation states, with optima that all laws share."""
        states, audited = self.states.validation, self.states.audited
        if self._optima is None:
            rng = stream(self.seed, "validation", "optima")
            optima = self._optimised(states[:audited], None, rng)
            # That optimisation gives up early, so a failure of it shows nothing.
            self._optima = np.full(len(states), np.nan)
            self._optima[:audited] = np.where(np.isinf(optima), np.nan, optima)
        rows = slice(len(costs))
        lqr_costs = self.costs(self.lqr)
        return Comparison(states[rows], costs, lqr_costs[rows], self._optima[rows], audited)

    def known(self, law: Law) -> Comparison | None:
        """What the validation states have shown of the law so far, without any further work."""
        if law not in self._costs or self.lqr not in self._costs or self._optima is None:
            return None
        return self.rough_comparison(self._costs[law])

    def good_enough(self, law: Law, goal: Goal) -> bool:
        """Whether the law meets the goal from the validation states. Cheap tests come first."""
        if law is self.riccati:
            return True
        if self.rough_comparison(self.costs(law)).exceeds(goal):
            return False
        if (law, goal) not in self._verdicts:
            self._verdicts[law, goal] = self.validated(law, screened=goal.screened).meets(goal)
        return self._verdicts[law, goal]

    def validated(self, law: Law, *place: int, screened: bool = True) -> Comparison:
        """From the validation states, and from any further ones, which the `place` picks."""
        rng = stream(self.seed, "validation", "further", *place)
        paths = self.careful_runs(law, self.states.validation)
        runs = replace(self.rough_comparison(paths.cost), lqr_costs=self._validation_lqr_costs)
        further = self._further_runs(law, rng) if screened else paths[:0]
        return self.with_optima(Trial(law, paths, further, runs), rng)

    def with_optima(self, trial: Trial, rng: np.random.Generator) -> Comparison:
        """Optimise from the sampled states that lack a gap, and from some where the law fails."""
        failed = np.isinf(trial.further.cost)
        runs = self._with_suspects(trial, trial.further.x[0, failed])
        lacking = np.isnan(runs.optima) | runs.search_failed
        sampled = np.arange(len(lacking)) < runs.sampled
        unexplained = np.isinf(runs.costs) & ~runs.avoidable_failures
        return self._completed(trial, runs, lacking & (sampled | unexplained), rng)

    def with_costliest(self, trial: Trial, rng: np.random.Generator) -> Comparison:
        """Add the further states whose runs cost most beside the law's V.

        Optimising costs as much as dozens of runs, and from most states only confirms the law. But
        a run that goes wrong costs much more than those beside it, which V stands for.
        """
        states, costs = (a[trial.further.usable] for a in (trial.further.x[0], trial.further.cost))
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(costs / in_batches(trial.law.form, states)[0])
        order = np.argsort(-excess)
        runs = self._with_suspects(trial, states[order[excess[order] > SUSPICIOUS]])
        added = np.arange(len(runs.costs)) >= len(trial.runs.costs)
        return self._completed(trial, runs, added, rng)

    def _with_suspects(self, trial: Trial, suspects: Array) -> Comparison:
        """With careful runs from the first few of these states."""
        if not len(suspects := suspects[: self.states.effort.suspects]):
            return trial.runs
        costs = self.careful_runs(trial.law, suspects).cost
        return trial.runs.joined(suspects, costs, np.full(len(costs), np.nan))

    def _completed(
        self, trial: Trial, runs: Comparison, rows: Array, rng: np.random.Generator
    ) -> Comparison:
        optima = runs.optima.copy()
        optima[rows] = np.fmin(optima[rows], self._optimised(runs.states[rows], trial, rng))
        return replace(runs, optima=optima)

    def _optimised(self, states: Array, trial: Trial | None, rng: np.random.Generator) -> Array:
        """The costs of optimised controls. The law of any `trial` gives their first guess."""
        model = self.model.on(self.flow.private())
        if trial is None:
            optimiser = Optimiser(model, rng, COLD_GUESSES, None, (PULLED,), MAY_FAIL)
        else:
            attempt = PULLED._replace(span=self.flow.span(trial.paths))
            guesses = self.states.effort.guesses
            optimiser = Optimiser(model, rng, guesses, self.unconstrained(trial.law), (attempt,))
        return optimiser.costs(states, _ACCURACY)[0]
