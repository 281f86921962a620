"""What an experiment keeps of a law and of a run, and how far that may move when it is repeated."""

import numpy as np

from ...law.law import Law
from ...simulation.run import Run
from ...storage.archive import Content
from ..case import Tolerance

# docs/paper/reproducing.md sets these beside the differences that seeds make.
SAME = Tolerance()  # an outcome or a count that rounding cannot move
DETERMINISTIC = Tolerance(1e-4)  # no random choice enters, but an integrator's steps may differ
GALERKIN_COST = Tolerance(0.005)  # for the cost of a run under a Galerkin law
GALERKIN_VALUE = Tolerance(0.01)  # for a Galerkin V at one state
TRAJECTORY_COST = Tolerance(0.02)  # for the cost of a run under a trajectory law
OPTIMUM = Tolerance(0.005)  # for the cost of an optimised open-loop control
MEDIAN_GAP = Tolerance(absolute=0.01)
SHARE_STABILISED = Tolerance(absolute=0.05)
EFFORT = Tolerance(0.25, 2)  # a rank, or a number of steps


def require_finished(law: Law) -> None:
    """A law that missed its audit's goal is measured all the same, and its gaps are reported."""
    if law.report.outcome not in ("converged", "stabilised", "suboptimal"):
        raise RuntimeError(f"the solve ended as {law.report.outcome}: {law.report.message}")


def summary(law: Law) -> Content:
    require_finished(law)
    report = law.report
    return {
        "iterations": report.iterations,
        "rank": report.max_rank,
        "ranks": report.ranks,
        "residual": report.residual,
        "abscissa": report.abscissa,
        "seconds": report.time,
        "scheme_used": report.scheme,
        "provenance": report.provenance,
    }


def trace(run: Run) -> Content:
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
