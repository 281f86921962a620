"""What a solver did, and what is known of its law."""

from dataclasses import KW_ONLY, dataclass, field, fields
from math import isnan
from typing import Literal, Self

import numpy as np

from ..arguments.checks import show
from ..arguments.labels import Orders
from ..display import Tabular
from ..standard.spectrum import Spectrum
from ..storage.archive import Content
from ..tensor.linalg import Array

# What made a law, by `kept` or else by its method.
_STAGES = {
    "galerkin": "the Galerkin iteration, which gives a polynomial V on the whole box",
    "lqr": "LQR, the linear-quadratic regulator at the target",
    "exact Riccati solution": "LQR's V, which solves the HJB equation wherever it was tried",
    "trajectory": "a tensor train, fitted along closed-loop trajectories",
    "switching": "a neural network, trained on optimal trajectories",
    "schedule": "trajectory laws, blended between the values that they were solved for",
}
Rows = dict[str, str]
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
        median_gap: The median optimality gap `J/J* - 1`, where J is the law's cost and `J*` the
            lowest cost that was found. It is NaN if it is not established.
        worst_gap: The largest such gap, which belongs to the initial state
            `details["worst_start"]`. It is infinite if the law fails from a state that another
            control stabilises.
        hjb_residual: The residual of the HJB equation itself for a Galerkin V, and otherwise NaN.
            It is the RMS over random states of the box, relative to that of the running cost.
        average_cost: The cost per unit time, for noise with no horizon and no discount. It is
            otherwise NaN.
    """

    method: str
    outcome: str = "unverified"
    message: str = ""
    iterations: int = 0
    ranks: tuple[int, ...] = ()
    residual: float = float("nan")
    time: float = 0.0
    history: list[Content] = field(default_factory=list)
    abscissa: float = float("nan")
    stabilising: bool | None = None
    median_gap: float = float("nan")
    worst_gap: float = float("nan")

    # The rest is what `details` shows. A field is None where it does not apply.
    _: KW_ONLY
    n: int | None = None
    tol: float | None = None
    seed: int | None = None
    scheme: str | None = None
    first_guess: str | None = None
    order: list[int] | None = None  # of the states in the tensor train
    coordinates: int | None = None
    total_degree: int | None = None
    kept: Literal["lqr", "exact Riccati solution", "switching"] | None = None
    hjb_residual: float = float("nan")
    stability: str | None = None  # the evidence, in words
    value: Literal["steers", "fitted to runs"] | None = None  # whether V gives the control
    value_error: float | None = None

    # The check of a law.
    checked_on: Literal["validation"] | None = None
    held_out_states: int | None = None
    held_out_stabilised: float | None = None
    held_out_cost: float | None = None
    lqr_stabilised: float | None = None
    lqr_cost: float | None = None
    cost_over_lqr: float | None = None
    lost_states: Array | None = None
    further_starts: int | None = None
    further_arrived: int | None = None
    audited: int | None = None  # the number of states with a gap
    unreachable: int | None = None
    gap_90: float | None = None
    worst_start: Array | None = None

    # A blend with LQR.
    radius: float | None = None
    chosen_step: int | None = None
    equations_converged: bool | None = None

    # Noise or a horizon.
    setting: str | None = None  # which of them, in words
    average_cost: float = float("nan")
    value_error_bar: float | None = None
    checked_starts: int | None = None
    checked_runs: int | None = None
    left_box: int | None = None
    check_time: float | None = None

    # A reduced model.
    reduced_order: int | None = None
    reduction_error: float | None = None
    interpolation_points: int | None = None

    checks: list[Content] | None = None  # of a schedule, between its values
    labels: Orders | None = None  # of the problem's states and inputs
    provenance: Content | None = None  # of a law that a notebook has cached
    other: Content = field(default_factory=dict)  # details of a stored law that have no field

    @property
    def converged(self) -> bool:
        """Whether the outcome is "converged"."""
        return self.outcome == "converged"

    @property
    def stage(self) -> str:
        """What made the law, in words."""
        if self.radius is not None:
            return _BLEND
        return _STAGES.get(self.kept or self.method, self.method)

    @property
    def max_rank(self) -> int:
        """The largest TT rank."""
        return max(self.ranks, default=0)

    def remark(self, text: str) -> None:
        """Add a sentence to the message."""
        self.message = ". ".join(filter(None, [self.message, text]))

    @property
    def details(self) -> Content:
        """The settings that the method used, and what else it measured, by name."""
        known = {name: getattr(self, name) for name in _details()}
        for name in ("hjb_residual", "average_cost"):
            known[name] = None if isnan(known[name]) else known[name]
        return self.other | {name: part for name, part in known.items() if part is not None}

    def stored(self) -> Content:
        """For a controller file."""
        main = {f.name: getattr(self, f.name) for f in fields(self) if not f.kw_only}
        return main | {"details": self.details}

    @classmethod
    def from_stored(cls, stored: Content) -> Self:
        main = {name: part for name, part in stored.items() if name != "details"}
        other = dict(stored["details"])
        known = {name: other.pop(name) for name in _details() if name in other}
        return cls(**main | {"ranks": tuple(main["ranks"])}, **known, other=other)

    def verdicts(self) -> Rows:
        """The first rows of its table: the outcome, and what its checks showed."""
        rows = {"outcome": self.outcome + (f": {self.message}" if self.message else "")}
        if self.setting is not None:  # nothing comes to rest, so only V is checked
            return rows | self._check_of_value()
        return rows | {"stable at the target": self.stability or self._stability()} | self._gaps()

    def _rows(self) -> Rows:
        return self.verdicts() | self._beside_lqr() | self._blend() | self._making()

    def _stability(self) -> str:
        """For a report that does not hold its evidence in words."""
        if self.stabilising is None:
            return "not established"
        if self.stabilising or self.abscissa >= 0:
            return str(Spectrum(np.array([self.abscissa])))
        return "NO: the closed loop rests away from the target, or has a kink there"

    def _gaps(self) -> Rows:
        if isnan(self.median_gap):
            advice = "tthjb.assess compares it with optimal controls"
            return {"near the optimum": f"not established: {advice}"}
        text = f"median {self.median_gap:.2%}, worst {self.worst_gap:.2%}"
        if self.audited is not None:
            text += f", against optimal controls from {self.audited} initial states"
        if self.checks is not None:
            text += ", at the worst of the values tried"
        rows = {"optimality gap": text}
        if self.worst_start is not None:
            rows["worst initial state"] = show(self.worst_start)
        return rows

    def _check_of_value(self) -> Rows:
        rows = {"law.value": "not established: it was not compared with simulated costs"}
        if self.value_error is not None:
            rows["law.value"] = (
                f"{self.value_error:.2%} ± {self.value_error_bar:.2%} from the law's simulated "
                f"costs, over {self.checked_starts} initial states"
            )
            rows["runs that left the box"] = f"{self.left_box} of {self.checked_runs}"
        if not isnan(self.average_cost):
            rows["average cost"] = f"{self.average_cost:.6g} per unit time"
        return rows | {"problem": str(self.setting)}

    def _beside_lqr(self) -> Rows:
        rows = {}
        if self.held_out_stabilised is not None:
            text = f"this law {self.held_out_stabilised:.0%}"
            if self.lqr_stabilised is not None:
                text += f", LQR {self.lqr_stabilised:.0%}"
            if self.held_out_states is not None:
                text += f", of {self.held_out_states}"
            rows[f"{self.checked_on or 'held-out'} states stabilised"] = text
        if self.further_arrived is not None:
            rows["further states stabilised"] = f"{self.further_arrived} of {self.further_starts}"
        if self.unreachable:
            rows["no stabilising control found"] = f"from {self.unreachable} states"
        if self.cost_over_lqr is not None:
            rows["mean cost over LQR's"] = f"{self.cost_over_lqr:.4g}, where both stabilise"
        return rows

    def _blend(self) -> Rows:
        """What was chosen for a blend of LQR and a Galerkin iterate."""
        rows = {}
        if self.equations_converged is not None:
            rows["Galerkin equations"] = (
                "converged" if self.equations_converged else "did not converge"
            )
        if self.chosen_step is not None:
            rows["iterate"] = f"that of step {self.chosen_step}, by its closed-loop cost"
        if self.radius is not None:
            rows["LQR region"] = f"radius {self.radius:.3g}, in half-widths of the box"
            rows["control"] = (
                "a blend of LQR's and the iterate's, which law.gradient generates only where LQR "
                "acts alone"
            )
        return rows

    def _making(self) -> Rows:
        rows = {"method": f"{self.method}: {self.stage}"}
        if self.reduced_order is not None and self.reduction_error is not None:
            check = f"whose costs differ from the full plant's by up to {self.reduction_error:.2%}"
            check = "not checked" if isnan(self.reduction_error) else check
            rows["reduced model"] = f"order {self.reduced_order}, {check}"
        if self.value is not None and self.value_error is not None:
            rows["law.value"] = f"median error {self.value_error:.1%} along trajectories"
            if self.value == "fitted to runs":
                rows["law.value"] += "; fitted separately from the control"
        if self.history:
            rows["steps"] = f"{len(self.history)}, of which {self.iterations} were accepted"
        if self.ranks and self.kept is None:
            rows["largest TT rank"] = str(self.max_rank)
        if self.order is not None:
            rows["order of the states"] = f"{show(np.array(self.order))}, for lower ranks"
        if not isnan(self.hjb_residual):
            rows["relative residuals"] = (
                f"{self.residual:.2g} in the Galerkin equations, {self.hjb_residual:.2g} in the "
                "HJB equation at points of the box"
            )
        elif not isnan(self.residual) and self.method != "trajectory":  # whose gaps say more
            rows["residual of its equation"] = f"{self.residual:.2g}, relative"
        rows["time"] = f"{self.time:.3g} s"
        settings = {name: getattr(self, name) for name in _SETTINGS}
        if used := [f"{name} = {value}" for name, value in settings.items() if value is not None]:
            rows["settings"] = ", ".join(used)
        return rows


def _details() -> list[str]:
    return [f.name for f in fields(Report) if f.kw_only and f.name != "other"]
