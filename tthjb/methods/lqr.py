"""The linear-quadratic regulator of a problem's linearisation."""

import time
import warnings

from ..law.forms import Quadratic
from ..law.law import Law
from ..law.report import Report
from ..paper.assembly import SolverWarning
from ..problem.problem import Problem
from ..standard.actuator import Actuator
from ..standard.problem import Standard
from ..standard.regulator import Regulator
from . import stability, support


def lqr(problem: Problem) -> Law:
    """The law u = u_eq - R⁻¹B'P(x - x_eq), with P from the Riccati equation at the equilibrium.

    A bound on u saturates it as the problem's `constraint` says. A discount ρ shifts A by -ρ/2.
    For a large sparse problem, P is that of a reduced model.

    Raises:
        ValueError: if the linearisation is not stabilisable, naming the eigenvalue; or if there is
            none, naming the function that has a kink.
    """
    started = time.perf_counter()
    support.require_problem(problem)
    support.require("lqr", problem)
    law, _, abscissa = problem.plant.regulated(lambda model, lift: regulator(model))
    stability.confirm(law.report, abscissa)
    law.report.time = time.perf_counter() - started
    if law.report.message:
        warnings.warn(law.report.message, SolverWarning, stacklevel=2)
    return law


def regulator(problem: Standard) -> Law:
    found = Regulator.of(problem)
    abscissa = found.abscissa / problem.units.time
    report = Report("lqr", residual=found.residual, abscissa=abscissa, stabilising=abscissa < 0)
    return Law.of(problem, Quadratic(found.matrix), report, Actuator(problem.actuator.offset))
