"""A law's gaps to the optimiser's optima: from given states, and from its worst among many more."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...arguments.callbacks import in_batches
from ...arguments.checks import show
from ...law.report import Report
from ...paper.equation import Batched
from ...simulation.batch import Paths, follow
from ...standard.problem import Standard
from ...tensor.linalg import Array
from .. import inserted
from ..open_loop.assess import Assessment
from ..open_loop.derivatives import confirm_rate
from ..open_loop.flow import OptimiserFlow, gaps, outdone
from ..open_loop.ilqr import Linearisation
from ..open_loop.multistart import PULLED, Optimiser
from .network import CostToGo
from .options import InitialStates
from .processes import results
from .valuation import Screen, Visits

_ACCURACY = 3e-3  # the relative accuracy of the optimiser's time grid
_VALUE_STEPS = 700  # training steps for the V that picks the worst states, which the law may keep


class Audit(NamedTuple):
    """A law's costs and the optimiser's: from the auditor's states, and then from the suspects.

    Attributes:
        optima: NaN where there was no search.
        verdict: on the auditor's states.
        visits: of their runs.
        screened, arrived: how many further initial states were run, and how many of them converged.
        estimate: the V that was fitted to those.
    """

    initial_states: Array
    costs: Array
    optima: Array
    verdict: Verdict
    visits: Visits
    screened: int
    arrived: int
    estimate: CostToGo | None

    @property
    def worst(self) -> tuple[float, int]:
        return worst_gap(self.costs, self.optima)


@dataclass(frozen=True)
class Auditor:
    """It judges by the `states`, and draws further ones from the `sampler`."""

    flow: OptimiserFlow
    model: Linearisation
    sampler: InitialStates
    states: Array

    @classmethod
    def of(cls, flow: OptimiserFlow, sampler: InitialStates) -> Auditor:
        """One that judges by the validation states."""
        states = sampler.validation
        return cls(flow.careful(), Linearisation(flow, states), sampler, states)

    def run(self, demand: Batched) -> Paths:
        """From the auditor's states, with care."""
        paths = follow(self.flow.private(), demand, self.states)
        problem = self.flow.problem
        if problem.stated_rate is not None and len(x := paths.visited()):
            confirm_rate(problem, x, problem.penalty.control(in_batches(demand, x)))
        return paths

    def audit(self, law: Batched, workers: int, rng: np.random.Generator) -> Audit:
        streams = rng.spawn(2)
        (costs, optima, visits), (suspects, their_costs, their_optima, screen) = results(
            workers,
            partial(self._from_states, law, streams[0]),
            partial(self._suspects, law, streams[1]),
        )
        return Audit(
            initial_states=np.vstack([self.states, suspects]),
            costs=np.append(costs, their_costs),
            optima=np.append(optima, their_optima),
            verdict=Verdict.of(costs, optima, self.sampler.effort.audited),
            visits=visits,
            screened=self.sampler.effort.screened,
            arrived=self.sampler.effort.screened - len(screen.unstabilised),
            estimate=screen.estimate,
        )

    def bounded_by_lqr(self, audit: Audit, lqr_costs: Array) -> Audit:
        """The audit, with LQR's cost as a bound on the optimum wherever LQR beats the law.

        Trajectories are optimised from only some of the auditor's states, but LQR is simulated
        from all. `lqr_costs` come from longer time steps, so a cost that serves as a bound is
        computed again with the auditor's own.
        """
        rows = np.flatnonzero(outdone(audit.costs[: len(self.states)], lqr_costs))
        if not len(rows):
            return audit
        bounds = follow(self.flow.private(), self.flow.lqr, self.states[rows]).cost
        optima = audit.optima.copy()
        optima[rows] = np.fmin(optima[rows], bounds)
        return audit._replace(optima=optima)

    def verdict(self, law: Batched, rng: np.random.Generator) -> Verdict:
        """That of an audit, without the further states."""
        return Verdict.of(*self._from_states(law, rng)[:2], self.sampler.effort.audited)

    def _from_states(self, law: Batched, rng: np.random.Generator) -> tuple[Array, Array, Visits]:
        paths, optima = self.run(law), np.full(len(self.states), np.nan)
        rows = np.isinf(paths.cost) | (np.arange(len(self.states)) < self.sampler.effort.audited)
        optima[rows] = self._optima(law, self.states[rows], self.flow.span(paths), rng)
        return paths.cost, optima, Visits.of(self.flow, paths)

    def _suspects(
        self, law: Batched, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, Screen]:
        effort, rough = self.sampler.effort, self.model.flow.private()
        paths = follow(rough, law, self.sampler.draw(rng, effort.screened))
        screen = Screen.of(rough, paths, rng, _VALUE_STEPS)
        suspects = paths.x[0, screen.suspects(effort.suspects)]
        costs = follow(self.flow.private(), law, suspects).cost if len(suspects) else np.zeros(0)
        return suspects, costs, self._optima(law, suspects, rough.span(paths), rng), screen

    def _optima(
        self, law: Batched, initial_states: Array, span: float, rng: np.random.Generator
    ) -> Array:
        model = self.model.on(self.model.flow.private())
        optimiser = Optimiser(
            model, rng, self.sampler.effort.guesses, law, (PULLED._replace(span=span),)
        )
        return optimiser.costs(initial_states, _ACCURACY)[0]


