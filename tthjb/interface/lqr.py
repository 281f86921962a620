"""The linear-quadratic regulator of a problem's linearisation."""

import time
import warnings

from ..law.law import Law, lqr_law
from ..paper.assembly import SolverWarning
from ..problem import support
from ..problem.problem import Problem
from ..standard.problem import Standard
from ..standard.regulator import Regulator
from ..standard.spectrum import Spectrum
from ..tensor.linalg import Array
from . import stability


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
    support.require_problem(problem)
    problem, ignored = _at_rest(problem)
    support.require("lqr", problem)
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
