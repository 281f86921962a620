"""The paper's shifted step as a step in time, which gives V for a finite horizon.

In the time to go τ, the HJB equation is dV/dτ = b[u] - A[u] V, from V = G at τ = 0. An implicit
Euler step of length h solves (A[u] + 1/h) v⁺ = b[u] + v/h, and that is eq. (3.25) with μ = 1/h.
A backward differentiation formula (BDF) of higher order only changes μ, and puts a blend of the
last few V in the place of v. u comes from their extrapolation, and so does the error estimate.

With noise and no horizon, ever longer Euler steps lead to the stationary V.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from ...law.slices import blend, lagrange, mean_hessian
from ...paper.assembly import Assembly
from ...paper.equation import Equation
from ...paper.space import Space
from ...paper.system import PolicyState, ShiftedSystem, Step
from ...tensor import amen
from ...tensor.lazy import Product, compress
from ...tensor.linalg import Array
from ...tensor.train import TT
from .diffusion import NoisyAssembly

_ORDER = 3  # the order of the backward differentiation formula
# The first step is this, times √tol, times the horizon or the unit of time if shorter.
_FIRST = 0.07
# A step's error may be this fraction of tol. It may be larger by the factor horizon / τ, since
# whatever changes fast at first is soon over.
_OF_TOL = 0.025
LOOSEST = 0.05  # the largest relative error of any step
_TRUNCATION = 0.15  # each V that is kept is truncated to this fraction of tol
_QUADRATIC = 1e-3  # multiplies the tolerance for a quadratic V, whose ranks are low in any case
_FINEST = 1e-12  # an accuracy that is still above rounding
_CHEAP_RANK = 5  # below this rank truncation saves no time, so it is a hundred times finer
# A step's error may also hold this multiple of what truncation lost, as they look alike.
_LOSS = 1.5
_EARLY = 0.1  # V may start from 0, so its size counts as at least that of l over this time
_REJECT = 1.5  # a step is rejected if its error is this many times what is allowed
_SAFETY = 0.9  # multiplies the step length that the error estimate suggests
_SHRINK = 0.2  # the smallest ratio of a step's length to the last one's
_GROW = {1: 3.0, 2: 2.0, 3: 1.5}  # the largest such ratio, for each order
_COLLAPSE = 1e-4  # only a blow-up needs a step below this fraction of the time so far
_ENRICHMENT = 4  # the rank that an AMEn sweep can add at first
_MAX_SWEEPS = 5  # the most sweeps in a step
_REDUCTION = 0.05  # a local solve aims to leave this fraction of its residual
_UNSOLVED = 0.5  # a local solve has failed if it leaves this fraction


@dataclass(frozen=True)
class March:
    """V = train + constant at each of the `times` to go. `length` is that of the next step.

    The trains hold the unknowns of the space, which with a horizon must be Legendre coefficients.
    """

    times: list[float]
    trains: list[TT]
    constants: list[float]
    length: float
    policy: PolicyState


@dataclass(frozen=True)
class MarchStep:
    """One step, and the `march` after it, which only has a shorter step if not `accepted`."""

    march: March
    accepted: bool
    shift: float
    error: float = np.inf
    step: Step | None = None


def time_steps(equation: Equation, n: int, tol: float, rng: np.random.Generator) -> Iterator[March]:
    """The march after each accepted step, until it reaches the equation's horizon."""
    assembly = NoisyAssembly(equation, Space(equation.dim, n, 2 * n), tol, rng)
    march = begin(assembly, tol, rng)
    while not finished(equation, march):
        if collapsed(march):
            raise FloatingPointError(f"V blows up at the time to go {march.times[-1]:.3g}")
        trial = step(assembly, march, tol, rng)
        march = trial.march
        if trial.accepted:
            yield march


