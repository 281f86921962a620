"""The linear-quadratic regulator of a problem's linearisation."""

import time

import numpy as np

from ..core import riccati
from ..core.actuator import Actuator
from ..core.law import Law
from ..core.problem import Problem
from ..core.report import Report
from ..core.values import Quadratic


def lqr(problem: Problem) -> Law:
    """The law u = -B'Px/γ, with P from the Riccati equation at the origin and B = g(0).

    A bound on u saturates it as the problem's `constraint` says. A discount ρ shifts A by -ρ/2.

    Raises:
        ValueError: if the linearisation is not stabilisable; the message names the eigenvalue.
    """
    started = time.perf_counter()
    a, b, q = problem.linearise()
    p, residual = riccati.solve(a - problem.discount / 2 * np.eye(len(a)), b, q, problem.gamma)
    abscissa = float(np.linalg.eigvals(a - b @ (b.T @ p) / problem.gamma).real.max())
    report = Report("lqr", residual=residual, abscissa=abscissa, stabilising=abscissa < 0)
    report.time = time.perf_counter() - started
    return Law(Quadratic(p), Actuator(b), problem._penalty, report)
