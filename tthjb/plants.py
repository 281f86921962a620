"""Which kind of plant serves a problem, and work on it that may refute what was inferred of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from .extensions.large.plant import Large, Reducible
from .extensions.stochastic.finite import FinitePlant
from .open_loop.derivatives import Misread
from .open_loop.plant import SearchedPlant
from .problem.problem import Problem
from .problem.refusals import require, too_many_states

REDUCED_FROM = 200  # states from which the trajectory method tries to reduce any other problem

Result = TypeVar("Result")


def plant_of(problem: Problem) -> SearchedPlant:
    """It is made once, since it may keep a reduced model."""
    if not problem._plant:
        problem._plant.append(_new_plant(problem))
    return problem._plant[0]


def _new_plant(problem: Problem) -> SearchedPlant:
    standard = problem.standard
    if not standard.comes_to_rest:
        return FinitePlant(problem)
    if problem.large:
        return Large(problem)
    projects = problem.matrices is not None or standard.actuator.constant
    projects &= not len(problem.angles) and standard.region is None
    return (
        Reducible(problem) if projects and problem.dim >= REDUCED_FROM else SearchedPlant(standard)
    )


def require_searchable(method: str, problem: Problem) -> None:
    if not plant_of(problem).reducible and (cause := too_many_states(problem)):
        raise ValueError(cause)
    require(method, problem)


def attempt(method: str, problem: Problem, work: Callable[[Problem], Result]) -> Result:
    """Do the `work`. If its runs refute what was inferred of the problem, do it again without."""
    require_searchable(method, problem)
    try:
        return work(problem)
    except Misread:
        if not problem._source.inferring:
            raise
    as_stated = problem._restated(replace(problem._source, inferring=False), {}, ["domain"])
    return attempt(method, as_stated, work)
