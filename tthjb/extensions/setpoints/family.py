"""The problems of a schedule, one for each value s."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ...plants import require_searchable
from ...problem.problem import Problem
from ...tensor.linalg import Array

ProblemAt = Callable[[float], Problem]


def alike(problem_at: ProblemAt, first: float) -> ProblemAt:
    """One that checks each problem against that for `first`, and remembers the last few."""
    if not callable(problem_at):
        raise ValueError(
            f"problem_at must be a function from s to a Problem, not {type(problem_at)}"
        )

    def outline(problem: Problem) -> dict[str, object]:
        infinite = np.isinf(operating_point(problem)).tolist()
        same = {name: getattr(problem, name) for name in ("dim", "inputs", "constraint")}
        return same | {"angles": problem.angles.tolist(), "set of constraints": infinite}

    @lru_cache(maxsize=256)
    def checked(s: float) -> Problem:
        try:
            problem = problem_at(s)
        except ValueError as error:
            raise ValueError(f"problem_at({s:.10g}) failed: {error}") from error
        if not isinstance(problem, Problem):
            raise ValueError(f"problem_at must return a tthjb.Problem, not {type(problem)}")
        require_searchable("trajectory", problem)
        if s == first:
            return problem
        wanted = outline(checked(first))
        for name, part in outline(problem).items():
            if part != wanted[name]:
                raise ValueError(f"problem_at({s:g}) has another {name} than problem_at({first:g})")
        return problem

    return checked


def operating_point(problem: Problem) -> Array:
    """The entries of an `OperatingPoint`."""
    x, units = problem.equilibrium, problem.standard.units
    rooms = np.full(2 * problem.dim, np.inf)
    if problem.x_min is not None and problem.x_max is not None:
        rooms = np.append(x - problem.x_min, problem.x_max - x)
    return np.concatenate([x, rooms, units.trim, units.u_min, units.u_max])
