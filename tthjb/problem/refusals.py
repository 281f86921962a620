"""What each method refuses before it does any work. docs/reference/limits.md has the table."""

from __future__ import annotations

from ..arguments import limits
from .problem import Problem

COUPLED = (
    "gamma couples two inputs that both have bounds, and the optimal control is then not a "
    "saturation of each. Use one gamma per input, or drop one of the bounds"
)


def refusal(method: str, problem: Problem) -> str:
    """Why this method cannot take the problem, with a remedy; or nothing.

    The methods are "galerkin", "trajectory", "lqr" and "open_loop".
    """
    if cause := _of_galerkin(problem) if method == "galerkin" else _of_paths(method, problem):
        return cause
    if problem.standard.coupling is not None:
        return COUPLED
    if problem.matrices is not None and (
        cause := problem.matrices.constrained_nodes(problem.equilibrium, problem.domain)
    ):
        return cause
    if method == "galerkin":
        return too_many_states(problem)
    return "" if problem.large else problem.standard.no_linearisation


def _of_galerkin(problem: Problem) -> str:
    if len(problem.angles):
        return (
            "the Galerkin method cannot take angles: its polynomials are not periodic. Use "
            'method="auto", or drop angles to solve within the box alone'
        )
    if problem.standard.region is not None:
        remedy = "open_loop for one initial state" if problem.horizon else 'method="auto"'
        return (
            "the Galerkin method cannot enforce state constraints (x_min, x_max or safe), as its V "
            f"is one polynomial on the whole box. Use {remedy}"
        )
    if problem.large:
        return 'a large sparse problem needs method="auto", which reduces it'
    return ""


def _of_paths(method: str, problem: Problem) -> str:
    if problem.noise is not None and method in ("trajectory", "open_loop"):
        return (
            "the trajectory method and open_loop cannot take noise, as they follow one path. "
            'Use method="galerkin". Or design for problem.replace(noise=None), and try that law '
            "under noise with simulate or assess"
        )
    if problem.horizon and method == "trajectory":
        return (
            "the trajectory method cannot take a horizon, as its law does not depend on time. Use "
            'method="galerkin", or open_loop for one initial state'
        )
    return ""


def require(method: str, problem: Problem) -> None:
    if cause := refusal(method, problem):
        raise ValueError(cause)


def too_many_states(problem: Problem) -> str:
    if problem.dim <= limits.SOLVER_DIMENSION:
        return ""
    return f"the problem's dim = {problem.dim} is past the limit of {limits.SOLVER_DIMENSION}"
