"""The trajectory method: policy iteration with V fitted along closed-loop trajectories.

1. Compute optimal open-loop controls from some validation states.
2. Improve a smooth law for as long as its costs approach those optima quickly enough.
3. If they do not, train a neural-network policy on optimal trajectories.
4. Audit the best law on held-out states, which were not used to choose it, and fit its V.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import callbacks, checks
from ...arguments.callbacks import in_batches
from ...checkpoint import Packed
from ...driver import Request, Solver, State
from ...law.forms import Form
from ...law.law import Law
from ...law.report import Report
from ...problem.problem import Problem
from ...simulation.batch import follow
from ...simulation.plant import Solved
from ...standard.problem import Standard
from ...streams import stream
from ...tensor.linalg import Array
from ..open_loop import attempt, searched
from ..open_loop.flow import OptimiserFlow
from . import anchored, options, stored, switching, valuation
from .audit import Auditor, Verdict, of_audit, of_runs, without_audit
from .exploration import Explorer
from .network import CostToGo, Estimated
from .options import InitialStates, Steering
from .processes import results
from .smooth import Smooth, TrajectoryState
from .switching import SwitchingState
from .valuation import Visits


class Trajectory(Solver):
    """`tthjb.solve` documents the options."""

    name = "trajectory"
    shown = {"cost": ".4g", "lost": "d", "rank": "d", "gap": ".1%"}
    tags = stored.TAGS
    checks_clock = True
    may_hold_g = True  # whether the law may call the user's g, as a smooth one does if g is general

    def __init__(
        self,
        problem: Standard,
        seed: int,
        threads: int | None,
        n: int | None = None,
        tol: float = 1e-3,
        coordinates: int | ArrayLike | None = None,
        scales: ArrayLike | None = None,
        rank: int | None = None,
        horizon: float | None = None,
        time_step: float | None = None,
        trajectories: int = 128,
        audit: bool = True,
        fit_value: bool = True,
        workers: int = 1,
    ) -> None:
        self.workers = checks.integer("workers", workers, 1)
        self.chosen = chosen = options.read(problem, seed, locals())
        self.problem, self.seed, self.options = problem, seed, chosen.stored
        self.sampler = sampler = InitialStates(problem, seed)
        # Only the smooth law is trained with the user's time step and horizon.
        own = OptimiserFlow.of(problem, sampler.validation)
        self.flow = flow = replace(own, horizon=max(own.horizon, chosen.horizon or 0))
        training = own.as_chosen(chosen.horizon, chosen.time_step)
        checks.require_room(
            "the trajectories",
            training.max_steps * (len(sampler.validation) + chosen.trajectories) * problem.dim,
            "Use fewer trajectories, a longer time_step or a shorter horizon",
        )
        self.smooth = Smooth(training, sampler, chosen)
        self.auditor = Auditor.of(flow, sampler)
        self.lqr = Steering.lqr(flow.lqr)
        self.riccati = Steering.riccati(flow.lqr)
        self.lqr_costs = follow(flow, flow.lqr, sampler.validation).cost
        self.may_be_smooth = self.may_hold_g or problem.actuator.function is None

    @classmethod
    def option_names(cls) -> list[str]:
        return [*super().option_names(), "initial_states"]

    @classmethod
    def solve(cls, problem: Problem, given: dict[str, Any], request: Request) -> Solved:
        given = dict(given)
        if (states := given.pop("initial_states", None)) is not None:
            problem = callbacks.unwatched(partial(problem.replace, initial_states=states))
        whole = stored.is_of_version_1(request.checkpoint)  # the first release reduced no problem

        def work(problem: Problem) -> Solved:
            # If a reduced model is enlarged, the checkpoint stays that of the first one.
            requests = chain([request], repeat(request._replace(checkpoint=None)))

            def design(model: Standard, lift: Array | None) -> Law:
                return cls.law_for(model, problem, options.on_model(given, lift), next(requests))

            return searched(problem).fitted(design, request.seed, request.progress, whole)

        return attempt(cls.name, problem, work)

    def migrated(self, state: Packed, version: int) -> Packed:
        return stored.migrated(state, version, self.problem.units)

    def _rng(self, *place: int | str) -> np.random.Generator:
        return stream(self.seed, "training", *place)

    @cached_property
    def explorer(self) -> Explorer:
        return Explorer.of(self.auditor.model, self.sampler, self._rng("judging"))

    def start(self) -> State:
        exact = self.may_be_smooth and is_lqr(self.auditor, self.riccati)
        return State(outcome="converged" if exact else "")

    def resume(self, state: Any) -> Any:
        """What an earlier format lacks is computed again."""
        if isinstance(state, TrajectoryState) and not (state.samples and len(state.costs)):
            costs, samples = self.smooth.evaluated(state.value, self._rng("resume"))
            if len(state.optima):
                optima = self.explorer.first_search(self._rng("first search"))[0]
                state = replace(state, optima=optima)
            return replace(state, costs=costs, samples=state.samples or [samples])
        if isinstance(state, SwitchingState) and not len(state.costs):
            state = replace(state, smooth=self.resume(state.smooth))
            steering, estimate = self._best(state), state.estimate
            if state.best and estimate is None:
                visits = Visits.of(self.auditor.flow, self.auditor.run(steering.demand))
                estimate = valuation.rough_value(self.flow, visits, self._rng("resume"))
            return replace(state, costs=self.explorer.judged(steering.demand), estimate=estimate)
        return state

    def phase(self, state: State) -> str:
        if not isinstance(state, TrajectoryState | SwitchingState):
            return "optimising trajectories" if self.chosen.audit else "choosing a first law"
        if state.finished:
            return "validating the law"
        if isinstance(state, SwitchingState) or self._hopeless(state):
            return "training a neural-network policy"
        return "fitting a smooth law"

    def step(self, state: State) -> State:
        rng = self._rng("step", len(state.history))
        if isinstance(state, SwitchingState):
            if state.finished:
                return self._audit_switching(state)
            return switching.step(self.explorer, state, self.workers, rng)
        if not isinstance(state, TrajectoryState):
            return self._search_first()
        if self._hopeless(state):
            return self._begin_switching(state)
        if not state.finished:
            return self.smooth.step(state, rng)
        if self.chosen.audit:
            rng = stream(self.seed, "validation", len(state.history))
            audit = self.auditor.audit(self._best(state).demand, self.workers, rng)
            if not switching.meets_tolerance(
                audit.verdict, audit.worst[0], self.chosen.size_is_free
            ):
                return self._begin_switching(state)
        return replace(state, outcome="converged")

    def _search_first(self) -> TrajectoryState:
        begin = partial(
            replace(self.smooth, flow=self.smooth.flow.private()).start, self._rng("first law")
        )
        if not self.chosen.audit:
            return begin()
        (optima, shown), state = results(
            self.workers, partial(self.explorer.first_search, self._rng("first search")), begin
        )
        return replace(state, optima=optima, shown=shown)

    def _hopeless(self, state: TrajectoryState) -> bool:
        if state.shown is None:  # there is nothing to compare with, or to learn from instead
            return False
        verdict = Verdict.of_all(state.costs, state.optima)
        hopeless = switching.is_hopeless(verdict, len(state.history), self.chosen.size_is_free)
        return hopeless or not self.may_be_smooth

    def _begin_switching(self, state: TrajectoryState) -> State:
        shown = state.shown or self.explorer.first_search(self._rng("second search"))[1]
        if shown is None:
            return replace(state, outcome="converged")  # which the audit has yet to confirm
        return switching.begin(self.explorer, state, self._best(state), shown, self._rng("network"))

    def _audit_switching(self, state: SwitchingState) -> SwitchingState:
        ended = switching.judged_state(state, self.explorer.judged(state.latest.quick()))
        if switching.stagnated(state.rounds, state.idle):
            return replace(ended, outcome="converged")
        rng = stream(self.seed, "validation", len(state.history))
        if switching.passes(self.auditor.verdict(self._best(ended).demand, rng), state.idle):
            return replace(ended, outcome="converged")
        return replace(state, finished=False, audited=True)

    def _best(self, state: State) -> Steering:
        if isinstance(state, SwitchingState):
            if state.best is None:
                return self._best(state.smooth)
            return Steering.switching(self.problem, state.best)
        if not isinstance(state, TrajectoryState):
            return self.riccati if state.outcome else self.lqr
        if self.may_be_smooth and anchored.improvement(self.lqr_costs, state.costs) > 0:
            return Steering.smooth(self.problem, state.value)
        return self.lqr

    def finish(self, state: State, interrupted: bool) -> Law:
        steering, report = self._best(state), self._report(state)
        form: Form = steering.form
        if isinstance(state, SwitchingState) and state.best and state.estimate:
            form = Estimated(state.best, state.estimate)
        if steering.name != "smooth":
            report.details["kept"] = steering.name
        if steering is self.riccati and by_theorem(self.problem):
            report.outcome = "converged"
            report.median_gap = report.worst_gap = 0.0 if self.chosen.audit else np.nan
            return Law.of(self.problem, form, report, steering.actuator)

        if interrupted:  # the costs that are known already must do
            costs = self.lqr_costs
            if isinstance(state, TrajectoryState | SwitchingState) and steering is not self.lqr:
                costs = state.costs
            of_runs(report, self.flow, self.sampler.validation, costs, self.lqr_costs)
        else:
            visits, estimate = self._checked(steering, report)
            others = self._values(steering, estimate) if self.chosen.fit_value else ()
            form, error = valuation.good_enough(chain([form], others), visits)
            report.details["value_error"] = error
        report.details["value"] = "fitted to runs" if form.kind == Estimated.kind else "steers"
        return Law.of(self.problem, form, report, steering.actuator)

    def _checked(self, steering: Steering, report: Report) -> tuple[Visits, CostToGo | None]:
        """Fill in the report's verdicts. Give the held-out runs, and any V of the audit's."""
        held_out = self.sampler.held_out
        auditor = replace(self.auditor, states=held_out)
        lqr_costs = follow(self.flow, self.flow.lqr, held_out).cost
        if self.chosen.audit:
            rng = stream(self.seed, "held out", "further")
            audit = auditor.audit(steering.demand, self.workers, rng)
            bounded = auditor.bounded_by_lqr(audit, lqr_costs)
            of_audit(report, self.problem, bounded, self.chosen.size_is_free)
            of_runs(report, self.flow, held_out, audit.costs, lqr_costs, audit.optima)
            return audit.visits, audit.estimate
        paths = auditor.run(steering.demand)
        without_audit(report, paths.cost)
        of_runs(report, self.flow, held_out, paths.cost, lqr_costs)
        return Visits.of(auditor.flow, paths), None

    def _values(self, steering: Steering, estimate: CostToGo | None) -> Iterator[Form]:
        """The law with other Vs than its own, the cheapest first."""
        if estimate is not None:
            yield Estimated(steering.form, estimate)
        flow, effort = self.flow, self.chosen.trajectories
        yield from valuation.fits(flow, steering, self.sampler, effort, self._rng("value"))

    def _report(self, state: State) -> Report:
        report = Report(self.name, details={"tol": self.chosen.tol, "seed": self.seed})
        smooth = state.smooth if isinstance(state, SwitchingState) else state
        if isinstance(smooth, TrajectoryState):
            train = smooth.value.train
            report.ranks = train.ranks[1:-1] or (1,)
            report.residual = [1.0, *(s["residual"] for s in state.history if "residual" in s)][-1]
            report.details |= {"n": train.shape[0], "coordinates": len(train)}
        elif state.outcome:
            report.residual = self.flow.lqr.residual
        return report


# Recognising a problem whose V is LQR's.


_EXACT = 1e-6  # a residual of the HJB equation, relative to its terms, at which LQR is the answer
_ENTRIES = 2**16  # the number of entries in the random states at which that is tested


def by_theorem(problem: Standard) -> bool:
    """Whether it came as the matrices A, B and Q, with nothing that they leave out."""
    plain = not (problem.penalty.bounded or len(problem.periods) or problem.region)
    return problem.given_as_linear and plain


def is_lqr(auditor: Auditor, riccati: Steering) -> bool:
    """Whether LQR's V solves the HJB equation, all over the box and along its own runs."""
    problem, held = auditor.flow.problem, auditor.states
    if problem.region is not None:
        return False  # the equation knows nothing of constraints

    def holds(x: Array) -> Array:
        terms = problem.terms(x, *riccati.form(x))
        return np.abs(terms.sum(axis=0)) <= _EXACT * np.abs(terms).sum(axis=0)

    box = problem.uniform(np.random.default_rng(0), max(64, _ENTRIES // problem.dim))
    if not all(in_batches(holds, x).all() for x in (held, 0.3 * held, box)):
        return False
    if by_theorem(problem):
        return True
    paths = auditor.run(riccati.demand)
    return bool(np.isfinite(paths.cost).all() and in_batches(holds, paths.visited()).all())
