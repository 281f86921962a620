"""A law's record over many initial states, beside LQR's and the optimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from ..core import checks
from ..core.display import Tabular
from ..core.problem import Problem
from ..solvers.lqr import lqr
from ..tensor.linalg import Array
from .optimum import open_loop
from .simulate import controller, simulate


@dataclass(frozen=True, repr=False)
class Assessment(Tabular):
    """What `assess` found. A cost is infinite where the origin was not reached.

    Attributes:
        states: the initial states (N, d).
        costs, outcomes: of the law's run from each.
        lqr_costs: likewise for LQR; NaN if the problem has no LQR.
        optimal_costs: of `open_loop`; NaN where it was not run.
        eigenvalues: of the closed loop at the origin, by falling real part.
    """

    states: Array
    costs: Array
    outcomes: tuple[str, ...]
    lqr_costs: Array
    optimal_costs: Array
    eigenvalues: Any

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
        """cost / optimum - 1, for the states with a known, finite and positive optimum."""
        known = np.isfinite(self.optimal_costs) & (self.optimal_costs > 0)
        return self.costs[known] / self.optimal_costs[known] - 1

    @property
    def median_gap(self) -> float:
        return float(np.median(self.gaps)) if len(self.gaps) else np.nan

    def _rows(self) -> dict[str, Any]:
        count, gaps = len(self.costs), self.gaps
        rows: dict[str, Any] = {"stabilised": f"{np.isfinite(self.costs).sum()} of {count}"}
        if not np.isnan(self.lqr_costs).all():
            rows["stabilised by LQR"] = f"{np.isfinite(self.lqr_costs).sum()} of {count}"
            rows["mean cost over LQR's"] = self.cost_over_lqr
        if len(gaps):
            text = f"median {self.median_gap:.2%}, worst {gaps.max():.2%}, on {len(gaps)} states"
            rows["gap to the optimum"] = text
        if hopeless := int(np.isinf(self.optimal_costs).sum()):
            rows["no saving control found"] = f"from {hopeless} states"
        return rows | {"largest real part at the origin": float(self.eigenvalues[0].real)}


def assess(
    problem: Problem,
    law: Callable[[Array], ArrayLike] | None,
    states: ArrayLike | int = 50,
    *,
    optima: int = 20,
    t_final: float | None = None,
    progress: bool = True,
) -> Assessment:
    """Simulate `law` and LQR from each state, and find the optimum from the first few.

    Args:
        problem, law: as for `simulate`.
        states: initial states (N, d), or how many to draw afresh from the problem's.
        optima: from how many of them to run `open_loop`, which takes about a second each.
        t_final: the length of a run. By default, 40 time constants of LQR's slowest mode.
        progress: whether to show a progress bar.
    """
    if np.ndim(states) == 0:
        states = problem.sample(checks.integer("states", states, 1), seed=1)
    x, optima = checks.states("states", states, problem.dim), checks.integer("optima", optima, 0)
    if not len(x):
        raise ValueError("states must hold at least one state")
    units, control = problem.standard.units, controller(problem, law)
    closed = problem.standard.closed_loop(
        lambda z: units.standard_input(control(units.user_state(z)))
    )
    spectrum = np.linalg.eigvals(closed) / units.time
    try:
        linear = lqr(problem)
    except ValueError:
        linear = None  # open_loop needs it too, for the cost near the origin
    if t_final is None:
        t_final = 40 / -linear.report.abscissa if linear and linear.report.stabilising else 30.0
    costs, outcomes = np.full((3, len(x)), np.nan), []
    with threadpool_limits(1):
        for i, x0 in enumerate(tqdm(x, "assess", disable=not progress)):
            run = simulate(problem, law, x0, t_final, rtol=1e-5)
            costs[0, i] = run.cost
            outcomes.append(run.outcome)
            if linear is not None:
                costs[1, i] = simulate(problem, linear, x0, t_final, rtol=1e-5).cost
                costs[2, i] = open_loop(problem, x0).cost if i < optima else np.nan
    return Assessment(
        x, costs[0], tuple(outcomes), costs[1], costs[2], spectrum[np.argsort(-spectrum.real)]
    )
