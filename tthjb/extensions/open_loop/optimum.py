"""The search for optima, from states and guesses in the user's units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...paper.equation import Batched
from ...simulation.controller import Control, Feedback, controller
from ...simulation.endings import SETTLING, left_box
from ...simulation.integrator import distance_of, integrate
from ...simulation.run import Run, Times
from ...standard.problem import Standard
from ...standard.regulator import Regulator
from ...streams import stream
from ...tensor.linalg import Array
from .flow import SearchFlow
from .guesses import Attempt
from .linearisation import Linearisation
from .multistart import FEW_STATES, FOLLOWING, MANY_STATES, PULLED, USUAL, Search
from .plans import Plans
from .replay import replay

_FINE, _IN_BULK = 1e-4, 4e-4  # the accuracy of the time grid: for one start, and for many
# A single start of a small plant gets many guesses for the price of a few: this budget over the
# states of all starts, within these limits. The lower one is for a plant with few states, or more.
_BUDGET, _FEWEST, _MOST = 200, (6, 3), 54
# Where guesses of the usual length escape, longer ones do too. These may end before that happens.
_SHORTER = (PULLED._replace(horizon=0.5), PULLED._replace(horizon=0.25))
_TAIL_RTOL = 1e-5  # of a run that only has to show where it ends


class Optima(NamedTuple):
    costs: Array
    off_course: Array  # where a cost is from the search's own grid, as its finer replay failed
    reduced_order: int | None = None


def search(problem: Standard, starts: Array, guess: Feedback, seed: int) -> Search:
    """One that suits these standard `starts`."""
    control = require_stationary(controller(problem, guess), "the search, without a horizon,")
    law = None if guess is None else demand_of(problem, control)
    typical = np.vstack([starts[:8], problem.draw(np.random.default_rng(0), 8)])
    fewest = _FEWEST[problem.dim > FEW_STATES]
    guesses = int(np.clip(_BUDGET // starts.size, fewest, _MOST))
    attempts: tuple[Attempt, ...] = (USUAL,)
    if len(starts) == 1 and problem.dim <= MANY_STATES:
        attempts = (Attempt(0.5), USUAL, Attempt(1.5))
    attempts += () if guess is None else (FOLLOWING,)
    model = Linearisation(SearchFlow.of(problem, typical), typical)
    rng = stream(seed, "guesses")
    return Search(model, rng, guesses, law, attempts, last_resorts=_SHORTER)


def runs(search: Search, x0: Array) -> list[Run]:
    """What the search finds from one state: one run, or none."""
    z0 = search.flow.problem.units.standard_state(x0[None])
    return [as_run(search.model, plans, x0) for plans in search(z0, _FINE)] if z0.any() else []


def costs(search: Search, z: Array, done: Callable[[int], object]) -> Optima:
    found, off_course = search.costs(z, _IN_BULK, done)
    return Optima(search.flow.problem.units.value * found, off_course)


def as_run(model: Linearisation, plans: Plans, x0: Array) -> Run:
    problem, units = model.flow.problem, model.flow.problem.units
    again = replay(model, plans)
    t, z, u, replayed = again.t, again.x, again.u, bool(again.on_course[0])
    if not replayed:
        t, z, u = t[::4], plans.x, problem.penalty.control(plans.w)
    z, u = z[:, 0], np.vstack([u[:, 0], u[-1]])
    x = units.user_state(z)
    x[:, units.angles] += (x0 - x[0])[units.angles]  # the whole turns that x0 had
    running, outside = problem.running_cost(z, u), left_box(np.abs(problem.wrap(z)))
    accrued = units.value * float(again.cost[0])
    if problem.horizon is not None:
        outcome = "completed"
    elif problem.discount and not _reaches(model.flow, z[-1]):
        outcome = "discounted"
    else:
        outcome = "converged"
    return Run(
        t * units.time,
        x,
        units.user_input(u),
        units.cost * running,
        accrued,
        outcome,
        outside,
        replayed=replayed,
        distance=distance_of(problem, z[-1]),
    )


def _reaches(flow: SearchFlow, last: Array) -> bool:
    """Whether LQR brings home the `last` state of a path whose cost has faded with the discount."""
    problem, units, lqr = flow.problem, flow.problem.units, flow.lqr
    if lqr.abscissa >= 0:
        return False
    control, times = (
        controller(problem, feedback(lqr)),
        Times(SETTLING / -lqr.abscissa * units.time),
    )
    return integrate(problem, control, units.user_state(last), times, _TAIL_RTOL).stabilised


def feedback(lqr: Regulator) -> Batched:
    """In the user's units."""
    units, saturated = lqr.problem.units, lqr.problem.penalty.control
    return lambda x: units.user_input(saturated(lqr(units.standard_state(x))))


def unreachable(problem: Standard, x0: Array) -> Run:
    """A run of no length. It is "violated" if x0 itself breaks a limit."""
    units = problem.units
    z = units.standard_state(x0[None])
    cost = units.cost * problem.state_cost(z)
    violation = problem.region.violation_at(z) if problem.region else 0.0
    return Run(
        np.zeros(1),
        x0[None],
        np.array([units.trim]),
        cost,
        0.0,
        "violated" if violation else "unreachable",
        left_box(abs(z)),
        distance=distance_of(problem, z),
        violation=violation,
    )


def demand_of(problem: Standard, control: Control) -> Batched:
    """The demand w that gives this control, at standard states. Those of lost runs may be NaN."""
    units = problem.units

    def demand(z: Array) -> Array:
        u = control(units.user_state(np.nan_to_num(z)))
        return problem.penalty.demand(units.standard_input(u))

    return demand


def require_stationary(control: Control, what: str) -> Control:
    if control.timed:
        raise ValueError(f"{what} takes no law that depends on time")
    return control
