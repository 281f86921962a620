"""Feedback laws from Hamilton-Jacobi-Bellman equations, by tensor trains."""

from . import models
from .core.law import Law, load
from .core.problem import Problem
from .core.report import SolverWarning
from .feedback.optimum import open_loop
from .feedback.simulate import simulate
from .solvers.lqr import lqr
from .solvers.solve import solve

__version__ = "0.1.0"
__all__ = ["Law", "Problem", "SolverWarning", "load", "lqr", "models", "simulate", "solve"]
