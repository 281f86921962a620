"""A law's record over many initial states, beside LQR's and the optimum."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .arguments import checks, nonfinite
from .check.assessment import Assessment
from .display import progress_line
from .extensions.stochastic import noisy
from .laws import lqr
from .open_loop.plant import Optima
from .paper.assembly import SolverWarning
from .plants import attempt, plant_of, require_searchable
from .problem.problem import Problem, require_problem
from .simulation.control import Feedback, require_long_enough
from .simulation.endings import SETTLING
from .simulation.plant import defined
from .simulation.run import Run
from .simulation.times import Times
from .standard.regulator import Regulator
from .standard.spectrum import Spectrum
from .streams import stream
from .tensor.linalg import Array
from .threads import limit_threads

ASSESSED = 10**7  # the most initial states that `assess` draws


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
    """Compare a law with LQR and with optimal open-loop controls, over many initial states.

    Args:
        problem: The plant and its cost, as in `simulate`.
        law: A `Law` or any other feedback, as in `simulate`.
        states: The initial states (N, d), or the number of them to draw. Drawn states differ from
            those that a solve has used, unless the problem has only a finite set.
        optima: The number of those states from which an optimal control is computed.
        t_final: The length of each simulation. The default is 40 time constants of the slowest mode
            under LQR, and an unsettled run then goes on as in `simulate`. With noise or a horizon,
            the default is that of `simulate`.
        seed: The seed of the drawn states, of the optimiser's first guesses, and of the noise.
        progress: Whether to show a progress bar.
        paths: The number of sample paths from each state, for a problem with noise. The law and LQR
            then meet the same noise, and no optimal control is computed.

    Returns:
        An :class:`~tthjb.Assessment`, which holds the costs and the optimality gaps.
    """
    require_problem(problem, law, states=states)
    seed = checks.integer("seed", seed, 0)
    if checks.is_count(states, problem.dim):
        count = checks.integer("states", states, 1, ASSESSED)
        states = problem.draw(stream(seed, "assess"), count)
    x = checks.states("states", states, problem.dim)
    optima = checks.integer("optima", optima, 0)
    if not len(x):
        raise ValueError("states must hold at least one state")
    t_final = None if t_final is None else checks.positive("t_final", t_final)
    plant = plant_of(problem)
    rests = problem.standard.comes_to_rest
    units = problem.standard.units
    paths = checks.integer("paths", paths, 2)
    if not rests:
        t_final = plant.final_time(t_final)
        require_long_enough(law, t_final)
        if problem.horizon not in (None, t_final):
            raise ValueError("assess runs to the problem's horizon, so leave t_final out")
    spectrum = plant.spectrum(law) if rests else Spectrum(np.zeros(0))
    no_search = "" if optima else "optima=0, so no optimal control was computed"
    try:
        with warnings.catch_warnings(action="ignore", category=SolverWarning):
            linear = lqr(problem)
    except ValueError as error:
        linear = None
        if rests:
            optima, no_search = 0, f"the optimiser needs LQR for its terminal cost, and {error}"
    if problem.noise is not None:
        times = Times(plant.final_time(t_final))
        return noisy.assessment(problem, law, linear, x, times, paths, seed, progress)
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
        times = Times(t_final or usual, open_ended=t_final is None)
        return plant.run(feedback, x0, times, plant.rough_rtol)

    costs, lqr_costs, searched_costs = np.full((3, len(x)), np.nan)
    outcomes = ["converged"] * len(x)
    count = min(optima, len(x))
    optimised = Optima(np.zeros(0), np.zeros(0, bool))
    shown = progress_line("assess", None, progress, len(x) + count)
    with limit_threads(plant.threads), shown as bar, nonfinite.watching(units) as watch:
        if linear is not None and rests and t_final is None:
            costs, lqr_costs = (plant.batched_costs(f, x) for f in (law, linear))
        if linear is not None and rests:
            undecided = np.flatnonzero(np.isnan(lqr_costs))
            lqr_costs[undecided[plant.fails_under_lqr(x[undecided])]] = np.inf
        for i, x0 in enumerate(x):
            if np.isnan(costs[i]):
                own = defined(units, partial(run, law, x0))
                costs[i], outcomes[i] = own.cost, own.outcome
            if linear is not None and np.isnan(lqr_costs[i]):
                lqr_costs[i] = run(linear, x0).cost
            bar.update()
        if count:
            guess = law if np.isfinite(costs).any() else None
            optimised = attempt(
                "open_loop",
                problem,
                lambda p: plant_of(p).optimal_costs(x[:count], guess, seed),
            )
            bar.update(count)
    searched_costs[:count] = optimised.costs
    if complaint := watch.complaint(np.isinf([lqr_costs, searched_costs]).any()):
        message = f"in LQR's simulations or in the optimisation, {complaint}"
        warnings.warn(message, SolverWarning, stacklevel=2)
    return Assessment(
        states=x,
        costs=costs,
        outcomes=tuple(outcomes),
        lqr_costs=lqr_costs,
        optimal_costs=np.minimum(np.fmin(costs, lqr_costs), searched_costs),
        eigenvalues=spectrum.values,
        reduced_order=optimised.reduced_order,
        searched_costs=searched_costs,
        off_course=int(optimised.off_course.sum()),
        stability_doubt=spectrum.doubt,
        no_search=no_search,
    )
