"""Feedback laws from Hamilton-Jacobi-Bellman equations, by tensor trains."""

from typing import Any

from . import models, optional
from .check.assess import Assessment, assess
from .evaluate import residual, simulate
from .law.law import Law, TensorTrain
from .law.report import Report
from .laws import load, lqr
from .open_loop import open_loop
from .paper.assembly import SolverWarning
from .problem.problem import Problem
from .simulation.run import Run
from .solve import solve

__version__ = "0.2.0"
__all__ = [
    "Assessment",
    "Law",
    "Problem",
    "Report",
    "Run",
    "SolverWarning",
    "TensorTrain",
    "assess",
    "load",
    "lqr",
    "models",
    "open_loop",
    "residual",
    "simulate",
    "solve",
]
__all__ += list(optional.PUBLIC)


def __getattr__(name: str) -> Any:
    """Import the function of an extension when it is first used."""
    if name not in optional.PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return optional.public(name)


def __dir__() -> list[str]:
    return [*globals(), *optional.PUBLIC]
