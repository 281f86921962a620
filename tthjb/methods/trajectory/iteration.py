"""The trajectory method as a whole: a smooth law, its audit, and a switching law if that fails."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import checks, limits
from ...arguments.callbacks import in_batches
from ...law.forms import Estimated, Value
from ...law.law import Law
from ...law.network import Branches
from ...law.report import Report
from ...rollout import rescaled
from ...rollout.flow import Flow
from ...standard.problem import Standard
from ...tensor.linalg import Array
from ..state import State
from . import findings, options, stopping
from .audit import Auditor
from .data import runs
from .demonstrations import Demonstrations
from .smooth import Smooth, TrajectoryState
from .starts import Starts
from .steering import Steering
from .switching import Learner
from .valuation import valued
from .verdict import Verdict

_EXACT = 1e-6  # a residual of the HJB equation, relative to its terms, at which LQR is the answer
_EXACT_ENTRIES = 2**16  # of the states in the box at which that is tested


@dataclass(frozen=True, kw_only=True)
class SwitchingState(State):
    smooth: TrajectoryState
    latest: Branches
    best: Branches | None  # None while no round has beaten the smooth law
    costs: Array  # of the best law so far, on the held-out starts
    optima: Array
    data: Demonstrations
    rounds: int = 0
    idle: int = 0  # rounds in a row that gained little


class Trajectory:
    """`tthjb.solve` documents the options."""

    name = "trajectory"
    shown = {"cost": ".4g", "lost": "d", "rank": "d", "gap": ".1%"}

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
    ) -> None:
        self.problem, self.seed = problem, seed
        units, self.audits = self.problem.units, checks.flag("audit", audit)
        tol, sizes = checks.positive("tol", tol, below=1), options.sizes(n, rank)
        trajectories = checks.integer("trajectories", trajectories, 8, limits.TRAJECTORIES)
        axes, widths = options.axes(problem.dim, coordinates, scales)
        horizon = None if horizon is None else checks.positive("horizon", horizon)
        time_step = None if time_step is None else checks.positive("time_step", time_step)
        given = {"sizes": sizes, "coordinates": axes, "scales": widths}
        self.options: dict[str, Any] = {k: np.asarray(v).tolist() for k, v in given.items()}
        self.options |= {"tol": tol, "seed": seed, "trajectories": trajectories}
        self.options |= {"horizon": horizon, "time_step": time_step, "audit": self.audits}
        if isinstance(axes, np.ndarray):
            axes = axes * units.scale
        elif widths is not None:  # chosen coordinates are measured in √(running cost)
            widths = widths / np.sqrt(units.cost)
        horizon, time_step = (t and t / units.time for t in (horizon, time_step))
        self.starts = starts = Starts(self.problem, self._rng(0))
        self.flow = flow = Flow.of(self.problem, starts.held_out, horizon, time_step)
        batch = len(starts.held_out) + 3 * trajectories
        if (needed := 8e-9 * flow.max_steps * batch * problem.dim) > limits.MEMORY_GB:
            raise ValueError(
                f"the trajectories would need {needed:.3g} GB, past the limit of "
                f"{limits.MEMORY_GB:g}. Use fewer trajectories, a longer time_step or a "
                "shorter horizon"
            )
        may_grow = n is None and rank is None
        self.smooth = Smooth(flow, starts, sizes, may_grow, axes, widths, trajectories, tol)
        self.lqr, self.riccati = Steering.lqr(flow.lqr), Steering.riccati(flow.lqr)
        self.auditor = Auditor(flow, starts.held_out)
        self.learner = Learner(flow.adaptive(), starts)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def start(self) -> State:
        return (
            State(outcome="converged") if self._is_quadratic() else self.smooth.start(self._rng(1))
        )

    def _is_quadratic(self) -> bool:
        """Whether LQR's V solves the HJB equation, all over the box and along its own runs."""
        problem, held = self.problem, self.starts.held_out

        def holds(x: Array) -> Array:
            terms = problem.terms(x, *self.riccati.form(x))
            return np.abs(terms.sum(axis=0)) <= _EXACT * np.abs(terms).sum(axis=0)

        box = problem.uniform(np.random.default_rng(0), max(64, _EXACT_ENTRIES // problem.dim))
        if not all(in_batches(holds, x).all() for x in (held, 0.3 * held, box)):
            return False
        if self._given_as_linear:
            return True
        paths = self.auditor.run(self.riccati)
        return bool(np.isfinite(paths.cost).all() and in_batches(holds, paths.visited()).all())

    @property
    def _given_as_linear(self) -> bool:
        problem = self.problem
        return problem.given_as_linear and not problem.penalty.bounded and not len(problem.periods)

    def resume(self, state: State) -> State:
        return state

    def step(self, state: TrajectoryState | SwitchingState) -> State:
        rng = self._rng(2, len(state.history))
        if isinstance(state, SwitchingState):
            law, data, lost = self.learner.next(state.latest, state.data, rng)
            return self._judge_round(replace(state, latest=law, data=data), lost, rng)
        state = self.smooth.step(state, rng)
        if self.audits and stopping.audit_is_due(state, self.problem.penalty.bounded):
            return self._audit_smooth(state, rng)
        return state

    def _audit_smooth(self, state: TrajectoryState, rng: np.random.Generator) -> State:
        """Go on with the smooth law, or else begin a switching one."""
        if len(state.optima) and not state.outcome:  # the search is not repeated for every step
            verdict = Verdict.of(state.costs, state.optima, self.auditor.effort(False)[0])
        else:
            steering, costs = self._smooth_or_lqr(state)
            optima, verdict = self.auditor.audit(
                steering, costs, state.optima, rng, thorough=False, early_exit=not state.outcome
            )
            state = replace(state, optima=optima)
        if stopping.smooth_law_will_do(state, verdict, self.smooth.may_grow):
            return state
        costs = self._smooth_or_lqr(state)[1]
        if (first := self.learner.first(rng)) is None:
            return replace(state, outcome="converged")
        begun = SwitchingState(
            history=state.history,
            smooth=replace(state, history=[]),
            latest=first[0],
            best=None,
            costs=costs,
            optima=np.zeros(0),
            data=first[1],
        )
        return self._judge_round(begun, 1.0, rng)

    def _judge_round(
        self, state: SwitchingState, fresh_lost: float, rng: np.random.Generator
    ) -> SwitchingState:
        steering = Steering.switching(self.problem, state.latest)
        costs = self.auditor.run(steering).cost
        optima, verdict = self.auditor.audit(
            steering, costs, state.optima, rng, thorough=True, early_exit=state.rounds < 2
        )
        better = _no_worse(costs, state.costs, strictly=True)
        before, after = rescaled.scores(np.array([state.costs, costs]))
        last = stopping.Round(
            number=state.rounds + 1,
            verdict=verdict,
            better=better,
            idle=stopping.idle_rounds(state.idle, better, before - after),
            fresh_lost=fresh_lost,
            unsaved=float(np.isinf(optima).mean()),
        )
        record = {
            "cost": self.flow.mean_cost(costs),
            "lost": int(np.isinf(costs).sum()),
            "gap": verdict.quantile(0.5),
            "gap_90": verdict.quantile(0.9),
            "accepted": better,
            "fresh_lost": fresh_lost,
        }
        return replace(
            state,
            history=[*state.history, record],
            best=state.latest if better else state.best,
            costs=costs if better else state.costs,
            optima=optima,
            rounds=last.number,
            idle=last.idle,
            outcome="converged" if stopping.rounds_are_over(last, self.learner.expensive) else "",
        )

    def _smooth_or_lqr(self, state: TrajectoryState) -> tuple[Steering, Array]:
        """Whichever does better on the held-out starts, and its costs there."""
        costs = state.costs
        if state.relaxation:
            costs = runs(self.flow, state.value, self.starts.held_out).cost
        smooth = Steering.smooth(self.problem, state.value)
        steering = self.lqr if _no_worse(self.auditor.lqr_costs, costs) else smooth
        return steering, self.auditor.run(steering).cost

    def finish(self, state: State, interrupted: bool) -> Law:
        report = Report(self.name, details={"tol": self.smooth.tol, "seed": self.seed})
        if isinstance(state, TrajectoryState | SwitchingState):
            steering, form = self._fitted(state, report)
            optima = state.optima
        else:
            steering, form, optima = self.riccati, self.riccati.form, np.zeros(0)
            report.residual = self.flow.lqr.residual
        if steering.name != "smooth":
            report.details["kept"] = steering.name
        law = Law.of(self.problem, form, report, steering.actuator)
        if steering is self.riccati and self._given_as_linear:  # LQR is optimal, by its theorem
            report.outcome = "converged"
            report.median_gap = report.worst_gap = 0.0 if self.audits else np.nan
            return law

        found = findings.Findings(self.auditor, steering, report)
        if self.audits and (len(optima) or not interrupted):
            switching = isinstance(state, SwitchingState)
            found.audit(optima, self._rng(4), switching, self.smooth.may_grow)
            found.name_the_worst(None if interrupted else form, self.starts, self._rng(5))
        elif not self.audits:
            found.without_audit()
        found.name_the_lost()
        return law

    def _fitted(
        self, state: TrajectoryState | SwitchingState, report: Report
    ) -> tuple[Steering, Value]:
        """The best steering, and the law's form, which adds a V that gives its costs."""
        smooth = state.smooth if isinstance(state, SwitchingState) else state
        best = state.best if isinstance(state, SwitchingState) else None
        steering = (
            Steering.switching(self.problem, best) if best else self._smooth_or_lqr(smooth)[0]
        )
        train, details = smooth.value.train, report.details
        report.ranks = train.ranks[1:-1] or (1,)
        report.residual = [1.0, *(s["residual"] for s in state.history if "residual" in s)][-1]
        details |= {"n": train.shape[0], "coordinates": len(train)}
        flow, effort, paths = (
            self.learner.flow,
            self.smooth.trajectories,
            self.auditor.run(steering),
        )
        form, details["value_error"] = valued(
            flow, steering, paths, self.starts, smooth.samples, effort, self._rng(3)
        )
        details["value"] = "fitted to runs" if form.kind == Estimated.kind else "steers"
        return steering, form


def _no_worse(first: Array, second: Array, strictly: bool = False) -> bool:
    """Whether the `first` costs lose no more starts, and win or tie by their mean logarithm.

    Unless `strictly`, a lower plain mean will do as well.
    """
    scores, both = rescaled.scores(np.array([first, second])), np.isfinite(first + second)
    cheaper = not strictly and first[both].sum() <= second[both].sum()
    as_safe = np.isinf(first).sum() <= np.isinf(second).sum()
    return bool(as_safe and (scores[0] <= scores[1] or cheaper))
