"""A law's record over many initial states, beside LQR's and the optimum."""

from __future__ import annotations

import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import optional
from ..arguments import callbacks, checks
from ..arguments.checks import show
from ..display import Tabular, progress_line
from ..laws import lqr
from ..open_loop import Optima, attempt, require_searchable, searched
from ..paper.assembly import SolverWarning
from ..problem.problem import Problem, require_problem
from ..resources import limit_threads
from ..simulation.control import Feedback, require_long_enough
from ..simulation.endings import SETTLING
from ..simulation.plant import defined
from ..simulation.run import Run
from ..simulation.times import Times
from ..standard.problem import Spectrum
from ..standard.regulator import Regulator
from ..streams import stream
from ..tensor.linalg import Array
from .comparison import Comparison

ASSESSED = 10**7  # the most initial states that `assess` draws
_SUCCESSES = "converged", "completed"  # outcomes of a run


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
        An `Assessment`, which holds the costs and the optimality gaps.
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
    plant = searched(problem)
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
        times = Times(t_final or usual, open_ended=t_final is None)
        return plant.run(feedback, x0, times, plant.rough_rtol)

    costs, lqr_costs, searched_costs = np.full((3, len(x)), np.nan)
    outcomes = []
    count = min(optima, len(x))
    found = Optima(np.zeros(0), np.zeros(0, bool))
    shown = progress_line("assess", None, progress, len(x) + count)
    with limit_threads(plant.threads), shown as bar, callbacks.watching(units) as watch:
        hopeless = (
            np.zeros(len(x), bool) if linear is None or not rests else plant.fails_under_lqr(x)
        )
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
        message = f"in LQR's simulations or in the optimisation, {complaint}"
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


# What `assess` found.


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
    eigenvalues: Any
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

    def _rows(self) -> dict[str, Any]:
        count, known = len(self.costs), self.gaps
        others = Counter(outcome for outcome in self.outcomes if outcome not in _SUCCESSES)
        rest = "".join(f", {n} {outcome.replace('_', ' ')}" for outcome, n in others.items())
        saved = "stabilised" if len(self.eigenvalues) else "completed"
        rows: dict[str, Any] = {saved: f"{count - others.total()} of {count}{rest}"}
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
