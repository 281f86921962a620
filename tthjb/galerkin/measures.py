"""What the Galerkin method measures of a V: its rates, its residual, and its need of memory."""

import numpy as np

from ..paper import basis
from ..paper.assembly import Assembly
from ..paper.system import PolicyState, ShiftedSystem, Step
from ..standard.problem import Standard
from ..tensor import amen
from ..tensor.cross import Pivots
from ..tensor.linalg import Array
from ..tensor.train import TT
from .task import Task

# V counts as infinite if its `own_rate` is below this fraction of the plant's rate.
INFINITE = 1e-12
_RESIDUAL_BATCHES = 4  # a residual is estimated from this many batches of random states
_RESIDUAL_BATCH = 64  # the number of states in each of those batches
_GROWTH_STEP = 1e-5  # the finite-difference step for the gain of V's control at the origin
_NEGATIVE = 0.05  # a V that falls this share of its maximum below V(0) is no value function
_THREADED_FROM = 1e7  # operations of a local product; threads slow smaller ones down


def cost_scale(assembly: Assembly, legendre: TT) -> float:
    """The standard deviation of l plus the cost of V's control: the equation's own scale."""
    equation, x = assembly.equation, assembly.samples
    u = equation.feedback(x, basis.evaluate(legendre, x)[1])
    return float(np.std(equation.running_cost(x, u)))


def own_rate(assembly: Assembly, new: Step) -> float:
    """|l + u²| / |V|: the inverse of V's own time scale."""
    return cost_scale(assembly, new.legendre) / new.size


def unbounded(task: Task, rate: float) -> bool:
    """Whether V has grown so far that its `own_rate` is nothing beside the plant's."""
    return rate < INFINITE * task.rate


def growth(problem: Standard, legendre: TT) -> float:
    """The rate at which V's quadratic part would grow under its own control."""

    def control(x: Array) -> Array:
        return problem.feedback(x, basis.evaluate(legendre, x)[1])

    closed = problem.closed_loop(control, _GROWTH_STEP)
    return float(2 * np.linalg.eigvals(closed).real.max() - problem.discount)


def residual(
    assembly: Assembly, legendre: TT, tol: float, pivots: list[Pivots], rng: np.random.Generator
) -> float:
    """The L² norm of the Galerkin residual over that of l + u², both without their means.

    It is estimated from random points.
    """
    space = assembly.space
    v = space.each(space.from_legendre, legendre)
    state = PolicyState(iterate=amen.Iterate(v, v), shift=0.0, pivots=pivots)
    system = ShiftedSystem(assembly, state, tol, rng, implicit=False)
    batches = rng.uniform(-1, 1, (_RESIDUAL_BATCHES, space.d, _RESIDUAL_BATCH))
    values = [system.residual(points.T) for points in batches]
    return float(np.std(values) / (cost_scale(assembly, legendre) or 1))


def is_positive(values: Array) -> bool:
    """Whether these values of V - V(0) could be those of a value function."""
    return bool(values.min() >= -_NEGATIVE * values.max())


@np.errstate(all="ignore")
def hjb_residual(task: Task, legendre: TT) -> float:
    """The RMS residual of the HJB equation itself at random states, over that of l + u²."""
    problem = task.given
    x = problem.uniform(task.rng("HJB residual"), _RESIDUAL_BATCHES * _RESIDUAL_BATCH)
    value, gradient = task.form(legendre)(x)
    size = np.linalg.norm(problem.terms(x, value, gradient).sum(axis=0))
    scale = np.linalg.norm(problem.running_cost(x, problem.feedback(x, gradient)))
    return float(np.nan_to_num(size / (scale or 1), nan=np.inf))


@np.errstate(all="ignore")
def is_negative(task: Task, legendre: TT) -> bool:
    """Whether V falls clearly below zero in the box. The HJB equation has such solutions too."""
    x = task.given.uniform(task.rng("HJB residual"), _RESIDUAL_BATCH)
    return not is_positive(task.form(legendre)(x)[0])


def penalised_residual(task: Task, legendre: TT) -> float:
    """The HJB residual, plus 1 if V is negative. It compares iterates of different attempts."""
    return hjb_residual(task, legendre) + is_negative(task, legendre)


def gigabytes(assembly: Assembly, iterate: amen.Iterate) -> float:
    """What the next sweep needs: the interfaces of all sites, and one site's work arrays."""
    r = np.array(iterate.solution.ranks) + max(iterate.z.ranks)
    sizes = r**2 * (np.array(assembly.drift.ranks) + 24 * (len(assembly.steering) or 4))
    return float(8e-9 * (sizes.sum() + 4 * assembly.space.n * sizes.max()))


def worth_threads(assembly: Assembly, iterate: amen.Iterate) -> bool:
    return max(iterate.x.ranks) ** 3 * max(assembly.drift.ranks) > _THREADED_FROM
