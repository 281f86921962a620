"""Feedback laws from Hamilton-Jacobi-Bellman equations, by tensor trains."""

from . import models
from .assess import assess
from .check.assessment import Assessment
from .evaluate import residual, simulate
from .extensions.export.c99 import to_c
from .extensions.export.python_control import to_control
from .extensions.plot import plot
from .extensions.setpoints.scheduling import schedule
from .extensions.stochastic.noisy import NoisyRun
from .law.law import Law, TensorTrain
from .law.report import Report
from .law.schedule import Schedule
from .laws import load, lqr
from .optimum import open_loop
from .paper.assembly import SolverWarning
from .problem.problem import Problem
from .simulation.run import Run
from .solve import solve

__version__ = "0.3.0"
__all__ = [
    "Assessment",
    "Law",
    "NoisyRun",
    "Problem",
    "Report",
    "Run",
    "Schedule",
    "SolverWarning",
    "TensorTrain",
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
