"""Newton's method on all n^d coefficients: Algorithm 2.1 for eq. (3.3), with no shift.

With few variables and a high degree, a shifted step amplifies errors by many orders of magnitude.
Unshifted steps from LQR converge in a handful, if the equations have a solution nearby.
"""

from dataclasses import replace

import numpy as np

from ..arguments import limits
from ..law.law import Law
from ..paper import basis
from ..paper.space import Space
from ..paper.system import DenseEquations, along_modes
from ..tensor import amen
from ..tensor.train import TT
from .guess import coefficients
from .measures import growth, is_positive
from .state import FAILED, GalerkinState
from .task import Task, nodes_needed

_EXACT = 1e-7  # after an increment this small, quadratic convergence leaves only rounding


def dense_equations(task: Task) -> DenseEquations:
    problem = task.problem
    return DenseEquations(problem, Space(problem.dim, task.n, nodes_needed(problem, task.n)))


def newton_residual(equations: DenseEquations, v: TT) -> float:
    flat = v.full().ravel()
    matrix, right = equations.linearised(flat)
    return float(np.linalg.norm(matrix @ flat[1:] - right) / (np.linalg.norm(right) or 1))


def _plausible(task: Task, space: Space, v: TT, require_stable: bool) -> bool:
    """Whether V could be a value function: positive, and if so required, stabilising."""
    values = along_modes([space.at_nodes] * len(v), v.full())
    values -= basis.evaluate(v, np.zeros((1, len(v))))[0]
    return is_positive(values) and not (require_stable and growth(task.problem, v) >= 0)


def newton_fits(task: Task) -> bool:
    """Whether the dense equations are within the limits on their size, the rank and the memory."""
    n, d = task.n, task.problem.dim
    if n**d > limits.DENSE_UNKNOWNS:
        return False
    return n ** (d // 2) <= task.max_rank and 32e-9 * n ** (2 * d) <= task.max_memory


def newton_step(
    task: Task, equations: DenseEquations, state: GalerkinState, require_stable: bool
) -> GalerkinState:
    """With `require_stable`, a root that does not stabilise fails, so another scheme may try."""
    thresholds = task.thresholds
    old = (state.recent or [state.best])[-1]
    before = old.full().ravel()
    v = np.append(0, np.linalg.solve(*equations.linearised(before)))
    if not np.isfinite(v).all():
        raise FloatingPointError("the step overflowed")
    increment = float(np.linalg.norm(v[1:] - before[1:]) / (np.linalg.norm(v) or 1))
    new = TT.from_full(v.reshape(old.shape))
    # Steps are cheap, so they go past `tol` for as long as they gain.
    done = increment <= task.tol and (increment <= _EXACT or increment > state.increment / 2)
    record = state.record(task) | {"increment": increment, "error": increment}
    state = state.accept(new, record, done)
    stuck = (
        len(state.history) >= thresholds.newton_steps or state.idle >= thresholds.newton_patience
    )
    failed = not _plausible(task, equations.space, new, require_stable) if done else stuck
    return replace(state, outcome=FAILED) if failed else state


def newton_start(task: Task, guess: Law | None) -> GalerkinState:
    space = Space(task.problem.dim, task.n, 2 * task.n)
    v = coefficients(task.given, space, guess, task.order)
    iterate = amen.Iterate(space.one, space.one)  # Newton's method has no use for one
    return GalerkinState(
        attempt=-1, scheme="newton", iterate=iterate, shift=0.0, best=v, order=task.order
    )