# What a law's costs and the optimiser's optima on the held-out initial states say of the law.


POOR = 0.10  # a law is poor if this fraction of the initial states has a gap above this
BAD = 0.25  # a worst gap that is warned of
GOAL = {0.5: 0.01, 0.9: 0.05}  # quantiles of the gap, up to which a law is "converged"


def worst_gap(costs: Array, optima: Array) -> tuple[float, int]:
    """The largest gap, which is -inf if none is known, and its row."""
    found = np.nan_to_num(gaps(costs, optima), nan=-np.inf, posinf=np.inf)
    found[outdone(optima, costs)] = -np.inf
    return float(found.max()), int(found.argmax())


@dataclass(frozen=True)
class Verdict:
    """Of the first, audited, initial states. One that nothing stabilises counts nowhere.

    Attributes:
        gaps: cost / optimum - 1, which is infinite for an unstabilised initial state.
        unknown: from how many the optimiser did clearly worse than the law, and so showed nothing.
        unstabilised: the number of states that the optimiser stabilises and the law does not.
        tried: the number of all initial states.
    """

    gaps: Array
    unknown: int
    unstabilised: int
    tried: int

    @classmethod
    def of(cls, costs: Array, optima: Array, audited: int) -> Verdict:
        found = gaps(costs, optima)[:audited]
        failed = outdone(optima, costs)[:audited]
        unstabilised = int((np.isinf(costs) & np.isfinite(optima)).sum())
        return cls(found[~np.isnan(found) & ~failed], int(failed.sum()), unstabilised, len(costs))

    @classmethod
    def of_all(cls, costs: Array, rough_optima: Array) -> Verdict:
        """For the solver's own use: where the law beats such an optimum, its gap counts as zero."""
        return cls.of(costs, np.minimum(costs, rough_optima), len(costs))

    @property
    def established(self) -> bool:
        return len(self.gaps) > self.unknown

    def quantile(self, level: float) -> float:
        return float(np.quantile(self.gaps, level, method="higher")) if self.established else np.nan

    @property
    def share_poor(self) -> float:
        return float((self.gaps > POOR).mean()) if len(self.gaps) else 0.0

    @property
    def poor(self) -> bool:
        return self.unstabilised > 0 or self.share_poor > POOR

    def within(self, goal: dict[float, float]) -> bool:
        """Whether every state is stabilised, and no quantile of the gaps exceeds its goal."""
        return not (self.unstabilised or any(self.quantile(q) > gap for q, gap in goal.items()))

    def outcome(self, size_is_free: bool) -> tuple[str, str]:
        """With its reason. A user who fixed the law's size has asked only that it not be poor."""
        faults = []
        if self.unstabilised:
            faults.append(
                f"fails from {self.unstabilised} of {self.tried} held-out states that can be "
                "stabilised"
            )
        if self.share_poor > POOR:
            faults.append(
                f"is over {POOR:.0%} above the optimum from {self.share_poor:.0%} of the audited "
                f"states (median gap {np.quantile(self.gaps, 0.5, method='higher'):.1%})"
            )
        elif size_is_free:
            faults += [
                f"is up to {self.quantile(q):.1%} above the optimum from the best {q:.0%} of the "
                f"audited states, where the goal is {gap:.1%}"
                for q, gap in GOAL.items()
                if self.quantile(q) > gap
            ]
        if faults:
            return "suboptimal", "the law " + ", and ".join(faults)
        if self.established:
            return "converged", ""
        why = "no audited trajectory reached the target at a positive cost"
        if self.unknown:
            count = self.unknown + len(self.gaps)
            why = f"the optimiser did worse than the law from {self.unknown} of {count} states"
        return "unverified", f"the optimality gap is not established: {why}"


def verdict_on(found: Assessment, count: int) -> Verdict:
    """By the audit's rules, with gaps from the first `count` states."""
    searched = np.nan if found.searched_costs is None else found.searched_costs
    rival = np.where(outdone(found.costs, found.lqr_costs), found.lqr_costs, np.inf)
    return Verdict.of(found.costs, np.minimum(searched, rival), count)


# The report of a finished trajectory law: its runs beside LQR's, its gaps, and its outcome.


# The share of unstabilised initial states past which only an audit can excuse a law.
_MOSTLY_FAILED = 0.5


