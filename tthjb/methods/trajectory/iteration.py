"""The trajectory method as a whole: a smooth law, its audit, and a switching law if that fails."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import checks, limits
from ...law.anchored import Anchored
from ...law.forms import Estimated, Quadratic, Value
from ...law.law import Law
from ...law.network import Branches
from ...law.report import Report
from ...problem.problem import Problem, States
from ...rollout.flow import Flow
from ...standard.actuator import Actuator
from ...tensor.linalg import Array
from ..state import State
from . import ansatz, options
from .audit import POOR, Auditor, Verdict
from .demonstrations import Demonstrations
from .smooth import Smooth, TrajectoryState
from .starts import Starts
from .steering import Steering
from .switching import Learner
from .valuation import valued

_EXACT = 1e-6  # a residual of the HJB equation, relative to its terms, at which LQR is the answer
_FIRST_AUDIT, _MANY_LOST = 3, 0.15  # steps of the smooth law; it comes at once if so many are lost
# A smooth law is not worth finishing if this quantile of its gaps is so large, or if it has had so
# many steps and its audit would still warn.
_HOPELESS, _SMOOTH_STEPS = (0.7, 0.35), 30
_ROUNDS = 2, 8  # of the switching law: at least, and at most; half that if they are dear
_AMBITION = 0.5  # the share of the audit's goal at which the rounds stop
_SMALL_GAIN = 3e-3  # two rounds that lower the mean cost by less end it too, within the goal
_RARELY_POOR = 0.025  # the share of the starts that may then have a poor gap
_RARELY_LOST = 0.004  # and the share of fresh starts that the last round's law may have lost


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
    shown: tuple[str, ...] = ("cost", "lost", "rank", "gap")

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
        audit: bool = True,
    ) -> None:
        if initial_states is not None:
            problem = problem.replace(initial_states=initial_states)
        self.stated, self.problem, self.seed = problem, problem.standard, seed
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
        self.flow = flow = Flow(self.problem, starts.held_out, horizon, time_step)
        batch = len(starts.held_out) + 3 * trajectories
        if (needed := 8e-9 * flow.max_steps * batch * problem.dim) > limits.MEMORY_GB:
            raise ValueError(
                f"the trajectories would need {needed:.3g} GB, past the limit of "
                f"{limits.MEMORY_GB:g}. Use fewer trajectories, a longer time_step or a "
                "shorter horizon"
            )
        may_grow = n is None and rank is None
        self.smooth = Smooth(flow, starts, sizes, may_grow, axes, widths, trajectories, tol)
        self.linear = Quadratic(flow.matrix)
        self.auditor = Auditor(flow, starts.held_out)
        self.learner = Learner(flow.adaptive(), starts)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def start(self) -> State:
        problem, held = self.problem, self.starts.held_out
        x = np.vstack([held, 0.3 * held, problem.uniform(np.random.default_rng(0), 64)])
        terms = problem.terms(x, *self.linear(x))
        if (np.abs(terms.sum(axis=0)) <= _EXACT * np.abs(terms).sum(axis=0)).all():
            return State(outcome="converged")
        return self.smooth.start(self._rng(1))

    def resume(self, state: State) -> State:
        return state

    def step(self, state: TrajectoryState | SwitchingState) -> State:
        rng = self._rng(2, len(state.history))
        if isinstance(state, SwitchingState):
            law, data, lost = self.learner.next(state.latest, state.data, rng)
            return self._judge_round(replace(state, latest=law, data=data), lost, rng)
        state = self.smooth.step(state, rng)
        early = np.isinf(state.costs).mean() > _MANY_LOST and not self.problem.penalty.bounded
        due = state.outcome or (
            not state.relaxation and (early or len(state.history) >= _FIRST_AUDIT)
        )
        return self._audit_smooth(state, rng) if self.audits and due else state

    def _audit_smooth(self, state: TrajectoryState, rng: np.random.Generator) -> State:
        """Go on with the smooth law, or else begin a switching one."""
        if len(state.optima) and not state.outcome:  # the search is not repeated for every step
            verdict = Verdict.of(state.costs, state.optima, self.auditor.effort(False)[0])
        else:
            steering, costs = self._smooth_or_lqr(state)
            optima, verdict = self.auditor.audit(
                steering, costs, state.optima, False, rng, not state.outcome
            )
            state = replace(state, optima=optima)
        if state.outcome:  # a user who chose the train's size has asked for no more than that
            enough = verdict.within() if self.smooth.may_grow else not verdict.warns
        else:
            overdue = len(state.history) >= _SMOOTH_STEPS and verdict.share_poor > POOR
            enough = not (overdue or verdict.quantile(_HOPELESS[0]) > _HOPELESS[1])
        if enough:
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
        costs = self.auditor.run(state.latest).cost
        optima, verdict = self.auditor.audit(
            state.latest, costs, state.optima, True, rng, state.rounds < 2
        )
        better = _no_worse(costs, state.costs, strictly=True)
        record = {"cost": self.flow.mean_cost(costs), "lost": int(np.isinf(costs).sum())}
        record |= {
            "gap": verdict.quantile(0.5),
            "gap_90": verdict.quantile(0.9),
            "accepted": better,
        }
        record["fresh_lost"] = fresh_lost
        rounds = state.rounds + 1
        unsaved = float(np.isinf(optima).mean())  # by the search too, so perhaps hopeless
        good = verdict.within(_AMBITION) and verdict.share_poor <= _RARELY_POOR
        good &= fresh_lost <= _RARELY_LOST + 2 * unsaved
        before, after = ansatz.scores(np.array([state.costs, costs]))
        idle = state.idle + 1 if not better or before - after < _SMALL_GAIN else 0
        done = rounds >= _ROUNDS[0] and (good and better or idle >= 2 and verdict.within())
        done |= rounds >= _ROUNDS[1] // (1 + self.learner.dear)
        return replace(
            state,
            history=[*state.history, record],
            best=state.latest if better else state.best,
            costs=costs if better else state.costs,
            optima=optima,
            rounds=rounds,
            idle=idle,
            outcome="converged" if done else "",
        )

    def _smooth_or_lqr(self, state: TrajectoryState) -> tuple[Steering, Array]:
        """Whichever does better on the held-out starts, and its costs there."""
        held = self.starts.held_out
        costs = self.flow.follow(state.value, held).cost if state.relaxation else state.costs
        steering = self.linear if _no_worse(self.auditor.lqr_costs, costs) else state.value
        return steering, self.auditor.run(steering).cost

    def finish(self, state: State, hurried: bool) -> Law:
        details: dict[str, Any] = {"tol": self.smooth.tol, "seed": self.seed}
        report = Report(self.name, details=details)
        if not isinstance(state, TrajectoryState | SwitchingState):
            details["kept"] = "exact Riccati solution"
            report.median_gap = report.worst_gap = 0.0 if self.audits else np.nan
            return self._law(self.linear, self.problem.actuator, report)
        switching = isinstance(state, SwitchingState)
        smooth = state.smooth if isinstance(state, SwitchingState) else state
        best = state.best if isinstance(state, SwitchingState) else None
        steering = best or self._smooth_or_lqr(smooth)[0]
        paths, rng = self.auditor.run(steering), self._rng(3)
        report.ranks = smooth.value.train.ranks[1:-1] or (1,)
        report.residual = [1.0, *(s["residual"] for s in state.history if "residual" in s)][-1]
        details |= {"n": smooth.value.train.shape[0], "coordinates": len(smooth.value.train)}
        if not isinstance(steering, Anchored):
            details["kept"] = "switching" if best else "lqr"
        flow, effort = self.learner.flow, self.smooth.trajectories
        form, details["value_error"] = valued(
            flow, steering, paths, self.starts, smooth.samples, effort, rng
        )
        details["value"] = "fitted to runs" if isinstance(form, Estimated) else "steers"
        self._describe(details, paths.cost)
        optima = state.optima
        if self.audits and (len(optima) or not hurried):
            optima, verdict = self.auditor.audit(steering, paths.cost, optima, switching, rng)
            report.median_gap, report.worst_gap = verdict.quantile(0.5), verdict.worst
            report.message = verdict.complaint()
            report.outcome = "suboptimal" if verdict.fails else report.outcome
        report.message = ". ".join(filter(None, [report.message, _losses(paths.cost, optima)]))
        anchored = isinstance(steering, Anchored)
        actuator = self.problem.actuator if anchored else Actuator(self.problem.actuator.offset)
        return self._law(form, actuator, report)

    def _describe(self, details: dict[str, Any], costs: Array) -> None:
        for name, found in (("held_out", costs), ("lqr", self.auditor.lqr_costs)):
            details[f"{name}_cost"] = self.flow.mean_cost(found)
            details[f"{name}_stabilised"] = float(np.isfinite(found).mean())
        details["lost_states"] = self.problem.units.user_state(
            self.starts.held_out[np.isinf(costs)]
        )

    def _law(self, value: Value, actuator: Actuator, report: Report) -> Law:
        return Law(value, actuator, self.problem.penalty.constraint, self.problem.units, report)


def _losses(costs: Array, optima: Array) -> str:
    lost = np.isinf(costs)
    if not lost.any():
        return ""
    advice = "tthjb.open_loop tells whether any control saves them"
    if len(optima) and (tried := int((lost & ~np.isnan(optima)).sum())):
        advice = f"the search tried {tried}, and saved {np.isfinite(optima[lost]).sum()}"
    return (
        f"{lost.sum()} of {len(lost)} held-out initial states are not brought to the origin. They "
        f'are in report.details["lost_states"]; {advice}'
    )


def _no_worse(first: Array, second: Array, strictly: bool = False) -> bool:
    """Whether the `first` costs lose no more starts, and win or tie by their mean logarithm.

    Unless `strictly`, a lower plain mean will do as well.
    """
    scores, both = ansatz.scores(np.array([first, second])), np.isfinite(first + second)
    cheaper = not strictly and first[both].sum() <= second[both].sum()
    as_safe = np.isinf(first).sum() <= np.isinf(second).sum()
    return bool(as_safe and (scores[0] <= scores[1] or cheaper))
