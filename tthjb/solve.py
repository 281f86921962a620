"""`solve`: from its arguments to the method that they ask for, and from its law to any warnings."""

import time
import warnings
from collections.abc import Callable, Collection
from dataclasses import fields
from functools import partial
from typing import Any, TypeVar

import numpy as np

from . import resources, stability
from .arguments import checks, nonfinite
from .arguments.checks import Keywords
from .driver import Method, Request, Runner
from .extensions.stochastic.degrees import law_of_rising_degree
from .extensions.stochastic.marching import Marching, MarchingOptions
from .galerkin.iteration import Galerkin
from .galerkin.options import GalerkinOptions
from .galerkin.stabilising import Stabilising
from .law.law import Law
from .paper.assembly import SolverWarning
from .plants import attempt
from .problem.problem import Problem, require_problem
from .problem.refusals import refusal, require
from .simulation.plant import Solved
from .stages.selection import StagePlan, solve_in_stages
from .stages.simulated import simulated_law
from .standard.problem import Standard
from .standard.riccati import NotStabilisable
from .storage.archive import PathLike
from .threads import allowed_threads, limit_threads
from .trajectory.options import TrajectoryOptions

Given = TypeVar("Given")
_OF_LATER_STAGES = "workers", "thresholds"  # options that leave the Galerkin stage bounded
_STEPS = 1000  # the default of max_iterations


def solve(
    problem: Problem,
    n: int | None = None,
    tol: float | None = None,
    *,
    method: str = "auto",
    stabilise: bool = False,
    seed: int = 0,
    max_iterations: int = _STEPS,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
    **options: Any,
) -> Law:
    """Compute a feedback law for a problem, and check it against optimal controls.

    The plain call tries the Galerkin iteration, LQR, their blend, a tensor train that is fitted
    along trajectories, and a neural network. It returns the first law that is near the optimum.
    `law.report` names that stage, and gives the optimality gaps from held-out initial states.

    The same call always gives the same law. If the solve stops early, for example after Ctrl-C, it
    returns the best law so far. If the law misses its goal, the report says why, and `solve` issues
    a `SolverWarning`.

    Args:
        problem: The optimal control problem.
        n: The number of polynomials per variable, so that their highest degree is n - 1. The
            Galerkin method uses 5 by default, and the trajectory method chooses for itself. With
            noise or a horizon, the plain call raises n until V passes its check or stops improving.
        tol: The relative tolerance, 1e-3 by default. It applies to the value function V in the
            Galerkin method, and to the mean closed-loop cost in the trajectory method.
        method: "auto" is the plain call. Its Galerkin stage is bounded to about three seconds'
            worth of work, unless `n`, `tol` or another Galerkin option is given. It also takes
            `initial_states` and `workers`. "galerkin" is the paper's method alone, which `scheme`
            or `stabilise=True` selects too. "trajectory" runs only the last two stages. A plant
            with hundreds of states or more gets a law for a reduced model, which is checked on
            the full plant.
        stabilise: Whether to blend the Galerkin law with LQR near the equilibrium. Simulations
            then choose the iterate and the size of the LQR region, and further simulations check
            the result. The law is LQR itself if no iterate does better. The linearisation of the
            problem must be stabilisable.
        seed: The seed of every random choice.
        max_iterations: The largest number of steps of all stages, including rejected ones.
        progress: Whether to show a progress line.
        checkpoint: A file in which the work is saved every few seconds. If the file exists, the
            solve resumes from it.
        time_limit: The number of seconds after which the best law so far is returned. A
            part of that time is kept for the comparison with optimal controls. Checks that have
            not finished by then are left out, and the report says so.

    Galerkin options:
        scheme: "paper" is Algorithm 3.2 as its authors run it. "implicit" and "semi-implicit"
            solve the same equations in fewer, longer steps. "newton" uses dense matrices, and
            takes at most 2048 unknowns n^d. The default, "auto", tries "newton" if the problem is
            small enough, and then "implicit". If a fast scheme fails, Algorithm 3.2 takes over,
            and `report.details["scheme"]` names the scheme that gave the result.
        initial: The first guess of V. It is "zero", "lqr", an earlier law, a matrix P that stands
            for `(x - x_eq)'P(x - x_eq)`, or a function from states (N, d) to values (N,). The
            default, "auto", takes whichever of the first two fits the HJB equation better.
        shift: The first shift μ. The default is 50 for "paper", and is otherwise derived from the
            time scales of the problem.
        max_rank: The largest TT rank that is allowed. If it is not given, the largest rank is 400,
            and the solve also stops when its ranks grow much faster than its error falls.
        max_memory: The largest working memory in GB, 8 by default.
        reorder: Whether the tensor train may hold the states in another order, if the Riccati
            matrix predicts clearly lower ranks for it. The default is True. The law always takes
            states in the order of the problem.
        callback: A function that is called with one dict after each step. The dict holds that
            step's entry of `report.history`, the step's number under "step", and the Galerkin law
            of the last accepted iterate under "law".
        audit: Only for a problem with noise or a horizon, for which the method takes time steps
            and has just this option, `max_rank` and `max_memory`. If True, which is the default,
            V is compared with simulated costs. The difference is stored in
            `report.details["value_error"]`, and above 5% the outcome is "unverified".

    Trajectory options:
        initial_states: Initial states to use in the place of the problem's own.
        coordinates: The number k of linear coordinates on which the fitted part of V depends, or
            their matrix (k, d). They are chosen from simulations by default.
        scales: For each of those coordinates, the size up to which the polynomials resolve it.
        rank: The TT rank of the fitted part of V.
        horizon: The longest duration of a simulated trajectory.
        time_step: A fixed time step for the simulations, which are adaptive by default.
        trajectories: The number of trajectories in one step, 128 by default. A smaller number
            also shortens the final fit of V.
        audit: Whether to compare the law with optimal open-loop controls, and to train a
            neural-network policy if the tensor train is too far from them. The default is True.
        fit_value: Whether to end by fitting V to the law's simulated costs, if they differ by more
            than 4%. The default is True. This does not change the control.
        workers: With 2, a neural network is trained in two forks of this process, and the law is
            the same. Your functions must then work in a fork, as plain NumPy code does. The
            default is 1, which starts no other process.

    Returns:
        A :class:`~tthjb.Law`. Its `report` says how the solve ended.
    """
    require_problem(problem)
    method = checks.choice("method", method, ("auto", "galerkin", "trajectory"))
    options |= {name: value for name, value in (("n", n), ("tol", tol)) if value is not None}
    if checks.flag("stabilise", stabilise):
        _require_stabilising(problem, method)
        method = "stabilised"
    elif method == "auto" and "scheme" in options:
        method = "galerkin"
    request = request_of(seed, progress, checkpoint, max_iterations, time_limit)
    law, messages = solved_by(method, problem, options, request)
    for message in messages:
        warnings.warn(message, SolverWarning, stacklevel=2)
    return law


