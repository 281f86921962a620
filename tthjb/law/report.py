"""What a solver did, and what is known of its law."""

from dataclasses import dataclass, field
from math import isnan
from typing import Any

import numpy as np

from .. import optional
from ..arguments.checks import show
from ..display import Tabular
from ..standard.problem import Spectrum

_METHODS = {
    "lqr": "the linear-quadratic regulator at the target",
    "galerkin": "a polynomial V on the whole box",
}
_SETTINGS = ("n", "tol", "scheme", "first_guess", "coordinates", "total_degree", "seed")


@dataclass(repr=False)
class Report(Tabular):
    """How a law was computed. Each verdict is "not established" until a check has run to its end.

    Attributes:
        method: "galerkin", "trajectory", "lqr" or "schedule".
        outcome: "converged", or why the solver stopped short: "max_iterations", "time_limit",
            "stalled", "diverged", "rank_cap", "memory_cap" or "interrupted". "stabilised" is a law
            from `stabilise=True` that passed its check, although its V does not solve the Galerkin
            equations. "suboptimal" is a trajectory law or a schedule that missed its goal.
            "unverified" is a law whose check failed, or could not be made.
        message: the outcome in words, with a remedy.
        iterations: the number of accepted steps.
        ranks: the TT ranks of the value function, from the first bond to the last.
        residual: the relative residual of the equation that the method solves. For the Galerkin
            method that is the projected equation, and `hjb_residual` says more about the accuracy.
        time: seconds of wall-clock time.
        history: one dict per step, the rejected ones too.
        abscissa: the largest real part among the closed loop's eigenvalues at the equilibrium.
        stabilising: whether the equilibrium is a stable one of the closed loop: True, False, or
            None if that is not established. `details["stability"]` gives the evidence.
        median_gap, worst_gap: cost / optimum - 1, from the audit of a trajectory law; NaN if not
            established. A lost start that can be saved has an infinite gap. The worst is that
            from `details["worst_start"]`.
        details: the settings that the method used, and what else it measured.
    """

    method: str
    outcome: str = "unverified"
    message: str = ""
    iterations: int = 0
    ranks: tuple[int, ...] = ()
    residual: float = float("nan")
    time: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)
    abscissa: float = float("nan")
    stabilising: bool | None = None
    details: dict[str, Any] = field(default_factory=dict)
    median_gap: float = float("nan")
    worst_gap: float = float("nan")

    @property
    def converged(self) -> bool:
        return self.outcome == "converged"

    @property
    def average_cost(self) -> float:
        """Per unit time, with noise but neither a horizon nor a discount; and otherwise NaN."""
        return float(self.details.get("average_cost", "nan"))

    @property
    def hjb_residual(self) -> float:
        """The residual of the HJB equation itself for a Galerkin V, and otherwise NaN.

        It is the RMS over random states of the box, relative to that of the running cost.
        """
        return float(self.details.get("hjb_residual", "nan"))

    @property
    def max_rank(self) -> int:
        return max(self.ranks, default=0)

    def remark(self, text: str) -> None:
        """Add a sentence to the message."""
        self.message = ". ".join(filter(None, [self.message, text]))

    def _rows(self) -> dict[str, Any]:
        rows = {"outcome": self.outcome + (f": {self.message}" if self.message else "")}
        rows["stable at the target"] = self.details.get("stability") or self._stability()
        rows["near the optimum"] = "not established: tthjb.assess compares it with a search"
        rows |= self._beside_lqr() | self._blend() | self._making()
        for revised in optional.report_rows([self.method, *self.details]):
            rows = revised(self, rows)
        return rows

    def _stability(self) -> str:
        """For a report that does not hold its evidence in words."""
        if self.stabilising is None:
            return "not established"
        if self.stabilising or self.abscissa >= 0:
            return str(Spectrum(np.array([self.abscissa])))
        return "NO: the closed loop rests away from the target, or has a kink there"

    def _beside_lqr(self) -> dict[str, str]:
        details, rows = self.details, {}
        if "held_out_stabilised" in details:
            ours, theirs = details["held_out_stabilised"], details["lqr_stabilised"]
            count = f", of {details['held_out_states']}" if "held_out_states" in details else ""
            rows["held-out states stabilised"] = f"this law {ours:.0%}, LQR {theirs:.0%}{count}"
        if "cost_over_lqr" in details:
            rows["mean cost over LQR's"] = f"{details['cost_over_lqr']:.4g}, where both stabilise"
        return rows

    def _blend(self) -> dict[str, str]:
        """What `stabilise=True` has chosen."""
        details, rows = self.details, {}
        if "equations_converged" in details:
            verdict = "converged" if details["equations_converged"] else "did not converge"
            rows["Galerkin equations"] = verdict
        if "radius" in details:
            rows["iterate"] = f"that of step {details['chosen_step']}, by its closed-loop cost"
            rows["LQR region"] = f"radius {details['radius']:.3g}, in half-widths of the box"
            rows["control"] = (
                "a blend of LQR's and the iterate's, which law.gradient generates only where LQR "
                "acts alone"
            )
        return rows

    def _making(self) -> dict[str, str]:
        details = self.details
        kind = _METHODS.get(self.method)
        if details.get("kept") == "lqr":
            kind = "LQR, as no other law did better"
        if "radius" in details:
            kind = "LQR near the equilibrium, and a polynomial V away from it"
        rows = {"method": f"{self.method}: {kind}" if kind else self.method}
        if self.history:
            rows["steps"] = f"{len(self.history)}, of which {self.iterations} were accepted"
        if self.ranks and "kept" not in details:
            rows["largest TT rank"] = str(self.max_rank)
        if "order" in details:
            rows["order of the states"] = f"{show(np.array(details['order']))}, for lower ranks"
        if "hjb_residual" in details:
            rows["relative residuals"] = (
                f"{self.residual:.2g} in the Galerkin equations, {self.hjb_residual:.2g} in the "
                "HJB equation at points of the box"
            )
        elif not isnan(self.residual):
            rows["residual of its equation"] = f"{self.residual:.2g}, relative"
        rows["time"] = f"{self.time:.3g} s"
        if settings := [f"{name} = {details[name]}" for name in _SETTINGS if name in details]:
            rows["settings"] = ", ".join(settings)
        return rows
