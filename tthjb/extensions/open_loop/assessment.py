"""What `assess` found."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.checks import show
from ...display import Tabular
from ...standard.spectrum import Spectrum
from ...tensor.linalg import Array
from .gaps import gaps, outdone


@dataclass(frozen=True, repr=False)
class Assessment(Tabular):
    """What `assess` found. A cost is infinite where the equilibrium was not reached.

    With noise or a horizon nothing is stabilised, so a finite cost is that of a run that did not
    blow up, and there are no eigenvalues.

    Attributes:
        states: the initial states (N, d).
        costs, outcomes: of the law's run from each.
        lqr_costs: likewise for LQR; NaN if the problem has no LQR.
        optimal_costs: the least of `open_loop`'s search and these two; NaN where it did not run.
        eigenvalues: of the closed loop at the equilibrium, by falling real part. For a large
            sparse plant, the rightmost few.
        reduced_order: if the optima are those of a reduced model, its order. The runs never are.
        searched_costs: what the search itself found, which may exceed the law's cost.
        off_course: from how many states the search's control left its course when it was run
            again in shorter steps. Those costs are from the search's own grid.
        stability_doubt: why the eigenvalues do not decide stability, if they do not.
        no_search: why there was no search, if there was none.
        cost_errors, lqr_cost_errors: under noise, the standard errors of those mean costs.
        difference_errors: those of costs - lqr_costs, which are small as both meet the same noise.
    """

    states: Array
    costs: Array
    outcomes: tuple[str, ...]
    lqr_costs: Array
    optimal_costs: Array
    eigenvalues: Any
    reduced_order: int | None = None
    searched_costs: Array | None = None
    off_course: int = 0
    stability_doubt: str = ""
    no_search: str = ""
    cost_errors: Array | None = None
    lqr_cost_errors: Array | None = None
    difference_errors: Array | None = None

    @property
    def share_stabilised(self) -> float:
        return float(np.isfinite(self.costs).mean())

    @property
    def cost_over_lqr(self) -> float:
        """The law's mean cost over LQR's, on the states that both stabilise."""
        both = np.isfinite(self.costs + self.lqr_costs) & (self.lqr_costs > 0)
        return float(self.costs[both].sum() / self.lqr_costs[both].sum()) if both.any() else np.nan

    @property
    def gaps(self) -> Array:
        """cost / optimum - 1, for the states with a known, finite and positive optimum.

        The optimum is the best known cost, so the true gap can only be larger. A state has no gap
        if the law clearly beats the search there, unless LQR clearly beats the law.
        """
        return self._gaps[~np.isnan(self._gaps)]

    @property
    def _gaps(self) -> Array:
        shown = ~self._search_failed | outdone(self.costs, self.optimal_costs)
        return np.where(shown, gaps(self.costs, self.optimal_costs), np.nan)

    @property
    def median_gap(self) -> float:
        return float(np.median(self.gaps)) if len(self.gaps) else np.nan

    @property
    def outdone(self) -> int:
        """From how many states the search did clearly worse than the law."""
        return int(self._search_failed.sum())

    @property
    def _search_failed(self) -> Array:
        found = np.nan if self.searched_costs is None else self.searched_costs
        return outdone(found, self.costs)

    def _rows(self) -> dict[str, Any]:
        count, known = len(self.costs), self.gaps
        others = Counter(
            outcome for outcome in self.outcomes if outcome not in ("converged", "completed")
        )
        rest = "".join(f", {n} {outcome.replace('_', ' ')}" for outcome, n in others.items())
        saved = "stabilised" if len(self.eigenvalues) else "completed"
        rows: dict[str, Any] = {saved: f"{np.isfinite(self.costs).sum()} of {count}{rest}"}
        if len(self.eigenvalues):
            rows["stable at the target"] = Spectrum(self.eigenvalues, self.stability_doubt)
        if self.cost_errors is not None:
            rows["mean cost"] = _mean(self.costs, self.cost_errors)
        if len(known):
            text = f"median {self.median_gap:.2%}, worst {known.max():.2%}"
            rows["gap to the optimum"] = f"{text}, on {len(known)} states"
            rows["worst start"] = show(self.states[np.nanargmax(self._gaps)])
        if self.outdone:
            rows["gap not established"] = f"from {self.outdone} states, where the search did worse"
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
            rows["no saving control found"] = f"from {hopeless} states"
        return rows


def _mean(values: Array, errors: Array) -> str:
    """Over the starts where it is finite. Their noises are independent."""
    if not (known := np.isfinite(values)).any():
        return "infinite"
    return f"{values[known].mean():.5g} ± {np.linalg.norm(errors[known]) / known.sum():.2g}"
