"""The three ways to get a law: `solve`, `lqr` and `load`."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from . import optional, resources, stability
from .arguments import callbacks, checks
from .arguments.checks import show
from .arguments.matrices import ROUNDING
from .driver import Request, Solver
from .galerkin.iteration import Galerkin
from .galerkin.stabilising import Stabilising
from .law import file
from .law.file import PathLike
from .law.law import Law, lqr_law
from .paper.assembly import SolverWarning
from .problem.problem import Problem, require, require_problem
from .resources import allowed_threads, limit_threads
from .simulation.plant import Solved
from .standard.actuator import Actuator
from .standard.problem import Spectrum, Standard
from .standard.regulator import Regulator
from .tensor.linalg import Array

_STEPS = 1000  # the default of max_iterations


def solve(
    problem: Problem,
    n: int | None = None,
    tol: float | None = None,
    *,
    method: str = "galerkin",
    stabilise: bool = False,
    seed: int = 0,
    max_iterations: int = _STEPS,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
    **options: Any,
) -> Law:
    """Compute a feedback law for a problem.

    The same call always gives the same law. If the solve stops early, for example after Ctrl-C, it
    returns the best law so far, records the reason in `law.report`, and issues a `SolverWarning`.
    It also warns if the law does not stabilise the equilibrium, or if that could not be decided.

    Args:
        problem: The optimal control problem.
        n: The number of polynomials per variable, so that their highest degree is n - 1. The
            Galerkin method uses 5 by default, and the trajectory method chooses for itself.
        tol: The relative tolerance, 1e-3 by default. It applies to the value function V in the
            Galerkin method, and to the mean closed-loop cost in the trajectory method.
        method: "galerkin" solves the HJB equation on the whole box, as the paper does.
            "trajectory" fits a law along closed-loop trajectories, and has the gain of LQR at the
            equilibrium. For hundreds of states or more it works on a reduced model, and checks
            the result on the full plant.
        stabilise: Whether to blend the Galerkin law with LQR near the equilibrium. Simulations
            then choose the iterate and the size of the LQR region, and further simulations check
            the result. The law is LQR itself if no iterate does better. The linearisation of the
            problem must be stabilisable.
        seed: The seed of every random choice.
        max_iterations: The largest number of steps, including rejected ones.
        progress: Whether to show a progress line.
        checkpoint: A file in which the work is saved every few seconds. If the file exists, the
            solve resumes from it.
        time_limit: The number of seconds after which the best law so far is returned. Checks
            that have not finished by then are left out, and the report says so.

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
            neural-network policy if the smooth law is too far from them. The default is True.
        fit_value: Whether to end by fitting V to the law's simulated costs, if they differ by more
            than 4%. The default is True. This does not change the control.
        workers: With 2, the work is shared between two forks of this process, and the law is the
            same. Your functions must then work in a fork, as plain NumPy code does. The default
            is 1, which starts no other process.

    Returns:
        The law. Its `report` says how the solve ended.
    """
    solver = _solver(require_problem(problem), method, stabilise)
    options |= {name: value for name, value in (("n", n), ("tol", tol)) if value is not None}
    options |= {"max_iterations": max_iterations, "time_limit": time_limit}
    law, messages = solved_by(solver, problem, options, seed, progress, checkpoint)
    for message in messages:
        warnings.warn(message, SolverWarning, stacklevel=2)
    return law


def _solver(problem: Problem, method: str, stabilise: bool) -> type[Solver]:
    method = checks.choice("method", method, ("galerkin", "trajectory"))
    rests = problem.standard.comes_to_rest
    if checks.flag("stabilise", stabilise):
        if method != "galerkin":
            raise ValueError(
                'stabilise=True is for method="galerkin". A trajectory law has LQR\'s gain at the '
                "equilibrium without it"
            )
        if not rests:
            raise ValueError(
                "stabilise=True takes no noise and no horizon, as the state then does not come to "
                "rest at an equilibrium"
            )
        return Stabilising
    if method != "galerkin":
        return optional.get(f'method="{method}"')
    return Galerkin if rests else optional.get("a solve with noise or a horizon")


def solved_by(
    solver: type[Solver],
    problem: Problem,
    options: dict[str, Any],
    seed: int,
    progress: bool,
    checkpoint: PathLike | None = None,
) -> tuple[Law, list[str]]:
    """The law, and what must be warned of."""
    started, options = time.perf_counter(), dict(options)
    steps = checks.integer("max_iterations", options.pop("max_iterations", _STEPS), 1)
    seconds = options.pop("time_limit", None)
    endless = seconds is None or np.array_equal(np.ravel(seconds), [np.inf])
    seconds = np.inf if endless else checks.positive("time_limit", seconds)
    seed, known = checks.integer("seed", seed, 0), solver.option_names()
    request = Request(seed, allowed_threads(), steps, started + seconds, progress, checkpoint)
    for name in options.keys() - known:
        raise ValueError(
            f"method={solver.name!r}{solver.setting} has no option {name!r}; "
            f"it has {', '.join(known)}"
        )
    with (
        callbacks.watching(problem.standard.units) as watch,
        resources.time_limit(request.deadline),
    ):
        solved = solver.solve(problem, options, request)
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


def lqr(problem: Problem) -> Law:
    """Compute the linear-quadratic regulator (LQR) of the problem's linearisation.

    The law is `u = u_eq - R⁻¹B'P(x - x_eq)`, where P solves the algebraic Riccati equation at the
    equilibrium. Input constraints saturate it in the way that the problem's `constraint` names. A
    discount rate ρ shifts the matrix A by -ρ/2. For a large sparse problem, P belongs to a reduced
    model. Noise, a horizon, a terminal cost and state constraints are ignored, with a warning.

    Raises:
        ValueError: If the linearisation is not stabilisable, or does not exist. The message names
            the eigenvalue that no input reaches, or the function that has a kink.
    """
    started = time.perf_counter()
    require_problem(problem)
    problem, ignored = _at_rest(problem)
    require("lqr", problem)
    spectra: list[Spectrum] = []

    def design(model: Standard, lift: Array | None) -> Law:
        found = Regulator.of(model)
        spectra.append(Spectrum.of(found.spectrum / model.units.time))
        return lqr_law(found)

    solved = problem.plant.regulated(design)
    solved.law.report.remark(ignored)
    solved.law.report.remark(stability.unobserved(solved.model, solved.law))
    problem._label(solved.law)
    for message in filter(None, [solved.law.report.message, stability.judge(solved, spectra[-1])]):
        warnings.warn(message, SolverWarning, stacklevel=2)
    solved.law.report.time = time.perf_counter() - started
    return solved.law


def _at_rest(problem: Problem) -> tuple[Problem, str]:
    """The problem without what LQR ignores, and a sentence that says so."""
    parts = [words for part in problem._parts for words in part.beyond_lqr]
    ignored = f"lqr ignores the problem's {' and '.join(parts)}" if parts else ""
    if problem.standard.comes_to_rest:
        return problem, ignored
    try:
        return problem.replace(noise=None, horizon=None), ignored
    except ValueError as error:
        raise ValueError(
            f"{ignored}, so it needs a target at which all rests, but {error}"
        ) from None


def load(path: PathLike, problem: Problem | None = None) -> Any:
    """Read a law or a schedule from the file that its `save` method wrote.

    Args:
        path: The file.
        problem: The problem that the law was made for. It is needed only if the actuator g is
            neither constant nor affine in x, since the file then holds only samples of g. The
            problem's g must agree with them. Without it, such a law gives values and gradients,
            but no controls.
    """
    law: Any = file.read(path, Law)
    if problem is None:
        return law
    given, stored = (problem.dim, problem.inputs), (law.dim, law.inputs)
    if given != stored:
        raise ValueError(f"problem has (states, inputs) = {given}, but {path} has {stored}")
    if isinstance(law, Law) and law.actuator.function is not None:
        law.actuator = _checked_actuator(law, problem, path)
    return law


def _checked_actuator(law: Law, problem: Problem, path: PathLike) -> Actuator:
    """The problem's g in the law's units, if it has the values that the file holds."""
    units, stored = law.units, law.actuator

    def g(z: Array) -> Array:
        return units.standard_actuator(problem.actuator_at(units.user_state(z)))

    z, values = stored.samples or (np.zeros((0, law.dim)), np.zeros((0, *stored.offset.shape)))
    z = np.vstack([np.zeros(law.dim), z])
    values = np.concatenate([[stored.offset], values])
    with np.errstate(all="ignore"):
        same = np.abs(g(z) - values) <= ROUNDING * np.abs(values).max(axis=(0, 1))
    for x in units.user_state(z[~same.all(axis=(1, 2))]):
        raise ValueError(
            f"problem has another actuator than the law in {path} was made for: they differ at "
            f"x = {show(x)}"
        )
    if stored.samples is None:
        warnings.warn(
            f"{path} is from an earlier release, and holds g at the equilibrium only. So it could "
            "not be checked that problem has the actuator that the law was made for",
            SolverWarning,
            stacklevel=3,
        )
    return replace(stored, function=g)