def begin(
    assembly: Assembly, tol: float, rng: np.random.Generator, guess: TT | None = None
) -> March:
    """From the terminal cost. Without a horizon, any `guess` of V may take its place."""
    equation, one = assembly.equation, assembly.space.one
    v, level = 0.0 * one if guess is None else guess, 0.0
    if (cost := equation.terminal_cost) is not None:
        # The mean may be far larger than what varies, so it is taken out before the cross.
        level = float(cost(assembly.samples).mean())
        # The cross is finer than the rounding. Otherwise its error stays as a rank of its own,
        # small in the mean square, but possibly large at the centre of a box of many dimensions.
        cut = _TRUNCATION * tol / 10
        v = assembly.projected("terminal_cost", lambda x: cost(x) - level, cut / 10).round(cut)
    policy = PolicyState(iterate=amen.Iterate.start(v, rng, _ENRICHMENT), shift=0.0)
    return March([0.0], [v], [level], _FIRST * tol**0.5 * min(equation.horizon or 1, 1), policy)


def finished(equation: Equation, march: March) -> bool:
    return march.times[-1] == equation.horizon


def collapsed(march: March) -> bool:
    """Whether steps have become so short that V must be blowing up."""
    return march.length < _COLLAPSE * march.times[-1] + 1e-14


def step(
    assembly: Assembly,
    march: March,
    tol: float,
    rng: np.random.Generator,
    loosest: float = LOOSEST,
    degree: int | None = None,
    quadratic: bool = False,
) -> MarchStep:
    """Try one step.

    Args:
        loosest: the error that a step may have if there is no horizon, as only the end matters.
        degree: a limit on V's total degree.
        quadratic: whether V is exactly so. Its error is then measured in every direction too.
    """
    equation, space, now = assembly.equation, assembly.space, march.times[-1]
    horizon = equation.horizon
    t = now + march.length
    if horizon is not None and horizon - now < 3 * march.length:  # no sliver of a step at the end
        count = ceil((horizon - now) / march.length)
        t = horizon if count == 1 else now + (horizon - now) / count

    # The polynomial through the last V predicts the new one. The formula has one node fewer.
    known = min(len(march.times), 2 if horizon is None else _ORDER + 1)
    order, times = max(known - 1, 1), np.array(march.times[-known:])
    shift = float(np.sum(1 / (t - times[-order:])))
    ahead = lagrange(times, t)
    behind = lagrange(times[-order:], t) / (t - times[-order:]) / shift
    accuracy = tol * (_QUADRATIC if degree == 2 and not equation.penalty.bounded else 1)
    frame = _frame(equation, march.trains[-1]) if quadratic and equation.terminal_cost else None
    uneven = 1.0 if frame is None else float(np.linalg.cond(frame)) ** 2  # V's condition number
    accuracy = max(accuracy / uneven, min(accuracy, _FINEST))
    cut = _TRUNCATION * accuracy / (1 if horizon else 3)  # a stationary V must settle
    guess = _truncated(blend(ahead, march.trains[-known:]).orthogonalise(), cut / 3)
    earlier = blend(behind, march.trains[-order:])

    state = replace(march.policy, iterate=_restarted(march.policy.iterate, guess, rng), shift=shift)
    try:
        system = ShiftedSystem(assembly, state, accuracy, rng, earlier=earlier)
        new, v = _solve(system, cut, degree, max(_REDUCTION / uneven, _FINEST))
    except (FloatingPointError, np.linalg.LinAlgError):
        return MarchStep(replace(march, length=_SHRINK * (t - now)), False, shift)
    # The system has left out what would only add a constant to V.
    left_out = state.defect + shift * (earlier.dot(space.one) + behind @ march.constants[-order:])
    constant = float(left_out / system.diagonal)

    size = max(new.size, _EARLY * min(horizon or 1, 1) * space.spread(assembly.cost))
    if horizon is None:
        error, allowed = new.change / size, loosest
    else:
        mean = constant + v.dot(space.one)
        expected = ahead @ march.constants[-known:]
        off = float(abs(mean - expected - guess.dot(space.one)) / (abs(mean) + size))
        error = max(new.change / size, off)
        loss = (new.legendre - v).norm() / size
        if frame is not None:  # each decade by which V has yet to fall adds its errors
            change = frame.T @ mean_hessian(new.legendre - guess) @ frame
            error = max(error, float(np.linalg.norm(change, 2) * np.log(uneven)))
        allowed = min(_OF_TOL * tol * horizon / t, max(loosest, tol)) + _LOSS * loss
    error = error**2 if known == 1 else error / (shift * (t - times[0]))
    if new.state.iterate.unsolved > _UNSOLVED and new.change > tol * size:
        error = max(error, 2.0 * _REJECT * allowed)
    factor = _SAFETY * (allowed / (error + 1e-300)) ** (1 / (order + 1))
    length = (t - now) * float(np.clip(factor, _SHRINK, _GROW[order]))
    if error > _REJECT * allowed:
        return MarchStep(replace(march, length=length), False, shift, error, new)
    kept = slice(None) if horizon else slice(-1, None)
    after = March(
        [*march.times[kept], float(t)],
        [*march.trains[kept], v],
        [*march.constants[kept], constant],
        length,
        new.state,
    )
    return MarchStep(after, True, shift, error, new)


