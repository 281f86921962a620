"""Feedback laws from Hamilton-Jacobi-Bellman equations, by tensor trains."""

from . import models
from .evaluate.assess import assess
from .evaluate.open_loop import open_loop
from .evaluate.plot import plot
from .evaluate.residual import residual
from .evaluate.schedule import schedule
from .evaluate.simulate import simulate
from .law.blocks import to_control
from .law.c99 import to_c
from .law.law import Law
from .methods.load import load
from .methods.lqr import lqr
from .methods.solve import solve
from .paper.assembly import SolverWarning
from .problem.problem import Problem
from .version import __version__ as __version__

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
    "residual",
    "schedule",
    "simulate",
    "solve",
    "to_c",
    "to_control",
]
