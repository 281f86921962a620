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
from ..arguments.callbacks import in_batches
from ..display import Tabular
from ..large.reducer import Reducer, local_gain
from ..large.spectrum import closed_loop
from ..law.law import Law
from ..methods.lqr import lqr
from ..problem.problem import Problem
from ..rollout.flow import Flow
from ..rollout.run import SETTLING, Run
from ..rollout.search.multistart import MANY_STATES
from ..tensor.linalg import Array
from .optimum import optimal_costs
from .simulate import Feedback, controller, simulate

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
        known = np.isfinite(self.optimal_costs) & (self.optimal_costs > 0)
        known &= ~self._search_failed | (self.costs > _OUTDONE * self.optimal_costs)
        return self.costs[known] / self.optimal_costs[known] - 1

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
        count, gaps = len(self.costs), self.gaps
        rows: dict[str, Any] = {"stabilised": f"{np.isfinite(self.costs).sum()} of {count}"}
        if not np.isnan(self.lqr_costs).all():
            rows["stabilised by LQR"] = f"{np.isfinite(self.lqr_costs).sum()} of {count}"
            rows["mean cost over LQR's"] = self.cost_over_lqr
        if len(gaps):
            text = f"median {self.median_gap:.2%}, worst {gaps.max():.2%}, on {len(gaps)} states"
            rows["gap to the optimum"] = text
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
    seed = checks.integer("seed", seed, 0)
    if np.ndim(states) == 0:  # a solve with this seed holds out the states that it would give
        states = problem.sample(checks.integer("states", states, 1), seed + 1)
    x, optima = checks.states("states", states, problem.dim), checks.integer("optima", optima, 0)
    if not len(x):
        raise ValueError("states must hold at least one state")
    t_final = None if t_final is None else checks.positive("t_final", t_final)
    spectrum = _eigenvalues(problem, law)
    try:
        linear = lqr(problem)
    except ValueError:
        linear = None  # the search needs it too, for the cost near the origin
    usual = SETTLING / -linear.report.abscissa if linear and linear.report.stabilising else 30.0

    def run(feedback: Feedback, x0: Array) -> Run:
        rtol = None if problem.large else 1e-5
        found = simulate(problem, feedback, x0, t_final or usual, rtol=rtol)
        distance = np.abs(problem.standard.units.standard_state(found.x)).max(axis=1)
        late = distance[found.t >= 0.8 * found.t[-1]].max()
        nearing = late < _NEARING * distance[found.t >= 0.4 * found.t[-1]].max()
        if t_final is None and found.outcome in ("unsettled", "stalled") and nearing:
            return simulate(problem, feedback, x0, _PATIENCE * usual, rtol=rtol)
        return found

    costs, outcomes = np.full((3, len(x)), np.nan), []
    off_course, order = np.zeros(0, bool), None
    searched = 0 if linear is None else min(optima, len(x))
    bar = tqdm(desc="assess", total=len(x) + searched, disable=not progress)
    with threadpool_limits(None if problem.large else 1), bar:
        hopeless = np.zeros(len(x), bool) if linear is None else _lost_by_lqr(problem, x)
        for i, x0 in enumerate(x):
            found = run(law, x0)
            costs[0, i] = found.cost
            if linear is not None:
                costs[1, i] = np.inf if hopeless[i] else run(linear, x0).cost
            outcomes.append(found.outcome)
            bar.update()
        if searched:
            guess = law if np.isfinite(costs[0]).any() else None
            costs[2, :searched], off_course, order = optimal_costs(
                problem, x[:searched], guess, bar.update, seed
            )
    best = costs.min(axis=0)  # NaN where there was no search
    return Assessment(
        x,
        costs[0],
        tuple(outcomes),
        costs[1],
        best,
        spectrum,
        order,
        costs[2],
        int(off_course.sum()),
    )


def _lost_by_lqr(problem: Problem, x: Array) -> Array:
    """From one batch of rougher runs, since an exact run that spins ever faster takes very long."""
    z = problem.standard.units.standard_state(x)
    if problem.large or problem.dim > MANY_STATES or not z.any():
        return np.zeros(len(x), bool)
    flow = Flow(problem.standard, z).careful()
    lost = in_batches(lambda rows: np.isinf(flow.follow_lqr(rows).cost), z, 128)
    return lost & (flow.riccati_value(z) > 0)


def _eigenvalues(problem: Problem, law: Feedback) -> Any:
    units, control = problem.standard.units, controller(problem, law)
    if not problem.large:
        closed = problem.standard.closed_loop(
            lambda z: units.standard_input(control(units.user_state(z)))
        )
        values = np.linalg.eigvals(closed) / units.time
        return values[np.argsort(-values.real)]
    if isinstance(law, Law) and law.units.projection is not None:
        return closed_loop(problem.sparse, local_gain(law) @ law.units.projection)
    if law is None:
        return closed_loop(problem.sparse, np.zeros((problem.inputs, problem.dim)))
    model = Reducer.of(problem).model  # any other feedback is differenced along its basis
    step = 1e-6 * problem.domain.min() / np.abs(model.lift).max()
    ahead, back = (control(problem.equilibrium + s * model.lift) for s in (step, -step))
    return closed_loop(problem.sparse, (ahead - back).T / (2 * step) @ model.project)
