"""From the evidence on a law to its outcome, as docs/how-to/report.md defines it."""

from dataclasses import dataclass

import numpy as np

from ..driver import Stop
from ..law.report import Report
from ..standard.problem import Standard
from .comparison import Comparison, Goal

GOAL = Goal(median=0.01, nine_tenths=0.05)  # up to which a law is "converged"
FIXED_SIZE = Goal(median=0.1, nine_tenths=0.1)  # the same if the user fixed a tensor train's size
GOOD_ENOUGH = Goal(median=0.008, nine_tenths=0.02)  # at which the plain call tries no further stage
AMBITION = Goal(median=0.004, nine_tenths=0.01)  # the same for the trajectory method


@dataclass(frozen=True)
class Evidence:
    """What is known of a law.

    Attributes:
        runs: its costs beside LQR's and any optima, unless there was no time for them.
        goal: for its optimality gaps, or None if it was only simulated.
        stop: why the solve or the check ended early, if it did.
        complete: whether the check ran to its end.
        solved: whether the law comes from the solution of its method's equations.
    """

    runs: Comparison | None
    goal: Goal | None
    stop: Stop | None = None
    complete: bool = True
    solved: bool = False


def outcome(evidence: Evidence) -> tuple[str, str]:
    """The outcome, and what is to be warned of. That is nothing if the law meets its goal."""
    runs, goal, stop = evidence.runs, evidence.goal, evidence.stop
    if runs is None:
        return stop or ("unverified", "the law was not simulated")
    if goal and evidence.complete and runs.meets(goal):
        return "converged", ""
    faults = _gap_faults(runs, goal) if goal else _simulation_faults(runs)
    if runs.worse_than_lqr:
        faults.append(f"does worse than LQR, at {runs.cost_over_lqr:.3g} times its mean cost")
    message = "the law " + ", and ".join(faults) if faults else ""
    if stop:
        return stop.outcome, ". ".join(filter(None, [stop.message, message]))
    if goal and faults:
        return "suboptimal", message
    if goal:
        return "unverified", f"the optimality gap is not established: {_why_no_gap(runs)}"
    if evidence.solved and np.isfinite(runs.costs).mean() > 0.5 and not runs.worse_than_lqr:
        return "converged", message
    return "unverified" if faults else "stabilised", message


def _gap_faults(runs: Comparison, goal: Goal) -> list[str]:
    faults = []
    if failures := np.count_nonzero(runs.avoidable_failures):
        faults.append(
            f"fails from {failures} of the tested states that another control stabilises, such as "
            'report.details["worst_start"]'
        )
    if np.inf > (median := runs.quantile(0.5)) > goal.median:
        faults.append(f"has a median optimality gap of {median:.1%} (goal {goal.median:.1%})")
    if np.inf > (most := runs.quantile(0.9)) > goal.nine_tenths:
        faults.append(
            f"has an optimality gap of {most:.1%} or more from a tenth of the tested states "
            f"(goal {goal.nine_tenths:.1%})"
        )
    return faults


def _simulation_faults(runs: Comparison) -> list[str]:
    if not (failures := np.isinf(runs.costs).sum()):
        return []
    return [
        f"fails to stabilise {failures} of {len(runs.costs)} held-out states, which are in "
        'report.details["lost_states"]'
    ]


def _why_no_gap(runs: Comparison) -> str:
    if failures := np.count_nonzero(runs.search_failed[: runs.sampled]):
        return f"the optimiser did worse than the law from {failures} of {runs.sampled} states"
    return (
        "no optimal control reached the target at a positive cost. The law stabilises "
        f"{np.isfinite(runs.costs).sum()} of the {len(runs.costs)} tested states"
    )


def conclude(report: Report, evidence: Evidence, problem: Standard) -> None:
    """Enter the outcome and the figures behind it in the report."""
    report.outcome, report.message = outcome(evidence)
    if (runs := evidence.runs) is None:
        return
    _enter_simulations(report, runs, problem)
    if evidence.goal is None:
        return
    report.median_gap, report.worst_gap = runs.quantile(0.5), runs.worst_gap
    report.audited = len(runs.gaps)
    report.unreachable = int(np.sum(np.isinf(runs.optima) & np.isnan(runs.all_gaps)))
    if runs.established:
        report.gap_90 = runs.quantile(0.9)
    if len(runs.gaps) or runs.avoidable_failures.any():
        report.worst_start = problem.units.user_state(runs.worst_state)


def _enter_simulations(report: Report, runs: Comparison, problem: Standard) -> None:
    """Of the states that were drawn at random, which are those that LQR was simulated from."""
    with_lqr = ~np.isnan(runs.lqr_costs)
    costs = runs.costs[with_lqr] if with_lqr.any() else runs.costs
    report.held_out_states = len(costs)
    report.lost_states = problem.units.user_state(runs.states[np.isinf(runs.costs)])
    report.held_out_stabilised = float(np.isfinite(costs).mean())
    report.held_out_cost = problem.mean_cost(costs)
    if with_lqr.any():
        report.lqr_stabilised = float(np.isfinite(runs.lqr_costs[with_lqr]).mean())
        report.lqr_cost = problem.mean_cost(runs.lqr_costs[with_lqr])
    if not np.isnan(runs.cost_over_lqr):
        report.cost_over_lqr = runs.cost_over_lqr
