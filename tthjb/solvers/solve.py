"""The one entry to both solvers."""

import inspect
import time
import warnings
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info, threadpool_limits

from ..core import checks, limits, riccati
from ..core.actuator import Actuator
from ..core.archive import PathLike
from ..core.law import Law, eigenvalues
from ..core.problem import Problem
from ..core.report import SolverWarning
from . import driver
from .galerkin.iteration import Galerkin
from .trajectory.iteration import Trajectory

_METHODS: dict[str, Any] = {"galerkin": Galerkin, "trajectory": Trajectory}


def solve(
    problem: Problem,
    n: int | None = None,
    tol: float | None = None,
    *,
    method: str = "galerkin",
    seed: int = 0,
    max_iterations: int = 500,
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
        seed: for every random choice.
        max_iterations: a cap on the steps, rejected ones included.
        progress: whether to show a progress bar.
        checkpoint: a file to save the work in every few seconds, and to resume from.

    Galerkin options:
        scheme: "implicit" (the default) or "semi-implicit", which manage the shift and stop on
            the residual too; or "paper", Algorithm 3.2 with its shifts and its stopping rule.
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
        trajectories: how many are simulated in a step.
    """
    started = time.perf_counter()
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a tthjb.Problem, not {type(problem)}")
    solver = _METHODS[checks.choice("method", method, list(_METHODS))]
    checks.integer("the problem's dim", problem.dim, 1, limits.SOLVER_DIMENSION)
    max_iterations = checks.integer("max_iterations", max_iterations, 1)
    options |= {name: value for name, value in (("n", n), ("tol", tol)) if value is not None}
    known = list(inspect.signature(solver).parameters)[3:]
    for name in options.keys() - known:
        raise ValueError(f"method={method!r} has no option {name!r}; it has {', '.join(known)}")
    if method == "galerkin":
        _check_memory(problem, options)
    threads = min((pool["num_threads"] for pool in threadpool_info()), default=None)
    with threadpool_limits(1):
        chosen = solver(problem, checks.integer("seed", seed, 0), threads, **options)
        path = None if checkpoint is None else Path(checkpoint)
        value, report = driver.run(chosen, chosen.problem, max_iterations, progress, path)
        g = Actuator(problem._g.offset) if report.details.get("kept") == "lqr" else problem._g
        law = Law(value, g, problem._penalty, report)
        if report.message:
            warnings.warn(f"{report.outcome}: {report.message}", SolverWarning, stacklevel=2)
        _check_origin(problem, law)
    report.time += time.perf_counter() - started
    return law


def _check_memory(problem: Problem, options: dict[str, Any]) -> None:
    """Refuse a Galerkin solve whose operators cannot fit even at a modest rank."""
    n = checks.integer("n", options.get("n", 5), 3, limits.DEGREE)
    allowed = checks.positive("max_memory", options.get("max_memory", limits.MEMORY_GB))
    # F at rank 6, and two maps of rank 2 per input at 2n nodes, each held in both directions.
    needed = 16e-9 * problem.dim * n**2 * (36 + 16 * problem.inputs)
    if needed > allowed:
        raise ValueError(
            f"the operators alone would need about {needed:.2g} GB. Lower n, or raise max_memory"
        )


def _check_origin(problem: Problem, law: Law) -> None:
    report = law.report
    report.abscissa = float(eigenvalues(problem, law)[0].real)
    report.stabilising = report.abscissa < 0
    if report.stabilising:
        return
    try:
        riccati.require_stabilisable(problem._drift_slope, problem._g.offset)
        remedy = 'Use method="trajectory", which keeps the LQR gain at the origin'
        if problem.discount:
            remedy = f"A discount can make that optimal; lower it. Otherwise: {remedy.lower()}"
    except riccati.NotStabilisable as error:
        remedy = f'No law can, nor method="trajectory": {error}'
    warnings.warn(
        "the law does not stabilise the origin: the closed loop has an eigenvalue with real "
        f"part {report.abscissa:+.3g}. {remedy}",
        SolverWarning,
        stacklevel=3,
    )
