"""What is kept of a law and of a run."""

from typing import Any

import numpy as np

from ...core.law import Law
from ...feedback.run import Run

Data = dict[str, Any]


def summary(law: Law) -> Data:
    report = law.report
    if not report.converged:
        raise RuntimeError(f"the solve ended as {report.outcome}: {report.message}")
    return {
        "iterations": report.iterations,
        "rank": report.max_rank,
        "ranks": report.ranks,
        "residual": report.residual,
        "abscissa": report.abscissa,
        "seconds": report.time,
        "scheme_used": report.details.get("scheme"),
        "provenance": report.details["provenance"],
    }


def trace(run: Run) -> Data:
    """At most about 300 points of a run."""
    kept = slice(None, None, 1 + len(run.t) // 300)
    return {
        "t": run.t[kept],
        "u": run.u[kept],
        "running_cost": run.running_cost[kept],
        "cost": run.cost,
        "accrued": run.accrued,
        "outcome": run.outcome,
        "left_box": run.left_box,
        "final": np.abs(run.x[-1]).max(),
        "peak_control": np.abs(run.u).max(),
    }
