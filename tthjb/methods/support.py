"""What each method supports. docs/limits.md has the same table.

A new kind of problem gets one row here. Every entry point asks `require` before it does any work.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..arguments import limits
from ..problem.problem import Problem

METHODS = ("galerkin", "trajectory", "lqr", "open_loop")


class Feature(NamedTuple):
    present: Callable[[Problem], object]
    refused_by: tuple[str, ...]
    refusal: Callable[[Problem], str]


def _past_the_limit(problem: Problem) -> str:
    return f"the problem's dim = {problem.dim} is past the limit of {limits.SOLVER_DIMENSION}"


FEATURES = {
    "angles": Feature(
        lambda problem: len(problem.angles),
        ("galerkin",),
        lambda _: (
            "the Galerkin method cannot take angles: its polynomials are not periodic. Use "
            'method="trajectory", or drop angles to solve within the box alone'
        ),
    ),
    "a price that couples two bounded inputs": Feature(
        lambda problem: problem.standard.coupling is not None,
        METHODS,
        lambda _: (
            "gamma couples two inputs that both have bounds, and the optimal control is then "
            "not a saturation of each. Use one gamma per input, or drop one of the bounds"
        ),
    ),
    "a large sparse plant": Feature(
        lambda problem: problem.large,
        ("galerkin",),
        lambda _: 'a large sparse problem needs method="trajectory", which reduces it',
    ),
    "very many states, which can be reduced": Feature(
        lambda problem: problem.dim > limits.SOLVER_DIMENSION and problem.plant.reducible,
        ("galerkin",),
        _past_the_limit,
    ),
    "very many states, which cannot": Feature(
        lambda problem: problem.dim > limits.SOLVER_DIMENSION and not problem.plant.reducible,
        ("galerkin", "trajectory", "open_loop"),
        _past_the_limit,
    ),
    "a kink at the equilibrium": Feature(
        lambda problem: not problem.large and problem.standard.flaw,
        ("trajectory", "lqr", "open_loop"),
        lambda problem: problem.standard.no_linearisation,
    ),
}


def require(method: str, problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a tthjb.Problem, not {type(problem)}")
    for feature in FEATURES.values():
        if method in feature.refused_by and feature.present(problem):
            raise ValueError(feature.refusal(problem))
