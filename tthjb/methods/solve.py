"""The one entry to both solvers."""

import inspect
import time
import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from ..arguments import checks, limits
from ..large import route
from ..law.archive import PathLike
from ..law.law import Law
from ..paper.assembly import SolverWarning
from ..problem.problem import Problem
from ..standard import riccati
from ..standard.problem import NotSmooth, Standard
from . import driver
from .checkpoint import Checkpoint
from .galerkin.iteration import Galerkin
from .trajectory.iteration import Trajectory

_METHODS: dict[str, Any] = {"galerkin": Galerkin, "trajectory": Trajectory}
# A law that rests this far from the equilibrium, in half-widths of the box, is not stabilising.
_OFF_CENTRE = 1e-4
_TROUBLES = "troubles"  # in a report's details, until the final law is known and they are warned of


def solve(
    problem: Problem,
    n: int | None = None,
    tol: float | None = None,
    *,
    method: str = "galerkin",
    seed: int = 0,
    max_iterations: int = 1000,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    **options: Any,
) -> Law:
    """Compute a feedback law. The same call gives the same law.

    A solve that stops short, Ctrl-C included, returns its best law, says why in `law.report`
    and warns. It also warns if the law does not stabilise the origin.

    Args:
        problem: what to solve.
        n: polynomials per variable. The Galerkin default is 5; the trajectory method chooses.
        tol: the relative accuracy, 1e-3 by default: of V for the Galerkin method, of the mean
            cost for the trajectory method.
        method: "galerkin" solves the HJB equation on the whole box, as the paper does.
            "trajectory" fits V where the closed loop goes, and is stable at the origin by design.
            It solves a problem with hundreds of states or more on a reduced model, which it checks
            on the full plant.
        seed: for every random choice.
        max_iterations: a cap on the steps, rejected ones included.
        progress: whether to show a progress bar.
        checkpoint: a file to save the work in every few seconds, and to resume from.

    Galerkin options:
        scheme: "implicit" or "semi-implicit", which take few long steps; "paper", Algorithm 3.2
            as its authors run it; or "newton", for at most 2048 unknowns n^d. The default,
            "auto", tries "newton" where it fits and then "implicit". A fast scheme that fails
            hands over to Algorithm 3.2; `report.details["scheme"]` names the one that finished.
        initial: the first guess: "zero", "lqr" or an earlier law. The default, "auto", is
            whichever of the first two fits the HJB equation better.
        shift: the first μ. By default 50 for "paper", and otherwise from the problem's rates.
        max_rank: a cap on the TT ranks, 400 by default.
        max_memory: a cap on the working memory in GB, 8 by default.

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
    """
    started = time.perf_counter()
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a tthjb.Problem, not {type(problem)}")
    solver = _METHODS[checks.choice("method", method, list(_METHODS))]
    max_iterations = checks.integer("max_iterations", max_iterations, 1)
    seed = checks.integer("seed", seed, 0)
    options |= {name: value for name, value in (("n", n), ("tol", tol)) if value is not None}
    known = list(inspect.signature(solver).parameters)[3:]
    for name in options.keys() - known:
        raise ValueError(f"method={method!r} has no option {name!r}; it has {', '.join(known)}")
    problem.standard.require_separate_bounds()
    threads = allowed_threads()

    def run(problem: Problem, options: dict[str, Any], path: PathLike | None) -> Law:
        checks.integer("the problem's dim", problem.dim, 1, limits.SOLVER_DIMENSION)
        with threadpool_limits(1):
            chosen = solver(problem, seed, threads, **options)
            file = None if path is None else Checkpoint(path, chosen.stated)
            law = driver.run(chosen, max_iterations, progress, file)
            if flaw := problem.standard.flaw:
                flaw += ". A polynomial V cannot follow that, so simulate the law to check it"
            law.report.details[_TROUBLES] = [flaw, _check_equilibrium(problem.standard, law)]
        return law

    if method == "trajectory":
        law = route.by_trajectories(problem, options, checkpoint, run, seed, progress)
    elif problem.large:
        raise ValueError('a large sparse problem needs method="trajectory", which reduces it')
    else:
        law = run(problem, options, checkpoint)
    report = law.report
    troubles = report.details.pop(_TROUBLES)
    troubles.insert(1, report.message and f"{report.outcome}: {report.message}")
    for message in filter(None, troubles):
        warnings.warn(message, SolverWarning, stacklevel=2)
    report.time += time.perf_counter() - started
    return law


def allowed_threads() -> int:
    """How many the user's settings give to linear algebra."""
    return int(min((pool["num_threads"] for pool in threadpool_info()), default=1))


def _check_equilibrium(problem: Standard, law: Law) -> str:
    """Fill in the report's verdict on stability, and say what is wrong if anything is."""
    report, units = law.report, problem.units
    closed = problem.closed_loop(law.standard_control)
    report.abscissa = float(np.linalg.eigvals(closed).real.max()) / units.time
    push = law.standard_control(np.zeros((1, problem.dim)))[0]
    # To first order, the loop rests where the closed-loop matrix balances this push.
    rest = float(np.abs(np.linalg.lstsq(closed, problem.actuator.offset @ push)[0]).max())
    report.stabilising = report.abscissa < 0 and rest <= _OFF_CENTRE and not problem.flaw
    faults = []
    if report.abscissa >= 0:
        faults.append(f"the closed loop has an eigenvalue with real part {report.abscissa:+.3g}")
    if rest > _OFF_CENTRE:
        faults.append(
            f"u(0) = {checks.show(units.mixing @ push)} away from the trim, so the closed loop "
            f"rests about {rest:.2g} half-widths of the box from the equilibrium"
        )
    if not faults:
        return ""
    return f"the law does not stabilise the origin: {', and '.join(faults)}. {_remedy(problem)}"


def _remedy(problem: Standard) -> str:
    try:
        riccati.require_stabilisable(*problem.linearise(), problem.units.time)
    except riccati.NotStabilisable as error:
        return f'No law can, nor method="trajectory": {error}'
    except NotSmooth as error:
        return f"Note that {error}"
    remedy = 'method="trajectory", which keeps the LQR gain at the equilibrium'
    if problem.discount:
        return f"A discount can make that optimal; lower it. Otherwise use {remedy}"
    return f"Use {remedy}"