def _require_stabilising(problem: Problem, method: str) -> None:
    if method == "trajectory":
        raise ValueError(
            'stabilise=True is for method="galerkin". A trajectory law has LQR\'s gain at the '
            "equilibrium without it"
        )
    if not problem.standard.comes_to_rest:
        raise ValueError(
            "stabilise=True takes no noise and no horizon, as the state then does not come to "
            "rest at an equilibrium"
        )


def request_of(
    seed: int,
    progress: bool,
    checkpoint: PathLike | None = None,
    max_iterations: int = _STEPS,
    time_limit: float | None = None,
) -> Request:
    """From the arguments of `solve`, which are checked here. Its time begins now."""
    steps = checks.integer("max_iterations", max_iterations, 1)
    seconds = np.inf
    if time_limit is not None and not np.array_equal(np.ravel(time_limit), [np.inf]):
        seconds = checks.positive("time_limit", time_limit)
    seed, deadline = checks.integer("seed", seed, 0), time.perf_counter() + seconds
    return Request(seed, allowed_threads(), steps, deadline, progress, checkpoint)


def solved_by(
    method: str, problem: Problem, options: Keywords, request: Request
) -> tuple[Law, list[str]]:
    """The law by one of the `_METHODS`, and what must be warned of."""
    started = time.perf_counter()
    with (
        nonfinite.watching(problem.standard.units) as watch,
        resources.time_limit(request.deadline),
    ):
        solved = _METHODS[method](problem, options, request)
        report = solved.law.report
        report.remark(watch.complaint(report.message))
        report.remark(stability.unobserved(solved.model, solved.law))
        messages = _verdicts(solved)
    problem._label(solved.law)
    report.time += time.perf_counter() - started
    return solved.law, messages


