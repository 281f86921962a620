"""What each method supports. docs/limits.md has the same table.

A new kind of problem gets one row here. Every entry point asks `require` before it does any work.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ..arguments import labels, limits
from ..problem.problem import Problem
from ..standard.problem import Misread

METHODS = ("galerkin", "trajectory", "lqr", "open_loop")
Result = TypeVar("Result")


class Feature(NamedTuple):
    present: Callable[[Problem], object]
    refused_by: tuple[str, ...]
    refusal: Callable[[Problem], str]


def _past_the_limit(problem: Problem) -> str:
    return f"the problem's dim = {problem.dim} is past the limit of {limits.SOLVER_DIMENSION}"


def _constrained_nodes(problem: Problem) -> str:
    given = problem.matrices
    return given.constrained_nodes(problem.equilibrium, problem.domain) if given else ""


FEATURES = {
    "angles": Feature(
        lambda problem: len(problem.angles),
        ("galerkin",),
        lambda _: (
            "the Galerkin method cannot take angles: its polynomials are not periodic. Use "
            'method="trajectory", or drop angles to solve within the box alone'
        ),
    ),
    "noise": Feature(
        lambda problem: problem.noise is not None,
        ("trajectory", "open_loop"),
        lambda _: (
            "the trajectory method and open_loop cannot take noise, as they follow single runs. "
            'Use method="galerkin". Or design for problem.replace(noise=None), and try that law '
            "under noise with simulate or assess"
        ),
    ),
    "a horizon": Feature(
        lambda problem: problem.horizon is not None,
        ("trajectory",),
        lambda _: (
            "the trajectory method cannot take a horizon, as its law does not depend on time. Use "
            'method="galerkin", or open_loop for one start'
        ),
    ),
    "limits on the state": Feature(
        lambda problem: problem.standard.region is not None,
        ("galerkin",),
        lambda problem: (
            "the Galerkin method cannot keep limits on the state (x_min, x_max or safe), as its V "
            "is one polynomial on the whole box. "
            + (
                'Use method="trajectory"'
                if problem.horizon is None
                else "Use open_loop for one start"
            )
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
    "Dirichlet nodes left in its matrices": Feature(
        _constrained_nodes, METHODS, _constrained_nodes
    ),
    "a kink at the equilibrium": Feature(
        lambda problem: not problem.large and problem.standard.flaw,
        ("trajectory", "lqr", "open_loop"),
        lambda problem: problem.standard.no_linearisation,
    ),
}


def require_problem(problem: object, **states: object) -> Problem:
    """The checked problem. Any labels of the `states` must be in its order."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a tthjb.Problem, not {type(problem)}")
    labels.read(problem._labels, states)
    problem._witness.warn_if_edited()
    return problem


def require(method: str, problem: Problem) -> None:
    for feature in FEATURES.values():
        if method in feature.refused_by and feature.present(problem):
            raise ValueError(feature.refusal(problem))


def attempt(method: str, problem: Problem, work: Callable[[Problem], Result]) -> Result:
    """Do the `work`. If its runs refute what was inferred of the problem, do it again without."""
    require(method, problem)
    try:
        return work(problem)
    except Misread:
        if (plain := problem._as_stated()) is None:
            raise
    return attempt(method, plain, work)
