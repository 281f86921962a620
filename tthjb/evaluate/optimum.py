"""The optimal trajectory from one state: the yardstick for every law."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ..arguments import checks, limits
from ..arguments.callbacks import in_batches
from ..large.general import reducible
from ..large.integrator import KEPT_ENTRIES
from ..large.model import Model
from ..large.reducer import Reducer, rough_law
from ..law.law import Law
from ..paper.assembly import SolverWarning
from ..problem.problem import Problem
from ..rollout.flow import Flow
from ..rollout.run import SETTLING, Run
from ..rollout.search.guesses import Attempt
from ..rollout.search.linearisation import Linearisation
from ..rollout.search.multistart import FEW_STATES, FOLLOWING, MANY_STATES, USUAL, Search
from ..rollout.search.plans import Plans
from ..rollout.search.replay import replay
from ..tensor.linalg import Array
from .simulate import Feedback, controller, simulate

_FINE, _IN_BULK = 1e-4, 4e-4  # the accuracy of the time grid: for one start, and for many
_CHECKED = 4  # starts, from which a reduced model is compared with the full plant


def open_loop(problem: Problem, x0: ArrayLike, *, guess: Feedback = None, seed: int = 0) -> Run:
    """The cheapest control from `x0` that iterative LQR finds from many first guesses.

    The cost is that of the returned control, run again in shorter steps, so it bounds the true
    optimum from above. A warning says if that run fails. If no control is found that reaches the
    equilibrium, `stabilised` is false and `cost` infinite.

    For a large sparse problem this is the optimum of a reduced model, which is checked from `x0`.
    The run's `reduced_order` says so.

    Args:
        problem, x0: what to solve.
        guess: a law or any other feedback, to start from as well. The result is never worse.
        seed: for the random guesses.
    """
    x0 = checks.state("x0", x0, problem.dim)
    if _needs_reduction(problem):
        return _from_reduced_model(problem, x0, guess, seed)
    checks.integer("dim", problem.dim, 1, limits.SOLVER_DIMENSION)
    with threadpool_limits(1), np.errstate(all="ignore"):
        z0 = problem.standard.units.standard_state(x0[None])
        search = _search(problem, z0, guess, checks.integer("seed", seed, 0))
        runs = [_run(search.model, plans, x0) for plans in search(z0, _FINE)] if z0.any() else []
        t_final = SETTLING * search.flow.time_constant * problem.standard.units.time
        if guess is not None:
            runs.append(simulate(problem, guess, x0, max([t_final, *(2 * r.t[-1] for r in runs)])))
        if not search.flow.riccati_value(z0)[0] > 0:  # there may be nothing to do
            runs.append(simulate(problem, None, x0, t_final))
    best = min([_unreachable(problem, x0), *runs], key=lambda run: run.cost)
    if not best.replayed:
        warnings.warn(
            "the best control left its course when it was run again in shorter steps, as one at "
            "its bound can on an unstable plant. Its path and cost are from the search's own grid",
            SolverWarning,
            stacklevel=2,
        )
    return best


def _needs_reduction(problem: Problem) -> bool:
    return problem.large or (problem.dim > limits.SOLVER_DIMENSION and reducible(problem))


def _reduced(problem: Problem, starts: Array, guess: Feedback) -> tuple[Model, Feedback]:
    """A model that follows the plant from the first few starts, and `guess` as a law for it."""
    reducer, control = Reducer.of(problem), controller(problem, guess)
    reducer.required(rough_law, lambda: starts[:_CHECKED] - problem.equilibrium)
    reducer.plant.release()
    model = reducer.model
    if isinstance(guess, Law) and guess.units.projection is not None:  # with no full state between
        inner = replace(guess.units, projection=guess.units.projection @ model.lift.T)
        inner = replace(inner, equilibrium=np.zeros(model.order))
        law = Law(guess.form, guess.actuator, guess.penalty.constraint, inner, guess.report)
        control = controller(model.problem.replace(u_min=None, u_max=None), law)
        return model, lambda z: control(z) - problem.trim
    if guess is None:
        return model, None
    return (
        model,
        lambda z: (
            in_batches(lambda r: control(problem.equilibrium + r @ model.lift), z, 16)
            - problem.trim
        ),
    )


def _from_reduced_model(problem: Problem, x0: Array, guess: Feedback, seed: int) -> Run:
    model, law = _reduced(problem, x0[None], guess)
    run = open_loop(model.problem, model.reduce(x0), guess=law, seed=seed)
    count = min(len(run.t), max(16, KEPT_ENTRIES // problem.dim))
    kept = np.linspace(0, len(run.t) - 1, count).astype(int)
    x = run.x[kept] @ model.lift
    outside = bool((np.abs(x).max(axis=0) > problem.domain).any())
    x += problem.equilibrium
    u, running = run.u[kept] + problem.trim, run.running_cost[kept]
    run = Run(
        run.t[kept], x, u, running, run.accrued, run.outcome, outside, model.order, run.replayed
    )
    if guess is None:
        return run
    t_final = max(3 * run.t[-1], SETTLING / Reducer.of(problem).plant.rate)
    return min(run, simulate(problem, guess, x0, t_final), key=lambda run: run.cost)


class Optima(NamedTuple):
    costs: Array
    off_course: Array  # where a cost is from the search's own grid, as its finer replay failed
    reduced_order: int | None = None


def optimal_costs(
    problem: Problem, starts: Array, guess: Feedback, done: Callable[[int], object], seed: int
) -> Optima:
    """The cost of `open_loop` from each start, all searched in batches."""
    if _needs_reduction(problem):
        model, law = _reduced(problem, starts, guess)
        found = optimal_costs(model.problem, model.reduce(starts), law, done, seed)
        return found._replace(reduced_order=model.order)
    checks.integer("dim", problem.dim, 1, limits.SOLVER_DIMENSION)
    units = problem.standard.units
    with threadpool_limits(1), np.errstate(all="ignore"):
        z = units.standard_state(starts)
        costs, off_course = _search(problem, z, guess, seed).costs(z, _IN_BULK, done)
    return Optima(units.value * costs, off_course)


def _search(problem: Problem, starts: Array, guess: Feedback, seed: int) -> Search:
    standard, units = problem.standard, problem.standard.units
    typical = np.vstack([starts[:8], units.standard_state(problem.sample(8))])
    control = controller(problem, guess)

    def law(z: Array) -> Array:
        u = units.standard_input(control(units.user_state(np.nan_to_num(z))))
        return standard.penalty.demand(u)

    # A single start of a small plant gets many guesses for the price of a few.
    guesses = int(
        np.clip(200 // (problem.dim * len(starts)), 6 if problem.dim <= FEW_STATES else 3, 54)
    )
    attempts: tuple[Attempt, ...] = (USUAL,)
    if len(starts) == 1 and problem.dim <= MANY_STATES:
        attempts = (Attempt(0.5), USUAL, Attempt(1.5))
    attempts += () if guess is None else (FOLLOWING,)
    model = Linearisation(Flow(standard, typical), typical)
    return Search(
        model, np.random.default_rng(seed), guesses, None if guess is None else law, attempts
    )


def _run(model: Linearisation, plans: Plans, x0: Array) -> Run:
    problem, units = model.flow.problem, model.flow.problem.units
    again = replay(model, plans)
    t, z, u, replayed = again.t, again.x, again.u, bool(again.on_course[0])
    if not replayed:
        t, z, u = t[::4], plans.x, problem.penalty.control(plans.w)
    z, u = z[:, 0], np.vstack([u[:, 0], u[-1]])
    x = units.user_state(z)
    x[:, units.angles] += (x0 - x[0])[units.angles]  # the whole turns that x0 had
    running, outside = problem.running_cost(z, u), bool(np.abs(problem.wrap(z)).max() > 1 + 1e-12)
    accrued = units.value * float(again.cost[0])
    return Run(
        t * units.time,
        x,
        units.user_input(u),
        units.cost * running,
        accrued,
        "converged",
        outside,
        replayed=replayed,
    )


def _unreachable(problem: Problem, x0: Array) -> Run:
    """A run of no length."""
    outside = bool(np.abs(problem.standard.units.standard_state(x0)).max() > 1)
    cost = problem.state_cost(x0[None])
    return Run(np.zeros(1), x0[None], problem.trim[None], cost, 0.0, "unreachable", outside)