def _verdicts(solved: Solved) -> list[str]:
    """Complete the report, and give what must be warned of."""
    report, flaw = solved.law.report, solved.model.flaw
    with limit_threads(1):
        unstable = stability.judge(solved) if solved.model.comes_to_rest else ""
    messages = [
        flaw and f"{flaw}. A polynomial V cannot follow that, so simulate the law to check it",
        report.message and f"{report.outcome}: {report.message}",
        unstable,
    ]
    return [message for message in messages if message]


def _plain(problem: Problem, options: Keywords, request: Request) -> Solved:
    if not problem.standard.comes_to_rest:
        return _marching(problem, options, request, chooses_degree="n" not in options)
    _require_known("method='auto'", options, GalerkinOptions, "initial_states", "workers")
    problem, others = _with_initial_states(problem, options)
    later = TrajectoryOptions(
        **{name: others.pop(name) for name in others.keys() & _OF_LATER_STAGES}
    )
    galerkin = GalerkinOptions(**others) if others else None
    if galerkin:
        require("galerkin", problem)
    applies = not refusal("galerkin", problem)
    if applies and problem.standard.flaw:
        solver = Galerkin(problem.standard, request, galerkin or GalerkinOptions())
        with limit_threads(1), Runner.of([solver], problem, request) as runner:
            return Solved(simulated_law(solver, problem, runner), problem.standard)
    try:
        plan = StagePlan(later, applies, galerkin, plain=True)
        return solve_in_stages(problem, plan, request)
    except NotStabilisable as error:
        raise NotStabilisable(
            f'{error}. No law can be checked without that, but method="galerkin" solves the '
            "paper's equations all the same"
        ) from None


def _galerkin(problem: Problem, options: Keywords, request: Request) -> Solved:
    if not problem.standard.comes_to_rest:
        return _marching(problem, options, request, chooses_degree=False)
    _require_known("method='galerkin'", options, GalerkinOptions)
    return _alone(Galerkin, problem, GalerkinOptions(**options), request)


def _marching(
    problem: Problem, options: Keywords, request: Request, chooses_degree: bool
) -> Solved:
    _require_known("method='galerkin' with noise or a horizon", options, MarchingOptions)
    given = MarchingOptions(**options)
    if not chooses_degree:
        return _alone(Marching, problem, given, request)
    require("galerkin", problem)
    with limit_threads(1):
        return Solved(law_of_rising_degree(problem, given, request), problem.standard)


def _stabilised(problem: Problem, options: Keywords, request: Request) -> Solved:
    _require_known("method='galerkin'", options, GalerkinOptions)
    given = GalerkinOptions(**options)
    return attempt("galerkin", problem, lambda p: _alone(Stabilising, p, given, request))


def _trajectory(
    problem: Problem, options: Keywords, request: Request, may_hold_g: bool = True
) -> Solved:
    _require_known("method='trajectory'", options, TrajectoryOptions, "initial_states")
    problem, given = _with_initial_states(problem, options)
    return solve_in_stages(
        problem, StagePlan(TrajectoryOptions(**given), may_hold_g=may_hold_g), request
    )


_METHODS: dict[str, Callable[[Problem, Keywords, Request], Solved]] = {
    "auto": _plain,
    "galerkin": _galerkin,
    "stabilised": _stabilised,
    "trajectory": _trajectory,
    # A schedule's file and its C code need no function of the user's.
    "schedule": partial(_trajectory, may_hold_g=False),
}


def _alone(
    method: Callable[[Standard, Request, Given], Method],
    problem: Problem,
    given: Given,
    request: Request,
) -> Solved:
    require("galerkin", problem)
    with limit_threads(1), resources.time_limit(np.inf):  # there must be a first law to return
        solver = method(problem.standard, request, given)
        with Runner.of([solver], problem, request) as runner:
            return Solved(runner.law_of(solver), problem.standard)


def _require_known(method: str, options: Collection[str], kind: type, *further: str) -> None:
    known = [*(field.name for field in fields(kind)), *further]
    if unknown := [name for name in options if name not in known]:
        known.remove("thresholds")  # which is not for users
        raise ValueError(f"{method} has no option {unknown[0]!r}; it has {', '.join(known)}")


def _with_initial_states(problem: Problem, options: Keywords) -> tuple[Problem, Keywords]:
    """The problem with any initial states among the `options`, and the other options."""
    others = dict(options)
    if (states := others.pop("initial_states", None)) is not None:
        problem = nonfinite.unwatched(partial(problem.replace, initial_states=states))
    return problem, others
