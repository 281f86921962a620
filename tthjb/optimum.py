"""`open_loop`: the cheapest control from one initial state."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from .arguments import checks, nonfinite
from .paper.assembly import SolverWarning
from .plants import attempt, plant_of
from .problem.problem import Problem, require_problem
from .simulation.control import Feedback
from .simulation.run import Run


def open_loop(problem: Problem, x0: ArrayLike, *, guess: Feedback = None, seed: int = 0) -> Run:
    """Find the cheapest open-loop control from `x0`, by iterative LQR from many first guesses.

    The reported cost comes from simulating that control again with shorter steps, so it is an upper
    bound on the true optimum. A warning says if that simulation fails. State constraints are
    respected. If no control is found that reaches the equilibrium, `stabilised` is false and
    `cost` is infinite.

    With a horizon, the trajectory ends there. A problem with noise is refused, because its optimal
    control is a feedback. For a large sparse problem the result is the optimum of a reduced model,
    whose order is in `reduced_order`.

    Args:
        problem: The optimal control problem.
        x0: The initial state.
        guess: A law or any other feedback, whose trajectory is one more first guess. The result
            never costs more than this feedback does.
        seed: The seed of the random first guesses.

    Returns:
        A :class:`~tthjb.Run`, which holds the optimal trajectory, its control and its cost.
    """
    require_problem(problem, guess, x0=x0)
    start = checks.state("x0", x0, problem.dim)
    seed = checks.integer("seed", seed, 0)
    with nonfinite.watching(problem.standard.units) as watch:
        best = attempt("open_loop", problem, lambda p: plant_of(p).optimum(start, guess, seed))
    if not np.isfinite(best.cost):
        watch.refuse()
    if complaint := watch.complaint(not best.searched):
        warnings.warn(f"in the optimisation, {complaint}", SolverWarning, stacklevel=2)
    if not best.replayed:
        warnings.warn(
            "the best control could not be confirmed with shorter time steps, which can happen "
            "when it saturates on an unstable plant. Its trajectory and cost come from the "
            "optimiser's own time grid",
            SolverWarning,
            stacklevel=2,
        )
    if not best.searched:
        warnings.warn(
            "the optimiser found nothing as cheap as a feedback law, so this is the trajectory of "
            "that law. It is not established that it is optimal: try another seed",
            SolverWarning,
            stacklevel=2,
        )
    return best
