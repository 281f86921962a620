"""Feedback laws from Hamilton-Jacobi-Bellman equations, by tensor trains."""

from typing import Any

from . import models, optional
from .evaluate import residual, simulate
from .law.law import Law
from .laws import load, lqr, solve
from .paper.assembly import SolverWarning
from .problem.problem import Problem

__version__ = "0.2.0"
__all__ = [
    "Law",
    "Problem",
    "SolverWarning",
    "load",
    "lqr",
    "models",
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
