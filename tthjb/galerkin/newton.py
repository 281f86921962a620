"""Newton's method on all n^d coefficients: Algorithm 2.1 for eq. (3.3), with no shift.

With few variables and a high degree, a shifted step amplifies errors by many orders of magnitude.
Unshifted steps from LQR converge in a handful, if the equations have a solution nearby.
"""

from dataclasses import replace

import numpy as np

from ..arguments import checks
from ..law.law import Law
from ..paper import basis
from ..paper.space import Space
from ..standard.problem import Standard
from ..tensor import amen
from ..tensor.linalg import Array
from ..tensor.train import TT
from .guess import coefficients
from .measures import growth, is_positive
from .state import FAILED, GalerkinState, Task, nodes_needed

_EXACT = 1e-7  # after an increment this small, quadratic convergence leaves only rounding
_MAX_STEPS = 15
_PATIENCE = 3  # steps without progress


class DenseEquations:
    """The Galerkin equations, from f, g and l at every node."""

    def __init__(self, problem: Standard, n: int) -> None:
        self.problem, d = problem, problem.dim
        self.space = space = Space(d, n, nodes_needed(problem, n))
        self.x = space.nodes[np.indices([space.q] * d).reshape(d, -1).T]
        self.drift = problem.sampled("drift", problem.drift, self.x)
        self.cost = problem.sampled("state_cost", problem.state_cost, self.x)
        self.g = problem.sampled("actuator", problem.actuator, self.x)
        # For each variable p, the matrices that give ∂V/∂x_p at the nodes, one per mode.
        slope = space.at_nodes @ basis.derivative(n)
        self.slopes = [[slope if k == p else space.at_nodes for k in range(d)] for p in range(d)]

    def policy(self, v: Array) -> tuple[Array, Array]:
        """The closed loop's rate f + g u and its running cost at the nodes, for the u of V."""
        gradient = np.column_stack([_along_modes(m, v) for m in self.slopes])
        u = self.problem.penalty.control(np.einsum("pdm,pd->pm", self.g, gradient) / -2)
        rate = self.drift + np.einsum("pdm,pm->pd", self.g, u)
        return rate, self.cost + self.problem.price(u)

    def linearised(self, v: Array) -> tuple[Array, Array]:
        """A[u] and b[u] without the constant, which V leaves open, and without its equation."""
        (rate, cost), space = self.policy(v), self.space
        d, n, pairs = space.d, space.n, np.zeros(1)
        for p, trials in enumerate(self.slopes):
            # Each mode goes from its nodes q to the pairs (test i, trial j).
            sites = [np.einsum("iq,qj->ijq", space.project, m).reshape(n * n, -1) for m in trials]
            pairs = pairs - _along_modes(sites, rate[:, p])
        tests_first = [*range(0, 2 * d, 2), *range(1, 2 * d, 2)]
        matrix = pairs.reshape([n] * 2 * d).transpose(tests_first).reshape(n**d, -1)
        matrix = matrix + self.problem.discount * np.eye(n**d)
        return matrix[1:, 1:], _along_modes([space.project] * d, cost)[1:]

    def improve(self, v: Array) -> Array:
        return np.append(0, np.linalg.solve(*self.linearised(v)))

    def residual(self, v: Array) -> float:
        matrix, right = self.linearised(v)
        return float(np.linalg.norm(matrix @ v[1:] - right) / (np.linalg.norm(right) or 1))

    def plausible(self, v: TT, require_stable: bool) -> bool:
        """Whether V could be a value function: positive, and if so required, stabilising."""
        values = _along_modes([self.space.at_nodes] * len(v), v.full())
        values -= basis.evaluate(v, np.zeros((1, len(v))))[0]
        return is_positive(values) and not (require_stable and growth(self.problem, v) >= 0)


def fits(task: Task, max_memory: float) -> bool:
    """Whether the dense equations are within the limits on their size, the rank and the memory."""
    n, d = task.n, task.problem.dim
    if n**d > checks.DENSE_UNKNOWNS:
        return False
    return n ** (d // 2) <= task.max_rank and 32e-9 * n ** (2 * d) <= max_memory


def _along_modes(matrices: list[Array], tensor: Array) -> Array:
    """One matrix applied to each mode of a flattened tensor. Each turn moves a mode to the end."""
    for matrix in matrices:
        tensor = tensor.reshape(matrix.shape[1], -1).T @ matrix.T
    return tensor.ravel()


def step(
    task: Task, equations: DenseEquations, state: GalerkinState, require_stable: bool = True
) -> GalerkinState:
    """With `require_stable`, a root that does not stabilise fails, so another scheme may try."""
    old = (state.recent or [state.best])[-1]
    v = equations.improve(before := old.full().ravel())
    if not np.isfinite(v).all():
        raise FloatingPointError("the step overflowed")
    increment = float(np.linalg.norm(v[1:] - before[1:]) / (np.linalg.norm(v) or 1))
    new = TT.from_full(v.reshape(old.shape))
    # Steps are cheap, so they go past `tol` for as long as they gain.
    done = increment <= task.tol and (increment <= _EXACT or increment > state.increment / 2)
    record = state.record(task) | {"increment": increment, "error": increment}
    state = state.accept(new, record, done)
    stuck = len(state.history) >= _MAX_STEPS or state.idle >= _PATIENCE
    failed = not equations.plausible(new, require_stable) if done else stuck
    return replace(state, outcome=FAILED) if failed else state


def start(task: Task, guess: Law | None) -> GalerkinState:
    space = Space(task.problem.dim, task.n, 2 * task.n)
    v = coefficients(task.given, space, guess, task.order)
    iterate = amen.Iterate(space.one, space.one)  # Newton's method has no use for one
    return GalerkinState(
        attempt=-1, scheme="newton", iterate=iterate, shift=0.0, best=v, order=task.order
    )


def converges(task: Task, guess: Law | None) -> bool:
    """Whether a whole solve from this guess finds a stabilising root."""
    equations, state = DenseEquations(task.problem, task.n), start(task, guess)
    try:
        with np.errstate(all="ignore"):
            while not state.outcome:
                state = step(task, equations, state)
    except (FloatingPointError, np.linalg.LinAlgError):
        return False
    return state.outcome == "converged"
