"""The fast schemes: few long steps of one sweep each, in monomial coordinates.

The shift μ is the inverse of a step in pseudo-time. It falls as fast as the steps allow, and a
step that goes badly is taken again with a larger one.
"""

from dataclasses import replace

import numpy as np

from ...paper import basis
from ...paper.assembly import Assembly
from ...paper.system import ShiftedSystem, Step
from ...standard.differences import jacobian
from ...standard.problem import Standard
from ...tensor import amen
from ...tensor.linalg import Array
from ...tensor.train import TT
from .state import FAILED, PROGRESS, UNBOUNDED, UNCONTROLLED, GalerkinState, Task

# The shift.
_REDUCTION = {"implicit": 0.6, "semi-implicit": 0.85}  # its factor after a good step
_AFTER_REJECTION, _AFTER_WORSENING = 3, 2  # its factors after those
_WORSENING = 1.2  # the rise of both the increment and the speed that counts as one
_FLOOR, _FORGETTING = 0.75, 0.93  # a raised μ leaves this share as a floor, which decays so a step
# Below these multiples of V's own rate a smaller μ gains nothing, and amplifies a cross's noise.
_USEFUL = {"free": 0.1, "bounded": 0.7}
_ABOVE_GROWTH = 1.3  # below its growth rate, V would flip towards a root that does not stabilise

# Rejecting a step.
_UNSOLVED = 0.7  # the share of its residual that a failed local solve leaves
_JUMP = 3  # the rise of both the increment and the speed that marks an unstable step
_HUGE_INCREMENT = 0.5  # counts as such a rise whatever came before

# Telling growth from noise. V may have far to grow before its control takes hold. It then keeps
# its direction, which noise and instability do not.
_SAME_DIRECTION = 0.7  # the cosine between two successive changes
_STILL_GROWING = 0.05  # an increment this large, in the same direction, is progress

# Giving up.
_PATIENCE = 24  # steps without progress
_RESTLESS = 6  # every so many of those, a step's accuracy is tightened, if V is nearly settled
_NEARLY_SETTLED = 0.1  # an increment

# Noticing that the L² norm has lost sight of the error; see `_slow_states`.
_MANY_STATES = 16  # with fewer, the norm sees the whole box well enough
_SLOW_MODES, _PROBES = 3, 6  # the modes that are watched, and the last steps that are kept
_SMALL_CONTROL = 0.1  # jitter is measured against at least this, in standard units
_UNSEEN = 12  # how many times the increment the control there may jitter
# Relative jitters: one that does not matter in the final law, whatever the increment; and one so
# large that the attempt is not worth finishing.
_HARMLESS, _HOPELESS = 0.025, 0.15


def step(task: Task, state: GalerkinState, rng: np.random.Generator) -> GalerkinState:
    assembly, implicit = task.in_monomials, state.scheme == "implicit"
    system = ShiftedSystem(assembly, state, state.accuracy * state.margin, implicit, rng)
    dtype = system.precision(0.1 * state.accuracy)
    tolerance = amen.Tolerance(_truncation(assembly, state), task.max_rank, dtype=dtype)
    new = system.measure(system.sweep(_enriched(assembly, state.iterate, rng), tolerance))

    # The speed stays large when only a large μ makes the increment small.
    speed = state.shift * new.increment / (new.rate or 1)
    error = max(new.increment, speed)
    record = state.record(task) | {"increment": new.increment, "error": error}
    record["krylov"] = new.iterate.krylov
    growing = speed > PROGRESS * state.speed and _keeps_direction(assembly, state, new)
    if _went_badly(task, state, new, speed, growing):
        return state.reject(record, **raised(state))

    probed = [*state.probed, _slow_controls(task, new.legendre)][-_PROBES:]
    # The last step must itself have been accurate, and so must its cross.
    done = max(error, state.accuracy / 1.5, new.cross_error / 2) <= task.tol
    finest = task.tol * new.increment / error if error else task.tol
    news = {"accuracy": min(state.accuracy, max(new.increment / 2, finest))}
    if growing and new.increment >= _STILL_GROWING:
        news |= {"mark": error, "waited": 0 if error < PROGRESS * state.mark else state.waited}
    if not done:
        news |= _next_shift(task, state, new, speed, growing)
    state = state.accept(
        new.legendre,
        record,
        done,
        change=new.change,
        speed=speed,
        probed=probed,
        **new.carried | news,
    )
    if _lost_sight(task, state, _HARMLESS if done or state.waited >= _PATIENCE else _HOPELESS):
        return replace(state, outcome=UNCONTROLLED)
    if done:
        return state
    if new.unbounded(task.rate):
        return replace(state, outcome=UNBOUNDED)
    if state.waited % _RESTLESS == _RESTLESS - 2 and new.increment < _NEARLY_SETTLED:
        state = replace(state, margin=state.margin / 2)
    return replace(state, outcome=FAILED) if state.waited >= _PATIENCE else state