def _frame(equation: Equation, v: TT) -> Array:
    """Directions along which V curves by 1, as columns.

    A heavy terminal cost stays large along directions that the control has not had time to move.
    The optimal runs avoid those, so an error that is small beside V's norm can be large for them.
    A curvature counts as at least the one at which a control begins to pay within the horizon.
    """
    assert equation.horizon is not None
    reach = np.linalg.norm(equation.actuator(np.zeros((1, equation.dim)))[0], 2) ** 2
    curvatures, directions = np.linalg.eigh(mean_hessian(v))
    return directions / np.sqrt(np.abs(curvatures) + 2 / (reach * equation.horizon + 1e-100))


def _truncated(v: TT, cut: float) -> TT:
    """`v` is left-orthogonal."""
    rounded = v.truncate(cut)
    return rounded if max(rounded.ranks) >= _CHEAP_RANK else v.truncate(cut / 100, _CHEAP_RANK)


def _restarted(last: amen.Iterate, guess: TT, rng: np.random.Generator) -> amen.Iterate:
    """An iterate from the `guess`, which keeps what the `last` one learnt of the residual."""
    x = (guess.reverse() if last.backward else guess).orthogonalise()
    iterate, wanted = amen.Iterate(x, last.z, last.backward), max(x.ranks) // 6
    return iterate.enriching(wanted, rng) if wanted > max(last.z.ranks) else iterate


def _solve(
    system: ShiftedSystem, cut: float, degree: int | None, reduction: float
) -> tuple[Step, TT]:
    """Sweep for as long as V needs all the rank that a sweep can add. Also gives V, truncated."""
    iterate, before = system.state.iterate, system.v
    per_bond = cut / 3 / np.sqrt(len(before))
    tolerance = amen.Accuracy(per_bond, reduction=reduction, local_dtype=np.float64)
    for sweeps in range(1, _MAX_SWEEPS + 1):  # noqa: B007
        iterate = system.sweep(iterate, tolerance)
        if degree is not None:
            iterate = replace(iterate, x=_up_to(degree, iterate.x, cut / 30), kept=[])
        v = _truncated(iterate.x, cut)
        v = v.reverse() if iterate.backward else v
        if max(np.subtract(v.ranks, before.ranks)) < max(iterate.z.ranks) - 1:
            break
        before = iterate.solution
    return system.measure(iterate, sweeps), v


def _up_to(degree: int, v: TT, tol: float) -> TT:
    """The terms of at most this total degree. The train is left-orthogonal before and after."""
    d, n = len(v), v.shape[0]
    kept = Product(index_sum_up_to(degree, n, d), v.reverse(), np.eye(n))
    return compress(kept, d, tol).reverse().orthogonalise()


def index_sum_up_to(total: int, n: int, d: int) -> TT:
    """1 where the d indices add up to at most `total`, and 0 elsewhere. A bond holds the sum."""
    sums = np.arange(total + 1)
    cores = [(sums[:, None, None] + np.arange(n)[:, None] == sums).astype(float)] * d
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return TT(cores)
