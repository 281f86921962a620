"""What a solver did."""

from dataclasses import dataclass, field
from math import isnan
from typing import Any

from ..display import Tabular


@dataclass(repr=False)
class Report(Tabular):
    """How a law was computed.

    Attributes:
        method: "galerkin", "trajectory" or "lqr".
        outcome: "converged", or why the solver stopped short: "max_iterations", "stalled",
            "diverged", "rank_cap", "memory_cap" or "interrupted". "suboptimal" is a trajectory
            law that failed its audit, and "unverified" a law whose reduced model failed its check.
        message: the outcome in words, with a remedy.
        iterations: the number of accepted steps.
        ranks: the TT ranks of the value function, from the first bond to the last.
        residual: the relative residual of the equation that the method solves.
        time: seconds of wall-clock time.
        history: one dict per step, the rejected ones too.
        abscissa: the largest real part among the closed loop's eigenvalues at the origin.
        stabilising: whether the origin is a stable equilibrium of the closed loop.
        median_gap, worst_gap: cost / optimum - 1 on held-out starts, from the audit of a trajectory
            law; NaN without one. A lost start that can be saved has an infinite gap.
        details: the settings that the method used, and what else it measured.
    """

    method: str
    outcome: str = "converged"
    message: str = ""
    iterations: int = 0
    ranks: tuple[int, ...] = ()
    residual: float = 0.0
    time: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)
    abscissa: float = float("nan")
    stabilising: bool = False
    details: dict[str, Any] = field(default_factory=dict)
    median_gap: float = float("nan")
    worst_gap: float = float("nan")

    @property
    def converged(self) -> bool:
        return self.outcome == "converged"

    @property
    def max_rank(self) -> int:
        return max(self.ranks, default=0)

    def remark(self, text: str) -> None:
        """Add a sentence to the message."""
        self.message = ". ".join(filter(None, [self.message, text]))

    def _rows(self) -> dict[str, Any]:
        verdict = "stabilised" if self.stabilising else "NOT stabilised"
        gaps = f"median {self.median_gap:.2%}, worst {self.worst_gap:.2%}"
        return {
            "method": self.method,
            "outcome": self.outcome + (f": {self.message}" if self.message else ""),
            **({"iterations": self.iterations, "max rank": self.max_rank} if self.ranks else {}),
            "residual": f"{self.residual:.2g}",
            "time": f"{self.time:.3g} s",
            "origin": f"{verdict} (largest real part {self.abscissa:+.3g})",
            **({} if isnan(self.median_gap) else {"gap to the optimum": gaps}),
            **{
                k.replace("_", " "): v
                for k, v in self.details.items()
                if isinstance(v, str | int | float)
            },
        }
