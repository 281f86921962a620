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

_STEPS = 1000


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
    """Compute a feedback law. The same call gives the same law.

    A solve that stops short, Ctrl-C included, returns its best law, says why in `law.report`
    and warns. It also warns if the law does not stabilise the equilibrium, or if that is not
    established.

    Args:
        problem: what to solve.
        n: polynomials per variable. The Galerkin default is 5; the trajectory method chooses.
        tol: the relative accuracy, 1e-3 by default: of V for the Galerkin method, of the mean
            cost for the trajectory method.
        method: "galerkin" solves the HJB equation on the whole box, as the paper does.
            "trajectory" fits V where the closed loop goes, and is stable at the target by design.
            It solves a problem with hundreds of states or more on a reduced model, which it checks
            on the full plant.
        stabilise: for the Galerkin method, whether to use LQR near the equilibrium. Simulation
            then chooses the iterate and the size of that region, and checks the law on further
            states. The result is LQR if no iterate does better. The linearisation must be
            stabilisable.
        seed: for every random choice.
        max_iterations: a cap on the steps, rejected ones included.
        progress: whether to show a progress bar.
        checkpoint: a file to save the work in every few seconds, and to resume from.
        time_limit: seconds after which the best law so far is returned. Checks that are not
            finished by then are left out, and the report says so.

    Galerkin options:
        scheme: "implicit" or "semi-implicit", which take few long steps; "paper", Algorithm 3.2
            as its authors run it; or "newton", for at most 2048 unknowns n^d. The default,
            "auto", tries "newton" where it fits and then "implicit". A fast scheme that fails
            hands over to Algorithm 3.2; `report.details["scheme"]` names the one that finished.
        initial: the first guess of V: "zero", "lqr", an earlier law, a matrix P for
            (x - x_eq)'P(x - x_eq), or a function from states (N, d) to (N,). The default, "auto",
            is whichever of the first two fits the HJB equation better.
        shift: the first μ. By default 50 for "paper", and otherwise from the problem's rates.
        max_rank: a cap on the TT ranks. Without it the cap is 400, and a solve also stops if its
            ranks grow much faster than its error falls.
        max_memory: a cap on the working memory in GB, 8 by default.
        reorder: whether the tensor train may hold the states in another order, if the Riccati
            matrix predicts clearly lower ranks for that. True by default. The law always takes
            states in the problem's order.
        callback: a function that is called after each step with one dict. That holds the step's
            entry of `report.history`, its number as "step", and as "law" the plain Galerkin law of
            the last accepted iterate.

    With noise or a horizon, the Galerkin method takes time steps whose lengths follow `tol`. It has
    `max_rank` and `max_memory`, and:
        audit: whether to compare V with the law's simulated costs from held-out starts. The error
            is in `report.details["value_error"]`, and past 5% the law is "unverified". True by
            default.

    Trajectory options, all chosen from the problem unless given:
        initial_states: replaces the problem's.
        coordinates: the number k of coordinates that the correction depends on, or their
            matrix (k, d).
        scales: for each coordinate, the size at which it is half resolved.
        rank: the TT rank of the correction.
        horizon, time_step: of the simulated trajectories.
        trajectories: how many are simulated in a step, 128 by default. Fewer also shorten the
            last fit of V, whose error is in `report.details["value_error"]`.
        audit: whether to compare the law with a search from held-out starts, and to go on to a law
            that can switch between branches if it falls short. True by default.
        fit_value: whether to end by fitting V to the law's runs, if it is over 4% off. True by
            default. The control is the same either way.
        workers: 2 shares the searches and runs between two forks of this process, and gives the
            same law. Your functions must then work in a fork, as plain NumPy code does. The
            default is 1, which starts no other process.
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
    """The law u = u_eq - R⁻¹B'P(x - x_eq), with P from the Riccati equation at the equilibrium.

    A bound on u saturates it as the problem's `constraint` says. A discount ρ shifts A by -ρ/2.
    For a large sparse problem, P is that of a reduced model. Noise, a horizon, a terminal cost
    and limits on the state are ignored, with a warning.

    Raises:
        ValueError: if the linearisation is not stabilisable, naming the eigenvalue; or if there is
            none, naming the function that has a kink.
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
    """Read the law or the schedule that `save` wrote.

    A constant or affine g is in the file. Any other g comes from `problem`; without it the law
    gives values and gradients but no controls. The problem's g must agree with the samples that
    the file holds.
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
    z, values = np.vstack([np.zeros(law.dim), z]), np.concatenate([[stored.offset], values])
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
