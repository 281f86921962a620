"""A law's record over many initial states, beside LQR's and the optimum."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ... import optional
from ...arguments import checks, undefined
from ...interface.lqr import lqr
from ...paper.assembly import SolverWarning
from ...problem import support
from ...problem.problem import Problem
from ...progress import line
from ...simulation.controller import Feedback, require_long_enough
from ...simulation.endings import SETTLING
from ...simulation.plant import defined
from ...simulation.run import Run, Times
from ...standard.regulator import Regulator
from ...standard.spectrum import Spectrum
from ...streams import stream
from ...tensor.linalg import Array
from ...threads import limit_threads
from .assessment import Assessment
from .optimum import Optima
from .plant import attempt, require_searchable, searched

ASSESSED = 10**7  # states that `assess` draws

# A run that ends this much nearer the target than it was halfway is slow and not lost, and gets so
# many times as long.
_NEARING, _PATIENCE = 0.8, 10


def assess(
    problem: Problem,
    law: Feedback,
    states: ArrayLike | int = 50,
    *,
    optima: int = 20,
    t_final: float | None = None,
    seed: int = 0,
    progress: bool = True,
    paths: int = 200,
) -> Assessment:
    """Simulate `law` and LQR from each state, and find the optimum from the first few.

    Args:
        problem, law: as for `simulate`.
        states: initial states (N, d), or how many to draw from the problem's. No solve draws the
            same ones, unless the problem has only a finite set.
        optima: from how many of them to run `open_loop`'s search, all in one batch.
        t_final: the length of a run. By default, 40 time constants of LQR's slowest mode, and
            longer for a run that is then still nearing the target. With noise or a horizon, as for
            `simulate`.
        seed: for the drawn states, the search's guesses and the noise.
        progress: whether to show a progress bar.
        paths: from each state, under noise. The law and LQR meet the same noise, and there is no
            search.
    """
    support.require_problem(problem, states=states)
    seed = checks.integer("seed", seed, 0)
    if checks.is_count(states, problem.dim):
        count = checks.integer("states", states, 1, ASSESSED)
        states = problem.draw(stream(seed, "assess"), count)
    x, optima = checks.states("states", states, problem.dim), checks.integer("optima", optima, 0)
    if not len(x):
        raise ValueError("states must hold at least one state")
    t_final = None if t_final is None else checks.positive("t_final", t_final)
    plant, rests, units = searched(problem), problem.standard.comes_to_rest, problem.standard.units
    paths = checks.integer("paths", paths, 2)
    if not rests:
        t_final = plant.final_time(t_final)
        require_long_enough(law, t_final)
        if problem.horizon not in (None, t_final):
            raise ValueError("assess runs to the problem's horizon, so leave t_final out")
    spectrum = plant.spectrum(law) if rests else Spectrum(np.zeros(0))
    no_search = "" if optima else "optima=0 asked for no search"
    try:
        with warnings.catch_warnings(action="ignore", category=SolverWarning):
            linear = lqr(problem)
    except ValueError as error:
        linear = None
        if rests:
            optima, no_search = 0, f"the search needs LQR for the cost near the target, and {error}"
    if problem.noise is not None:
        times = Times(plant.final_time(t_final))
        return optional.get("an assessment under noise")(
            problem, law, linear, x, times, paths, seed, progress
        )
    usual = SETTLING / -linear.report.abscissa if linear and linear.report.abscissa < 0 else 30.0
    if linear and rests and problem.standard.trim_on_bound:
        spectrum = spectrum._replace(doubt="the trim lies on a bound, so the runs must show it")
        if not problem.large:
            settling = Regulator.settling(problem.standard, units.standard_state(x))
            usual = SETTLING * settling.settling_time * units.time

    try:
        require_searchable("open_loop", problem)
    except ValueError as error:
        optima, no_search = 0, str(error)

    def run(feedback: Feedback, x0: Array) -> Run:
        found = plant.run(feedback, x0, Times(t_final or usual), plant.rough_rtol)
        if t_final is None and _slow(problem, found):
            return plant.run(feedback, x0, Times(_PATIENCE * usual), plant.rough_rtol)
        return found

    (costs, lqr_costs, searched_costs), outcomes = np.full((3, len(x)), np.nan), []
    count = min(optima, len(x))
    found = Optima(np.zeros(0), np.zeros(0, bool))
    shown = line("assess", None, progress, len(x) + count)
    with limit_threads(plant.threads), shown as bar, undefined.watching(units) as watch:
        hopeless = np.zeros(len(x), bool) if linear is None or not rests else plant.lost_by_lqr(x)
        for i, x0 in enumerate(x):
            own = defined(units, partial(run, law, x0))
            costs[i] = own.cost
            outcomes.append(own.outcome)
            if linear is not None:
                lqr_costs[i] = np.inf if hopeless[i] else run(linear, x0).cost
            bar.update()
        if count:
            guess = law if np.isfinite(costs).any() else None
            found = attempt(
                "open_loop",
                problem,
                lambda p: searched(p).optimal_costs(x[:count], guess, bar.update, seed),
            )
    searched_costs[:count] = found.costs
    if complaint := watch.complaint(np.isinf([lqr_costs, searched_costs]).any()):
        message = f"in LQR's runs or in the search, {complaint}"
        warnings.warn(message, SolverWarning, stacklevel=2)
    return Assessment(
        states=x,
        costs=costs,
        outcomes=tuple(outcomes),
        lqr_costs=lqr_costs,
        optimal_costs=np.minimum(np.fmin(costs, lqr_costs), searched_costs),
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
