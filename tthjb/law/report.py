"""What a solver did, and what is known of its law."""

from dataclasses import dataclass, field
from math import isnan
from typing import Any

import numpy as np

from .. import optional
from ..arguments.checks import show
from ..display import Tabular
from ..standard.problem import Spectrum

# What made a law, by `details["kept"]` or else by its method.
_STAGES = {
    "galerkin": "the Galerkin iteration, which gives a polynomial V on the whole box",
    "lqr": "LQR, the linear-quadratic regulator at the target",
    "exact Riccati solution": "LQR's V, which solves the HJB equation wherever it was tried",
    "trajectory": "a tensor train, fitted along closed-loop trajectories",
    "switching": "a neural network, trained on optimal trajectories",
    "schedule": "trajectory laws, blended between the values that they were solved for",
}
_BLEND = "a blend of LQR and a Galerkin iterate, in which LQR acts near the equilibrium"
_SETTINGS = ("n", "tol", "scheme", "first_guess", "coordinates", "total_degree", "seed")


@dataclass(repr=False)
class Report(Tabular):
    """What a solver did, and what is known about its law. Print it to get a readable table.

    A verdict is "not established" until the check behind it has run to its end.

    Attributes:
        method: "galerkin", "trajectory", "lqr" or "schedule". For the plain call of `solve`, it is
            the method of the stage that made the law.
        outcome: "converged" if the law met its goal. "suboptimal" if it is too far from the
            optimum. "stabilised" if it passed its simulations, but was not compared with optimal
            controls and does not come from a solution of the Galerkin equations. "unverified" if a
            check failed or could not be made. Otherwise it is the reason for stopping early:
            "max_iterations", "time_limit", "stalled", "diverged", "rank_cap", "memory_cap" or
            "interrupted". The manual's page "Read a report" defines each.
        message: An explanation of the outcome, with a remedy.
        iterations: The number of accepted steps.
        ranks: The TT ranks of the value function.
        residual: The relative residual of the equation that the method solves. For the Galerkin
            method that is the projected equation, so see `hjb_residual` too.
        time: The wall-clock time in seconds.
        history: One dict for each step, including the rejected ones.
        abscissa: The largest real part of the closed loop's eigenvalues at the equilibrium.
        stabilising: Whether the equilibrium of the closed loop is stable, or None if that is not
            established. `details["stability"]` gives the evidence.
        details: The settings that the method used, and what else it measured.
        median_gap: The median optimality gap `J/J* - 1`, where J is the law's cost and `J*` the
            lowest cost that was found. It is NaN if it is not established.
        worst_gap: The largest such gap, which belongs to the initial state
            `details["worst_start"]`. It is infinite if the law fails from a state that another
            control stabilises.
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
        """Whether the outcome is "converged"."""
        return self.outcome == "converged"

    @property
    def stage(self) -> str:
        """What made the law, in words."""
        if "radius" in self.details:
            return _BLEND
        return _STAGES.get(self.details.get("kept", self.method), self.method)

    @property
    def average_cost(self) -> float:
        """The cost per unit time, for noise with no horizon and no discount; otherwise NaN."""
        return float(self.details.get("average_cost", "nan"))

    @property
    def hjb_residual(self) -> float:
        """The residual of the HJB equation itself for a Galerkin V, and otherwise NaN.

        It is the RMS over random states of the box, relative to that of the running cost.
        """
        return float(self.details.get("hjb_residual", "nan"))

    @property
    def max_rank(self) -> int:
        """The largest TT rank."""
        return max(self.ranks, default=0)

    def remark(self, text: str) -> None:
        """Add a sentence to the message."""
        self.message = ". ".join(filter(None, [self.message, text]))

    def _rows(self) -> dict[str, Any]:
        rows = {"outcome": self.outcome + (f": {self.message}" if self.message else "")}
        rows["stable at the target"] = self.details.get("stability") or self._stability()
        rows |= self._gaps() | self._beside_lqr() | self._blend() | self._making()
        for revised in optional.report_rows(self.details):
            rows = revised(self, rows)
        return rows

    def _stability(self) -> str:
        """For a report that does not hold its evidence in words."""
        if self.stabilising is None:
            return "not established"
        if self.stabilising or self.abscissa >= 0:
            return str(Spectrum(np.array([self.abscissa])))
        return "NO: the closed loop rests away from the target, or has a kink there"

    def _gaps(self) -> dict[str, str]:
        if isnan(self.median_gap):
            advice = "tthjb.assess compares it with optimal controls"
            return {"near the optimum": f"not established: {advice}"}
        text, details = f"median {self.median_gap:.2%}, worst {self.worst_gap:.2%}", self.details
        if "audited" in details:
            text += f", against optimal controls from {details['audited']} initial states"
        if "checks" in details:
            text += ", at the worst of the values tried"
        rows = {"optimality gap": text}
        if "worst_start" in details:
            rows["worst initial state"] = show(details["worst_start"])
        return rows

    def _beside_lqr(self) -> dict[str, str]:
        details, rows = self.details, {}
        if "held_out_stabilised" in details:
            ours = f"this law {details['held_out_stabilised']:.0%}"
            theirs = f", LQR {details['lqr_stabilised']:.0%}" if "lqr_stabilised" in details else ""
            count = f", of {details['held_out_states']}" if "held_out_states" in details else ""
            states = details.get("checked_on", "held-out")
            rows[f"{states} states stabilised"] = ours + theirs + count
        if "further_arrived" in details:
            count = f"{details['further_arrived']} of {details['further_starts']}"
            rows["further states stabilised"] = count
        if details.get("unreachable"):
            rows["no stabilising control found"] = f"from {details['unreachable']} states"
        if "cost_over_lqr" in details:
            rows["mean cost over LQR's"] = f"{details['cost_over_lqr']:.4g}, where both stabilise"
        return rows

    def _blend(self) -> dict[str, str]:
        """What was chosen for a blend of LQR and a Galerkin iterate."""
        details, rows = self.details, {}
        if "equations_converged" in details:
            verdict = "converged" if details["equations_converged"] else "did not converge"
            rows["Galerkin equations"] = verdict
        if "chosen_step" in details:
            rows["iterate"] = f"that of step {details['chosen_step']}, by its closed-loop cost"
        if "radius" in details:
            rows["LQR region"] = f"radius {details['radius']:.3g}, in half-widths of the box"
            rows["control"] = (
                "a blend of LQR's and the iterate's, which law.gradient generates only where LQR "
                "acts alone"
            )
        return rows

    def _making(self) -> dict[str, str]:
        details = self.details
        rows = {"method": f"{self.method}: {self.stage}"}
        if "value" in details and "value_error" in details:
            rows["law.value"] = f"median error {details['value_error']:.1%} along trajectories"
            if details["value"] == "fitted to runs":
                rows["law.value"] += "; fitted separately from the control"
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
        elif not isnan(self.residual) and self.method != "trajectory":  # whose gaps say more
            rows["residual of its equation"] = f"{self.residual:.2g}, relative"
        rows["time"] = f"{self.time:.3g} s"
        if settings := [f"{name} = {details[name]}" for name in _SETTINGS if name in details]:
            rows["settings"] = ", ".join(settings)
        return rows
