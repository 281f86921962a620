"""Feedback laws from Hamilton-Jacobi-Bellman equations, by tensor trains."""

from typing import Any

from . import models, optional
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
