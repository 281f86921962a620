"""The trajectory method and LQR for a large plant, by way of its reduced model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..arguments import checks, limits
from ..law.archive import PathLike
from ..law.law import Law
from ..methods.checkpoint import is_of_version_1
from ..problem.problem import Problem
from . import spectrum
from .general import reducible
from .model import Model
from .reducer import AGREEMENT, Check, Reducer, local_gain, rough_law

_LINEAR_RANGE = 1e-3  # LQR's model is checked from starts of this share of their size
_LISTED = 2**22  # entries of the lost states that a report keeps


def by_trajectories(
    problem: Problem,
    options: dict[str, Any],
    checkpoint: PathLike | None,
    run: Callable[[Problem, dict[str, Any], PathLike | None], Law],
    seed: int,
    progress: bool,
) -> Law:
    """By way of a reduced model where that is needed, or possible and faster."""
    if (starts := options.pop("initial_states", None)) is not None:
        problem = problem.replace(initial_states=starts)
    # Any other problem that fits the solver is solved whole, if it does not reduce or was begun so.
    optional = not problem.large and problem.dim <= limits.SOLVER_DIMENSION
    if not reducible(problem) or (optional and is_of_version_1(checkpoint)):
        return run(problem, options, checkpoint)
    paths = [checkpoint]

    def design(model: Model) -> Law:
        changed = dict(options)
        if np.ndim(options.get("coordinates", 0)):
            axes = checks.states("coordinates", options["coordinates"], problem.dim)
            changed["coordinates"] = axes @ model.lift.T
        return run(model.problem, changed, paths.pop() if paths else None)  # of the first model

    try:
        return _solve(problem, design, seed, progress)
    except spectrum.Irreducible:
        if not optional:
            raise
    return run(problem, options, checkpoint)


def _solve(problem: Problem, design: Callable[[Model], Law], seed: int, progress: bool) -> Law:
    """`design` solves a reduced problem. The model is first tried with a law that costs little."""
    reducer = Reducer(problem, seed)
    style = "{desc} [{elapsed}{postfix}, {n} time steps]"
    with tqdm(desc="reduction", bar_format=style, disable=not progress) as reducer.bar:
        reducer.required(rough_law, reducer.held_out)
        law, check = reducer.verified(lambda _: design(reducer.model), reducer.held_out)
        return _finish(reducer, law, check)


def lqr(problem: Problem, design: Callable[[Problem], Law]) -> Law:
    reducer = Reducer.of(problem)
    return _finish(reducer, *reducer.required(design, lambda: _LINEAR_RANGE * reducer.held_out()))


def _finish(reducer: Reducer, law: Law, check: Check) -> Law:
    """The law of the full plant, with what that plant showed in its report."""
    model, report = reducer.model, law.report
    reducer.stage("eigenvalues of the full closed loop")
    values = spectrum.closed_loop(reducer.plant, local_gain(law) @ model.project)
    reducer.plant.release()
    report.details |= {"reduced_order": model.order, "reduction_error": check.error}
    report.details["interpolation_points"] = model.points
    if "lost_states" in report.details:
        lost = report.details["lost_states"][: max(1, _LISTED // model.full.dim)]
        report.details["lost_states"] = model.full.equilibrium + lost @ model.lift
    faults = [report.message]
    abscissa = float(values[0].real)
    if abscissa >= 0 > report.abscissa:
        faults.append(
            "a mode that the reduced model dropped is unstable: the full closed loop has an "
            f"eigenvalue with real part {abscissa:+.3g}"
        )
    report.abscissa, report.stabilising = abscissa, report.stabilising and abscissa < 0
    if not check.error <= AGREEMENT:
        report.outcome = "unverified" if report.converged else report.outcome
        faults.append(
            f"the plant does not reduce well: at order {model.order}, the law's costs on the "
            f"reduced and the full plant differ by {check.error:.1%}"
        )
    report.message = ". ".join(filter(None, faults))
    return model.lifted(law)
