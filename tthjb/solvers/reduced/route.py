"""The trajectory method and LQR for a large plant, by way of its reduced model."""

from collections.abc import Callable

from tqdm.auto import tqdm

from ...core.law import Law
from ...core.problem import Problem
from . import spectrum
from .model import Model
from .reducer import AGREEMENT, Check, Reducer, local_gain, rough_law

_LINEAR_RANGE = 1e-3  # LQR's model is checked from starts of this share of their size
_LISTED = 2**22  # entries of the lost states that a report keeps


def solve(problem: Problem, design: Callable[[Model], Law], seed: int, progress: bool) -> Law:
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
