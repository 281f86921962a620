"""The optimal trajectory from one state: the yardstick for every law."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import checks, undefined
from ...paper.assembly import SolverWarning
from ...problem import support
from ...problem.problem import Problem
from ...simulation.controller import Feedback
from ...simulation.run import Run
from .plant import attempt, searched


def open_loop(problem: Problem, x0: ArrayLike, *, guess: Feedback = None, seed: int = 0) -> Run:
    """The cheapest control from `x0` that iterative LQR finds from many first guesses.

    The cost is that of the returned control, run again in shorter steps, so it bounds the true
    optimum from above. A warning says if that run fails. If no control is found that reaches the
    equilibrium, `stabilised` is false and `cost` infinite. It keeps any limits on the state.

    With a horizon, the run ends there. Noise is refused, since the optimum is then a feedback.

    For a large sparse problem this is the optimum of a reduced model, which is checked from `x0`.
    The run's `reduced_order` says so.

    Args:
        problem, x0: what to solve.
        guess: a law or any other feedback, to start from as well. The result is never worse.
        seed: for the random guesses.
    """
    support.require_problem(problem, x0=x0)
    start, seed = checks.state("x0", x0, problem.dim), checks.integer("seed", seed, 0)
    with undefined.watching(problem.standard.units) as watch:
        best = attempt("open_loop", problem, lambda p: searched(p).optimum(start, guess, seed))
    if not np.isfinite(best.cost):
        watch.refuse()
    if complaint := watch.complaint(not best.searched):
        warnings.warn(f"in the search, {complaint}", SolverWarning, stacklevel=2)
    if not best.replayed:
        warnings.warn(
            "the best control left its course when it was run again in shorter steps, as one at "
            "its bound can on an unstable plant. Its path and cost are from the search's own grid",
            SolverWarning,
            stacklevel=2,
        )
    if not best.searched:
        warnings.warn(
            "the search found nothing as cheap as a plain feedback, whose run this is. That it is "
            "optimal is not established: try another seed",
            SolverWarning,
            stacklevel=2,
        )
    return best
