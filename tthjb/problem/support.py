"""What every entry point checks before it does any work. docs/limits.md has the table."""

from ..arguments import labels, limits
from .problem import Problem


def require_problem(problem: object, **states: object) -> Problem:
    """The checked problem. Any labels of the `states` must be in its order."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a tthjb.Problem, not {type(problem)}")
    labels.read(problem._labels, states)
    problem._witness.warn_if_edited()
    return problem


def require(method: str, problem: Problem) -> None:
    """Refuse a problem that this method cannot take, with the cause and a remedy."""
    for part in problem._parts:
        if refusal := part.refusal(method, problem):
            raise ValueError(refusal)
    if method == "galerkin":
        require_few_states(problem)
    elif not problem.large and problem.standard.flaw:
        raise ValueError(problem.standard.no_linearisation)


def require_few_states(problem: Problem) -> None:
    if problem.dim > limits.SOLVER_DIMENSION:
        raise ValueError(
            f"the problem's dim = {problem.dim} is past the limit of {limits.SOLVER_DIMENSION}"
        )
