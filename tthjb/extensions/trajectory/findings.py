"""The report of a finished trajectory law: its runs beside LQR's, its gaps, and its outcome."""

import numpy as np

from ...arguments.checks import show
from ...law.report import Report
from ...simulation.flow import Flow
from ...standard.problem import Standard
from ...tensor.linalg import Array
from .audit import Audit
from .verdict import BAD

_MOSTLY_LOST = 0.5  # the share of lost starts past which only an audit can excuse a law


def without_audit(report: Report, costs: Array) -> None:
    if np.isinf(costs).mean() <= _MOSTLY_LOST:
        report.outcome = "converged"


def of_audit(report: Report, problem: Standard, audit: Audit, size_is_free: bool) -> None:
    verdict, details = audit.verdict, report.details
    report.outcome, report.message = verdict.outcome(size_is_free)
    report.median_gap, details["audited"] = verdict.quantile(0.5), len(verdict.gaps)
    details |= {"further_starts": audit.screened, "further_arrived": audit.arrived}
    if np.isnan(report.median_gap):
        return
    (report.worst_gap, row), details["gap_90"] = audit.worst, verdict.quantile(0.9)
    details["worst_start"] = x = problem.units.user_state(audit.starts[row])
    if report.worst_gap > BAD:
        fault = f"costs {report.worst_gap:.0%} more than the optimum"
        if np.isinf(report.worst_gap):
            fault = (
                f"fails, though another control reaches the target{_within(problem)}. It "
                f"stabilised {audit.arrived} of {audit.screened} further starts"
            )
        where = "" if problem.reduced else f", x = {show(x)},"
        report.remark(f'from its worst start{where} the law {fault}; see details["worst_start"]')


def of_runs(
    report: Report,
    flow: Flow,
    held_out: Array,
    costs: Array,
    lqr_costs: Array,
    optima: Array | None = None,
) -> None:
    """`costs` and `optima` begin with those from the held-out starts."""
    problem, details, costs = flow.problem, report.details, costs[: len(held_out)]
    for name, found in (("held_out", costs), ("lqr", lqr_costs)):
        details[f"{name}_cost"] = flow.mean_cost(found)
        details[f"{name}_stabilised"] = float(np.isfinite(found).mean())
    if (both := np.isfinite(costs + lqr_costs)).any():
        details["shared_cost"] = flow.mean_cost(costs[both])
        details["shared_lqr_cost"] = flow.mean_cost(lqr_costs[both])

    lost = np.flatnonzero(np.isinf(costs))
    details["lost_states"] = problem.units.user_state(held_out[lost])
    if not len(lost):
        return
    advice = "tthjb.open_loop tells whether any control stabilises them"
    if optima is not None and (tried := np.count_nonzero(~np.isnan(optima[lost]))):
        advice = f"the search tried {tried}, and stabilised {np.isfinite(optima[lost]).sum()}"
    report.remark(
        f"{len(lost)} of {len(costs)} held-out initial states are not brought to {problem.target}"
        f'{_within(problem)}. They are in report.details["lost_states"]; {advice}'
    )


def _within(problem: Standard) -> str:
    return " within the limits" if problem.region else ""
