"""What a law's costs and the search's optima on the held-out starts say of the law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...tensor.linalg import Array
from ..open_loop.assessment import Assessment
from ..open_loop.gaps import gaps, outdone

POOR = 0.10  # a gap that is warned of, and the share of the starts that may have one
BAD = 0.25  # a worst gap that is warned of
GOAL = {0.5: 0.01, 0.9: 0.05}  # quantiles of the gap, up to which a law is "converged"


def worst(costs: Array, optima: Array) -> tuple[float, int]:
    """The largest gap, which is -inf if none is known, and its row."""
    found = np.nan_to_num(gaps(costs, optima), nan=-np.inf, posinf=np.inf)
    found[outdone(optima, costs)] = -np.inf
    return float(found.max()), int(found.argmax())


@dataclass(frozen=True)
class Verdict:
    """Of the first, audited, starts. One that nothing saves counts nowhere.

    Attributes:
        gaps: cost / optimum - 1, which is infinite for a lost start.
        unknown: from how many the search did clearly worse than the law, and so showed nothing.
        lost: how many of all the `starts` the law loses and the search saves.
    """

    gaps: Array
    unknown: int
    lost: int
    starts: int

    @classmethod
    def of(cls, costs: Array, optima: Array, audited: int) -> Verdict:
        found, failed = gaps(costs, optima)[:audited], outdone(optima, costs)[:audited]
        lost = int((np.isinf(costs) & np.isfinite(optima)).sum())
        return cls(found[~np.isnan(found) & ~failed], int(failed.sum()), lost, len(costs))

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
        return self.lost > 0 or self.share_poor > POOR

    def within(self, goal: dict[float, float]) -> bool:
        """Whether no start is lost, and no quantile of the gaps is known to exceed its goal."""
        return not (self.lost or any(self.quantile(q) > gap for q, gap in goal.items()))

    def outcome(self, size_is_free: bool) -> tuple[str, str]:
        """With its reason. A user who fixed the law's size has asked only that it not be poor."""
        faults = []
        if self.lost:
            faults.append(
                f"fails from {self.lost} of {self.starts} held-out starts that can be stabilised"
            )
        if self.share_poor > POOR:
            faults.append(
                f"is over {POOR:.0%} above the optimum from {self.share_poor:.0%} of the audited "
                f"starts (median gap {np.quantile(self.gaps, 0.5, method='higher'):.1%})"
            )
        elif size_is_free:
            faults += [
                f"is up to {self.quantile(q):.1%} above the optimum from the best {q:.0%} of the "
                f"audited starts, where the goal is {gap:.1%}"
                for q, gap in GOAL.items()
                if self.quantile(q) > gap
            ]
        if faults:
            return "suboptimal", "the law " + ", and ".join(faults)
        if self.established:
            return "converged", ""
        why = "no audited start reached the target at a positive cost"
        if self.unknown:
            count = self.unknown + len(self.gaps)
            why = f"the search did worse than the law from {self.unknown} of {count} starts"
        return "unverified", f"the gap to the optimum is not established: {why}"


def verdict_on(found: Assessment, count: int) -> Verdict:
    """By the audit's rules, with gaps from the first `count` states."""
    searched = np.nan if found.searched_costs is None else found.searched_costs
    rival = np.where(outdone(found.costs, found.lqr_costs), found.lqr_costs, np.inf)
    return Verdict.of(found.costs, np.minimum(searched, rival), count)
