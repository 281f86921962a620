"""The report of a finished trajectory law: its runs beside LQR's, its gaps, and its outcome."""

from typing import Any

import numpy as np

from ...arguments.checks import show
from ...display import inserted
from ...law.report import Report
from ...standard.problem import Standard
from ...tensor.linalg import Array
from ..open_loop.flow import SearchFlow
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
    flow: SearchFlow,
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


_KINDS = {  # by what the solve kept, or else by its method
    "trajectory": "a smooth V, fitted along runs",
    "schedule": "trajectory laws, blended between the values that they were solved for",
    "switching": "a network that chooses among several controls, as a smooth law fell short",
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
        apart = "; fitted apart from the control" * (details["value"] == "fitted to runs")
        text = f"median error {details['value_error']:.1%} along runs{apart}"
        rows = inserted(rows, "method", {"law.value": text})
    if not np.isnan(report.median_gap):
        rows = inserted(rows, "near the optimum", _gap_rows(report))
        del rows["near the optimum"]
    return rows


def _gap_rows(report: Report) -> dict[str, str]:
    text, details = f"median {report.median_gap:.2%}, worst {report.worst_gap:.2%}", report.details
    if "audited" in details:
        text += f", against a search from {details['audited']} starts"
    if "checks" in details:
        text += ", at the worst of the values tried"
    rows = {"gap to the optimum": text}
    if "worst_start" in details:
        rows["worst start"] = show(details["worst_start"])
    return rows
