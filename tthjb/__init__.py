"""Feedback laws from Hamilton-Jacobi-Bellman equations, by tensor trains."""

from . import models
from .extensions.export.blocks import to_control
from .extensions.export.c99 import to_c
from .extensions.open_loop.assess import assess
from .extensions.open_loop.entry import open_loop
from .extensions.plot.entry import plot
from .extensions.setpoints.entry import schedule
from .interface.load import load
from .interface.lqr import lqr
from .interface.residual import residual
from .interface.simulate import simulate
from .interface.solve import solve
from .law.law import Law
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
