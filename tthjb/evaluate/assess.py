"""A law's record over many initial states, beside LQR's and the optimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from ..arguments import checks
from ..display import Tabular
from ..methods import support
from ..methods.lqr import lqr
from ..problem.problem import Problem
from ..rollout.controller import Feedback
from ..rollout.endings import SETTLING
from ..rollout.gaps import gaps
from ..rollout.optimum import Optima
from ..rollout.run import Run, Times
from ..tensor.linalg import Array

# A run that ends this much nearer the target than it was halfway is slow and not lost, and gets so
# many times as long.
_NEARING, _PATIENCE = 0.8, 10
_OUTDONE = 1.01  # a search that costs more than this times the law has shown nothing


@dataclass(frozen=True, repr=False)
class Assessment(Tabular):
    """What `assess` found. A cost is infinite where the origin was not reached.

    Attributes:
        states: the initial states (N, d).
        costs, outcomes: of the law's run from each.
        lqr_costs: likewise for LQR; NaN if the problem has no LQR.
        optimal_costs: the least of `open_loop`'s search and these two; NaN where it did not run.
        eigenvalues: of the closed loop at the origin, by falling real part. For a large sparse
            plant, the rightmost few.
        reduced_order: if the optima are those of a reduced model, its order. The runs never are.
        searched_costs: what the search itself found, which may exceed the law's cost.
        off_course: from how many states the search's control left its course when it was run
            again in shorter steps. Those costs are from the search's own grid.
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
        found = gaps(self.costs, self.optimal_costs)
        shown = ~self._search_failed | (self.costs > _OUTDONE * self.optimal_costs)
        return found[shown & ~np.isnan(found)]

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
        return found > _OUTDONE * self.costs

    def _rows(self) -> dict[str, Any]:
        count, known = len(self.costs), self.gaps
        rows: dict[str, Any] = {"stabilised": f"{np.isfinite(self.costs).sum()} of {count}"}
        if not np.isnan(self.lqr_costs).all():
            rows["stabilised by LQR"] = f"{np.isfinite(self.lqr_costs).sum()} of {count}"
            rows["mean cost over LQR's"] = self.cost_over_lqr
        if len(known):
            text = f"median {self.median_gap:.2%}, worst {known.max():.2%}"
            rows["gap to the optimum"] = f"{text}, on {len(known)} states"
        if self.outdone:
            rows["gap not established"] = f"from {self.outdone} states, where the search did worse"
        if self.off_course:
            rows["optimum not confirmed in shorter steps"] = f"from {self.off_course} states"
        if self.reduced_order:
            rows["optima from a reduced model of order"] = self.reduced_order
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
    seed: int = 0,
    progress: bool = True,
) -> Assessment:
    """Simulate `law` and LQR from each state, and find the optimum from the first few.

    Args:
        problem, law: as for `simulate`.
        states: initial states (N, d), or how many to draw afresh from the problem's.
        optima: from how many of them to run `open_loop`'s search, all in one batch.
        t_final: the length of a run. By default, 40 time constants of LQR's slowest mode, and
            longer for a run that is then still nearing the target.
        seed: for the drawn states and the search's guesses.
        progress: whether to show a progress bar.
    """
    support.require_problem(problem)
    seed = checks.integer("seed", seed, 0)
    if np.ndim(states) == 0:  # a solve with this seed holds out the states that it would give
        states = problem.sample(checks.integer("states", states, 1), seed + 1)
    x, optima = checks.states("states", states, problem.dim), checks.integer("optima", optima, 0)
    if not len(x):
        raise ValueError("states must hold at least one state")
    t_final = None if t_final is None else checks.positive("t_final", t_final)
    plant = problem.plant
    spectrum = plant.eigenvalues(law)
    try:
        linear = lqr(problem)
    except ValueError:
        linear = None  # the search needs it too, for the cost near the origin
    usual = SETTLING / -linear.report.abscissa if linear and linear.report.stabilising else 30.0

    def run(feedback: Feedback, x0: Array) -> Run:
        found = plant.run(feedback, x0, Times(t_final or usual), plant.rough_rtol)
        if t_final is None and _slow(problem, found):
            return plant.run(feedback, x0, Times(_PATIENCE * usual), plant.rough_rtol)
        return found

    (costs, lqr_costs, searched_costs), outcomes = np.full((3, len(x)), np.nan), []
    searched = 0 if linear is None else min(optima, len(x))
    found = Optima(np.zeros(0), np.zeros(0, bool))
    if searched:
        support.require("open_loop", problem)
    bar = tqdm(desc="assess", total=len(x) + searched, disable=not progress)
    with threadpool_limits(plant.threads), bar:
        hopeless = np.zeros(len(x), bool) if linear is None else plant.lost_by_lqr(x)
        for i, x0 in enumerate(x):
            own = run(law, x0)
            costs[i] = own.cost
            outcomes.append(own.outcome)
            if linear is not None:
                lqr_costs[i] = np.inf if hopeless[i] else run(linear, x0).cost
            bar.update()
        if searched:
            guess = law if np.isfinite(costs).any() else None
            found = support.attempt(
                "open_loop",
                problem,
                lambda p: p.plant.optimal_costs(x[:searched], guess, bar.update, seed),
            )
    searched_costs[:searched] = found.costs
    return Assessment(
        states=x,
        costs=costs,
        outcomes=tuple(outcomes),
        lqr_costs=lqr_costs,
        optimal_costs=np.min([costs, lqr_costs, searched_costs], axis=0),
        eigenvalues=spectrum,
        reduced_order=found.reduced_order,
        searched_costs=searched_costs,
        off_course=int(found.off_course.sum()),
    )


def _slow(problem: Problem, run: Run) -> bool:
    """Whether a run that has not arrived is still nearing the target."""
    distance = np.abs(problem.standard.units.standard_state(run.x)).max(axis=1)
    late, earlier = (distance[run.t >= share * run.t[-1]].max() for share in (0.8, 0.4))
    return run.outcome in ("unsettled", "stalled") and bool(late < _NEARING * earlier)
