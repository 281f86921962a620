"""What a law's costs and the search's optima on the held-out starts say of the law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...rollout.gaps import gaps, outdone
from ...tensor.linalg import Array

POOR = 0.10  # a gap that is warned of, and the share of the starts that may have one
_GOAL = {0.5: 0.015, 0.9: 0.06}  # quantiles of the gap, up to which a law is "converged"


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

    def short_of(self, share: float = 1.0) -> bool:
        """Whether a start is lost, or the gaps are known to exceed this share of the goal."""
        return self.lost > 0 or any(self.quantile(q) > share * gap for q, gap in _GOAL.items())

    def outcome(self, size_is_free: bool) -> tuple[str, str]:
        """With its reason. A user who fixed the law's size has asked only that it not be poor."""
        faults = []
        if self.lost:
            faults.append(f"loses {self.lost} of {self.starts} held-out starts that can be saved")
        if self.share_poor > POOR:
            faults.append(
                f"is over {POOR:.0%} above the optimum from {self.share_poor:.0%} of the audited "
                f"starts (median gap {np.quantile(self.gaps, 0.5, method='higher'):.1%})"
            )
        elif size_is_free:
            faults += [
                f"is up to {self.quantile(q):.1%} above the optimum from the best {q:.0%} of the "
                f"audited starts, where the goal is {gap:.1%}"
                for q, gap in _GOAL.items()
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
