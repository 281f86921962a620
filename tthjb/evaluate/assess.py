"""A law's record over many initial states, beside LQR's and the optimum."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from ..arguments import checks
from ..methods import support
from ..methods.lqr import lqr
from ..paper.assembly import SolverWarning
from ..problem.problem import Problem
from ..rollout.controller import Feedback
from ..rollout.endings import SETTLING
from ..rollout.optimum import Optima
from ..rollout.run import Run, Times
from ..tensor.linalg import Array
from .assessment import Assessment

# A run that ends this much nearer the target than it was halfway is slow and not lost, and gets so
# many times as long.
_NEARING, _PATIENCE = 0.8, 10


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
    spectrum = plant.spectrum(law)
    no_search = "" if optima else "optima=0 asked for no search"
    try:
        with warnings.catch_warnings(action="ignore", category=SolverWarning):
            linear = lqr(problem)
    except ValueError as error:
        linear, no_search = None, f"the search needs LQR for the cost near the target, and {error}"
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
        eigenvalues=spectrum.values,
        reduced_order=found.reduced_order,
        searched_costs=searched_costs,
        off_course=int(found.off_course.sum()),
        stability_doubt=spectrum.doubt,
        no_search=no_search,
    )


def _slow(problem: Problem, run: Run) -> bool:
    """Whether a run that has not arrived is still nearing the target."""
    distance = np.abs(problem.standard.units.standard_state(run.x)).max(axis=1)
    late, earlier = (distance[run.t >= share * run.t[-1]].max() for share in (0.8, 0.4))
    return run.outcome in ("unsettled", "stalled") and bool(late < _NEARING * earlier)
