"""What `assess` found."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arguments.checks import show
from ..display import Tabular
from ..standard.spectrum import Spectrum
from ..tensor.linalg import Array
from .comparison import Comparison

_SUCCESSES = "converged", "completed"  # outcomes of a run


@dataclass(frozen=True, repr=False)
class Assessment(Tabular):
    """The result of `assess`. A cost is infinite if its run did not come to an end.

    A run ends at the equilibrium, or when a discount leaves no further cost.

    With noise or a horizon there is no equilibrium to reach. A cost is then finite unless the
    trajectory blew up, and there are no eigenvalues.

    Attributes:
        states: The initial states, (N, d).
        costs: The law's cost from each of them.
        outcomes: The outcome of each of those simulations.
        lqr_costs: The cost of LQR from each state, or NaN if the problem has no LQR.
        optimal_costs: The lowest of those two costs and that of the optimised open-loop control. It
            is NaN for the states from which none was computed.
        eigenvalues: The eigenvalues of the closed loop at the equilibrium, by decreasing real part.
            For a large sparse plant, only the first few are computed.
        reduced_order: The order of the reduced model, if the optimal controls come from one. The
            simulations always use the full plant.
        searched_costs: The costs of the optimised open-loop controls, which may exceed the law's.
        off_course: The number of those controls that could not be confirmed with shorter time
            steps. Their costs come from the optimiser's own time grid.
        stability_doubt: The reason why the eigenvalues do not decide stability, if there is one.
        no_search: The reason why no optimal control was computed, if there is one.
        cost_errors: With noise, the standard errors of `costs`.
        lqr_cost_errors: With noise, the standard errors of `lqr_costs`.
        difference_errors: With noise, the standard errors of `costs - lqr_costs`. They are smaller,
            because both laws meet the same noise.
    """

    states: Array
    costs: Array
    outcomes: tuple[str, ...]
    lqr_costs: Array
    optimal_costs: Array
    eigenvalues: Array
    reduced_order: int | None = None
    searched_costs: Array | None = None
    off_course: int = 0
    stability_doubt: str = ""
    no_search: str = ""
    cost_errors: Array | None = None
    lqr_cost_errors: Array | None = None
    difference_errors: Array | None = None

    @cached_property
    def _comparison(self) -> Comparison:
        """The gaps come from the first states, from which controls were optimised."""
        optima = np.full(len(self.costs), np.nan)
        optima = optima if self.searched_costs is None else self.searched_costs
        sampled = int((~np.isnan(optima)).sum())
        return Comparison(self.states, self.costs, self.lqr_costs, optima, sampled)

    @property
    def share_stabilised(self) -> float:
        """The fraction of the initial states from which the law reaches the equilibrium."""
        return float(np.isin(self.outcomes, _SUCCESSES).mean())

    @property
    def cost_over_lqr(self) -> float:
        """The law's mean cost over LQR's, on the states that both stabilise."""
        return self._comparison.cost_over_lqr

    @property
    def gaps(self) -> Array:
        """The optimality gaps `J/J* - 1`, for the states with a finite, positive optimum.

        `J*` is the lowest known cost, so the true gap can only be larger. A state has no gap if the
        law is clearly cheaper than the optimised control, unless LQR is clearly cheaper still.
        """
        return self._comparison.gaps

    @property
    def median_gap(self) -> float:
        """The median of `gaps`, or NaN if there are none."""
        return float(np.median(self.gaps)) if len(self.gaps) else np.nan

    @property
    def outdone(self) -> int:
        """The number of states from which the optimised control costs clearly more than the law."""
        return int(self._comparison.search_failed.sum())

    def _rows(self) -> dict[str, object]:
        count, known = len(self.costs), self.gaps
        others = Counter(outcome for outcome in self.outcomes if outcome not in _SUCCESSES)
        rest = "".join(f", {n} {outcome.replace('_', ' ')}" for outcome, n in others.items())
        saved = "stabilised" if len(self.eigenvalues) else "completed"
        rows: dict[str, object] = {saved: f"{count - others.total()} of {count}{rest}"}
        if len(self.eigenvalues):
            rows["stable at the target"] = Spectrum(self.eigenvalues, self.stability_doubt)
        if self.cost_errors is not None:
            rows["mean cost"] = _mean(self.costs, self.cost_errors)
        if len(known):
            text = f"median {self.median_gap:.2%}, worst {known.max():.2%}"
            rows["optimality gap"] = f"{text}, on {len(known)} states"
            sampled = self._comparison.all_gaps[: self._comparison.sampled]
            rows["worst initial state"] = show(self.states[np.nanargmax(sampled)])
        if self.outdone:
            rows["gap not established"] = (
                f"from {self.outdone} states, where the optimiser did worse than the law"
            )
        elif not len(known):
            rows["gap not established"] = self.no_search or "no optimum is finite and positive"
        if not np.isnan(self.lqr_costs).all():
            rows[f"{saved} by LQR"] = f"{np.isfinite(self.lqr_costs).sum()} of {count}"
        if not np.isnan(self.cost_over_lqr):
            rows["mean cost over LQR's"] = f"{self.cost_over_lqr:.4g}, where both are finite"
            if self.difference_errors is not None:
                with np.errstate(invalid="ignore"):
                    saving = self.lqr_costs - self.costs
                rows["LQR costs more by"] = _mean(saving, self.difference_errors)
        if self.off_course:
            rows["optimum not confirmed in shorter steps"] = f"from {self.off_course} states"
        if self.reduced_order:
            rows["optima from a reduced model of order"] = self.reduced_order
        if hopeless := int(np.isinf(self.optimal_costs).sum()):
            rows["no stabilising control found"] = f"from {hopeless} states"
        return rows


def _mean(values: Array, errors: Array) -> str:
    """Over the initial states where it is finite. Their noises are independent."""
    if not (known := np.isfinite(values)).any():
        return "infinite"
    return f"{values[known].mean():.5g} ± {np.linalg.norm(errors[known]) / known.sum():.2g}"