def _truncation(assembly: Assembly, state: GalerkinState) -> float:
    """Per bond. It must lie far below the increment, or its error feeds back for ever.

    It must lie lower still when many bonds add their errors, or a stiff F amplifies them.
    """
    below = max(125, 8 * np.sqrt(assembly.space.d), 85 * np.cbrt(assembly.stiffness))
    return float(state.accuracy * np.sqrt(state.margin) / below)


def _enriched(assembly: Assembly, iterate: amen.Iterate, rng: np.random.Generator) -> amen.Iterate:
    """A few long steps need more enrichment than the paper's 4: a seventh of the rank, up to 24."""
    wanted = min(24, max(2 * (max(iterate.x.ranks) // 14), 8 if assembly.stiffness > 15 else 4))
    return iterate.enriching(wanted, rng) if wanted > max(iterate.z.ranks) else iterate


def _keeps_direction(assembly: Assembly, state: GalerkinState, new: Step) -> bool:
    if len(state.recent) < 2:
        return False
    both = assembly.space.spread(new.legendre - state.recent[0])
    twice_product = both**2 - new.change**2 - state.change**2
    return twice_product > 2 * _SAME_DIRECTION * new.change * state.change


def _went_badly(task: Task, state: GalerkinState, new: Step, speed: float, growing: bool) -> bool:
    error = max(new.increment, speed)
    # An exact guess leaves only rounding noise, which GMRES need not reduce.
    exact = not state.recent and state.accuracy < task.tol and error <= task.tol
    if new.iterate.unsolved > _UNSOLVED and not exact:
        return True
    larger = new.increment > min(_HUGE_INCREMENT, _JUMP * state.increment)
    return larger and speed > _JUMP * state.speed and not growing and error > _JUMP * task.tol


def raised(state: GalerkinState, times: float = _AFTER_REJECTION) -> dict[str, float]:
    return {"shift": times * state.shift, "floor": max(state.floor, _FLOOR * times * state.shift)}


def _next_shift(
    task: Task, state: GalerkinState, new: Step, speed: float, growing: bool
) -> dict[str, float]:
    worse = speed > _WORSENING * state.speed and new.increment > _WORSENING * state.increment
    if worse and not growing:
        return raised(state, _AFTER_WORSENING)
    useful = new.rate * _USEFUL["bounded" if task.problem.penalty.bounded else "free"]
    floor = _FORGETTING * state.floor
    shift = min(state.shift, max(_REDUCTION[state.scheme] * state.shift, floor, useful))
    safe = _ABOVE_GROWTH * growth(task.problem, new.legendre.round(1e-3))
    return {"shift": max(shift, min(safe, _AFTER_WORSENING * state.shift)), "floor": floor}


def growth(problem: Standard, legendre: TT) -> float:
    """The rate at which V's quadratic part would grow under its own control."""

    def forcing(x: Array) -> Array:
        return problem.actuator.apply(x, problem.feedback(x, basis.evaluate(legendre, x)[1]))

    closed = problem.drift_slope.value + jacobian(forcing, np.zeros((1, problem.dim)), 1e-5)[0]
    return float(2 * np.linalg.eigvals(closed).real.max() - problem.discount)


def _slow_states(task: Task) -> Array:
    """States along the plant's slowest modes, halfway to the edge of the box.

    Closed loops spend their time near these. In many dimensions they have next to no weight in
    the L² norm, so terms of high total degree can grow there while every increment is small.
    """
    modes = task.modes[:_SLOW_MODES]
    return np.vstack([modes, -modes]) / 2


def _slow_controls(task: Task, legendre: TT) -> Array:
    x = _slow_states(task)
    return task.problem.unsaturated(x, basis.evaluate(legendre, x)[1])


def _lost_sight(task: Task, state: GalerkinState, allowed: float) -> bool:
    """Whether the control on the slow modes jitters, far more than the increments explain.

    A V that is still settling moves that control smoothly, and truncation error does not. So the
    jitter is the mean second difference from step to step.
    """
    if task.problem.dim < _MANY_STATES or len(state.probed) < _PROBES:
        return False
    size = max(float(np.linalg.norm(state.probed[-1])), _SMALL_CONTROL)
    jitter = np.mean([np.linalg.norm(j) for j in np.diff(state.probed, 2, axis=0)]) / size
    increments = [step["increment"] for step in state.history if step["accepted"]]
    return bool(jitter > max(_UNSEEN * np.mean(increments[2 - _PROBES :]), allowed))
