"""Feedback laws from Hamilton-Jacobi-Bellman equations, by tensor trains."""

from . import models
from .compendium.plot import plot
from .core.law import Law, load
from .core.problem import Problem
from .core.report import SolverWarning
from .feedback.assess import assess
from .feedback.blocks import to_control
from .feedback.c99 import to_c
from .feedback.optimum import open_loop
from .feedback.simulate import simulate
from .solvers.lqr import lqr
from .solvers.solve import solve

__version__ = "0.2.0"
__all__ = [
    "Law",
    "Problem",
    "SolverWarning",
    "assess",
    "load",
    "lqr",
    "models",
    "open_loop",
    "plot",
    "simulate",
    "solve",
    "to_c",
    "to_control",
]