def without_audit(report: Report, costs: Array) -> None:
    if np.isinf(costs).mean() <= _MOSTLY_FAILED:
        report.outcome = "converged"


def of_audit(report: Report, problem: Standard, audit: Audit, size_is_free: bool) -> None:
    verdict, details = audit.verdict, report.details
    report.outcome, report.message = verdict.outcome(size_is_free)
    report.median_gap = verdict.quantile(0.5)
    details["audited"] = len(verdict.gaps)
    details |= {"further_starts": audit.screened, "further_arrived": audit.arrived}
    if np.isnan(report.median_gap):
        return
    report.worst_gap, row = audit.worst
    details["gap_90"] = verdict.quantile(0.9)
    details["worst_start"] = x = problem.units.user_state(audit.initial_states[row])
    if report.worst_gap > BAD:
        fault = f"costs {report.worst_gap:.0%} more than the optimum"
        if np.isinf(report.worst_gap):
            fault = (
                f"fails, though another control reaches the target{_within(problem)}. It "
                f"stabilised {audit.arrived} of {audit.screened} further initial states"
            )
        where = "" if problem.reduced else f", x = {show(x)},"
        report.remark(
            f'from its worst initial state{where} the law {fault}; see details["worst_start"]'
        )


def of_runs(
    report: Report,
    flow: OptimiserFlow,
    held_out: Array,
    costs: Array,
    lqr_costs: Array,
    optima: Array | None = None,
) -> None:
    """`costs` and `optima` begin with those from the held-out initial states."""
    problem = flow.problem
    details = report.details
    costs = costs[: len(held_out)]
    for name, found in (("held_out", costs), ("lqr", lqr_costs)):
        details[f"{name}_cost"] = flow.mean_cost(found)
        details[f"{name}_stabilised"] = float(np.isfinite(found).mean())
    if (both := np.isfinite(costs + lqr_costs)).any():
        details["shared_cost"] = flow.mean_cost(costs[both])
        details["shared_lqr_cost"] = flow.mean_cost(lqr_costs[both])

    unstabilised = np.flatnonzero(np.isinf(costs))
    details["lost_states"] = problem.units.user_state(held_out[unstabilised])
    if not len(unstabilised):
        return
    advice = "tthjb.open_loop tells whether any control stabilises them"
    if optima is not None and (tried := np.count_nonzero(~np.isnan(optima[unstabilised]))):
        succeeded = np.isfinite(optima[unstabilised]).sum()
        advice = f"the optimiser tried {tried}, and stabilised {succeeded}"
    report.remark(
        f"{len(unstabilised)} of {len(costs)} held-out initial states are not brought to "
        f"{problem.target}{_within(problem)}. "
        f'They are in report.details["lost_states"]; {advice}'
    )


def _within(problem: Standard) -> str:
    return " within the state constraints" if problem.region else ""


_KINDS = {  # by what the solve kept, or else by its method
    "trajectory": "a smooth V, fitted along closed-loop trajectories",
    "schedule": "trajectory laws, blended between the values that they were solved for",
    "switching": "a neural-network policy, because a smooth law was too far from optimal",
    "exact Riccati solution": "LQR's V, which solves the HJB equation wherever it was tried",
}


def report_rows(report: Report, rows: dict[str, Any]) -> dict[str, Any]:
    """The table of a trajectory law or a schedule."""
    details, runs = report.details, {}
    if kind := _KINDS.get(details.get("kept", report.method)):
        rows["method"] = f"{report.method}: {kind}"
    rows.pop("residual of its equation", None)  # the gaps say more
    if "further_arrived" in details:
        runs["further states stabilised"] = (
            f"{details['further_arrived']} of {details['further_starts']}"
        )
    if "shared_cost" in details:
        ours, theirs = details["shared_cost"], details["shared_lqr_cost"]
        runs["mean cost where both stabilise"] = f"this law {ours:.4g}, LQR {theirs:.4g}"
    if runs:
        rows = inserted(rows, "held-out states stabilised", runs)
    if "value" in details and "value_error" in details:
        apart = "; fitted separately from the control" * (details["value"] == "fitted to runs")
        text = f"median error {details['value_error']:.1%} along trajectories{apart}"
        rows = inserted(rows, "method", {"law.value": text})
    if not np.isnan(report.median_gap):
        rows = inserted(rows, "near the optimum", _gap_rows(report))
        del rows["near the optimum"]
    return rows


def _gap_rows(report: Report) -> dict[str, str]:
    text, details = f"median {report.median_gap:.2%}, worst {report.worst_gap:.2%}", report.details
    if "audited" in details:
        text += f", against optimal controls from {details['audited']} initial states"
    if "checks" in details:
        text += ", at the worst of the values tried"
    rows = {"optimality gap": text}
    if "worst_start" in details:
        rows["worst initial state"] = show(details["worst_start"])
    return rows
