"""The linear-quadratic regulator of a problem's linearisation."""

import time
import warnings

import numpy as np

from ..large import route
from ..law.forms import Quadratic
from ..law.law import Law
from ..law.report import Report
from ..paper.assembly import SolverWarning
from ..problem.problem import Problem
from ..standard import riccati
from ..standard.actuator import Actuator
from ..standard.problem import Standard


def lqr(problem: Problem) -> Law:
    """The law u = u_eq - R⁻¹B'P(x - x_eq), with P from the Riccati equation at the equilibrium.

    A bound on u saturates it as the problem's `constraint` says. A discount ρ shifts A by -ρ/2.
    For a large sparse problem, P is that of a reduced model.

    Raises:
        ValueError: if the linearisation is not stabilisable, naming the eigenvalue; or if there is
            none, naming the function that has a kink.
    """
    if not problem.large:
        return regulator(problem.standard)
    started = time.perf_counter()
    law = route.lqr(problem, lambda reduced: regulator(reduced.standard))
    law.report.time = time.perf_counter() - started
    if law.report.message:
        warnings.warn(law.report.message, SolverWarning, stacklevel=2)
    return law


def regulator(problem: Standard) -> Law:
    started, units = time.perf_counter(), problem.units
    problem.require_separate_bounds()
    a, b, q = problem.linearise()
    p, residual = riccati.solve(a - problem.discount / 2 * np.eye(len(a)), b, q, units.time)
    abscissa = float(np.linalg.eigvals(a - b @ (b.T @ p)).real.max()) / units.time
    report = Report("lqr", residual=residual, abscissa=abscissa, stabilising=abscissa < 0)
    report.time = time.perf_counter() - started
    return Law(Quadratic(p), Actuator(b), problem.penalty.constraint, units, report)
