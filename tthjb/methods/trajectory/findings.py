"""The report of a finished trajectory law: its runs beside LQR's, its gaps, and its outcome."""

import numpy as np

from ...arguments.checks import show
from ...law.forms import Value
from ...law.report import Report
from ...rollout.gaps import outdone
from ...tensor.linalg import Array
from . import worst
from .audit import Auditor
from .starts import Starts
from .steering import Steering

_MOSTLY_LOST = 0.5  # the share of lost starts past which only an audit can excuse a law


class Findings:
    """Writes into the `report`, whose outcome stays "unverified" unless a check changes it."""

    def __init__(self, auditor: Auditor, law: Steering, report: Report) -> None:
        self.auditor, self.law, self.report = auditor, law, report
        self.problem, self.costs = auditor.flow.problem, auditor.run(law).cost
        self.optima = np.full(len(self.costs), np.nan)
        details, mean = report.details, auditor.flow.mean_cost
        both = np.isfinite(self.costs + auditor.lqr_costs)
        for name, costs in (("held_out", self.costs), ("lqr", auditor.lqr_costs)):
            details[f"{name}_cost"] = mean(costs)
            details[f"{name}_stabilised"] = float(np.isfinite(costs).mean())
        if both.any():
            details["shared_cost"] = mean(self.costs[both])
            details["shared_lqr_cost"] = mean(auditor.lqr_costs[both])

    def without_audit(self) -> None:
        if np.isinf(self.costs).mean() <= _MOSTLY_LOST:
            self.report.outcome = "converged"

    def audit(
        self, known: Array, rng: np.random.Generator, thorough: bool, size_is_free: bool
    ) -> None:
        """Searches that began from an earlier, worse law are made again."""
        if len(known):
            known = np.where(outdone(known, self.costs), np.nan, known)
        self.optima, verdict = self.auditor.audit(self.law, self.costs, known, rng, thorough)
        report = self.report
        report.outcome, report.message = verdict.outcome(size_is_free)
        report.median_gap, report.details["audited"] = verdict.quantile(0.5), len(verdict.gaps)

    def name_the_worst(self, value: Value | None, starts: Starts, rng: np.random.Generator) -> None:
        """Given the law's V, also among further starts."""
        report = self.report
        if np.isnan(report.median_gap):
            return
        found = [worst.among(self.auditor.starts, self.costs, self.optima)]
        if value is not None:
            found += worst.screened(self.auditor, self.law, value, starts, rng)
        report.worst_gap, z = max(found, key=lambda candidate: candidate.gap)
        report.details["worst_start"] = x = self.problem.units.user_state(z)
        if report.worst_gap > worst.BAD:
            fault = f"costs {report.worst_gap:.0%} more than the optimum"
            if np.isinf(report.worst_gap):
                fault = "fails, though another control reaches the target"
            where = "" if self.problem.reduced else f", x = {show(x)},"
            report.remark(
                f'from its worst start{where} the law {fault}; see details["worst_start"]'
            )

    def name_the_lost(self) -> None:
        lost, optima = np.isinf(self.costs), self.optima
        self.report.details["lost_states"] = self.problem.units.user_state(
            self.auditor.starts[lost]
        )
        if not lost.any():
            return
        advice = "tthjb.open_loop tells whether any control saves them"
        if tried := int((lost & ~np.isnan(optima)).sum()):
            advice = f"the search tried {tried}, and saved {np.isfinite(optima[lost]).sum()}"
        self.report.remark(
            f"{lost.sum()} of {len(lost)} held-out initial states are not brought to "
            f'{self.problem.target}. They are in report.details["lost_states"]; {advice}'
        )
