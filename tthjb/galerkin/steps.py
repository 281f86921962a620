"""One step of each scheme, and the rules by which it gives up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arguments import checks
from ..law.law import Law
from ..paper import algorithm, basis
from ..paper.assembly import Assembly
from ..paper.space import Space
from ..paper.system import DenseEquations, ShiftedSystem, Step, along_modes
from ..tensor import amen
from ..tensor.linalg import Array
from ..tensor.train import TT
from . import measures
from .guess import coefficients
from .measures import growth, is_positive
from .state import (
    FAILED,
    NEAR,
    PROGRESS,
    UNBOUNDED,
    UNCONTROLLED,
    GalerkinState,
    Task,
    nodes_needed,
)

# The scheme "paper": the steps of `tthjb.paper`, with a record of them and a rule to give up.


_PAPER_PATIENCE = 200  # steps without progress; μ needs 35 of them to recover from each doubling


def paper_step(task: Task, state: GalerkinState, rng: np.random.Generator) -> GalerkinState:
    new = algorithm.step(task.in_legendre, state, rng, task.max_rank)
    increment = new.state.increment
    done = algorithm.converged(new.state, task.tol)
    record = state.record(task) | {"increment": increment, "error": increment}
    record |= {"sweeps": new.sweeps, "krylov": new.state.iterate.krylov}
    speed = state.shift * increment
    rate = measures.own_rate(task.in_legendre, new)
    record["residual"] = speed / (rate or 1)
    state = state.accept(new.legendre, record, done, **vars(new.state))
    if speed < PROGRESS * state.speed:  # the increment rises as μ falls, so this is progress too
        state = replace(state, speed=speed, idle=0)
    if done:
        return state
    if measures.unbounded(task, rate):
        return replace(state, outcome=UNBOUNDED)
    return replace(state, outcome=FAILED) if state.idle >= _PAPER_PATIENCE else state


# The fast schemes: few long steps of one sweep each, in monomial coordinates.
#
# The shift μ is the inverse of a step in pseudo-time. It falls as fast as the steps allow, and a
# step that goes badly is taken again with a larger one. A step's "speed" is μ times its increment,
# over V's own rate: the residual that the step sees, which does not depend on μ.
#
# docs/developers/ablation.md shows what happens without each of the rules below.


_REDUCTION = {"implicit": 0.6, "semi-implicit": 0.85}  # multiplies μ after a good step
_AFTER_REJECTION, _AFTER_WORSENING = 3, 2  # multiply μ after a rejected step, and a worse one
_WORSENING = 1.2  # a step is worse if both its increment and its speed rise by this factor
# Once μ has been raised, it stays above the first share of that value. This floor then falls by
# the second factor in each step.
_FLOOR, _FORGETTING = 0.75, 0.93
# μ is raised towards this multiple of V's growth rate. Below that rate, V would turn towards a root
# that does not stabilise.
_ABOVE_GROWTH = 1.3

_UNSOLVED = 0.7  # a step is rejected if a local solve leaves this share of its residual
_JUMP = 3  # it is also rejected if both its increment and its speed rise by this factor
_HUGE_INCREMENT = 0.5  # an increment this large counts as such a rise, whatever came before

# V may have far to grow before its control takes hold. Its changes then keep their direction,
# which noise and instability do not.
_SAME_DIRECTION = 0.7  # the least cosine between two successive changes that counts as growth
_STILL_GROWING = 0.05  # growth with an increment this large counts as progress

_STEP_SLACK, _CROSS_SLACK = 1.5, 2  # the last step and its cross are accurate to these times tol
_PATIENCE = 24  # steps without progress, after which a fast scheme gives up
_TIGHTEN_EVERY = 6  # near a solution, a step's error is halved once in so many of those steps


@dataclass(frozen=True)
class _Trial:
    """A step that is yet to be accepted."""

    new: Step
    rate: float  # V's own
    speed: float  # it stays large when only a large μ makes the increment small
    growing: bool  # whether V is on its way to a much larger size

    @property
    def increment(self) -> float:
        return self.new.state.increment

    @property
    def error(self) -> float:
        return max(self.increment, self.speed)


def fast_step(task: Task, state: GalerkinState, rng: np.random.Generator) -> GalerkinState:
    trial = _try(task, state, rng)
    record = state.record(task) | {"increment": trial.increment, "error": trial.error}
    record |= {"residual": trial.speed, "krylov": trial.new.state.iterate.krylov}
    if _went_badly(task, state, trial):
        return state.reject(record, **raised_shift(state))
    state = _accept(task, state, trial, record)

    increments = [step["increment"] for step in state.history if step["accepted"]]
    given_up = state.idle >= _PATIENCE
    if _jitters(state.slow_controls, increments, bool(state.outcome) or given_up):
        return replace(state, outcome=UNCONTROLLED)
    if state.outcome:
        return state
    if measures.unbounded(task, trial.rate):
        return replace(state, outcome=UNBOUNDED)
    if state.idle % _TIGHTEN_EVERY == _TIGHTEN_EVERY - 2 and trial.increment < NEAR:
        state = replace(state, tightening=state.tightening / 2)
    return replace(state, outcome=FAILED) if given_up else state


def _try(task: Task, state: GalerkinState, rng: np.random.Generator) -> _Trial:
    assembly, implicit = task.in_monomials, state.scheme == "implicit"
    system = ShiftedSystem(assembly, state, state.accuracy * state.tightening, rng, implicit)
    dtype = system.precision(0.1 * state.accuracy)
    tolerance = amen.Tolerance(_truncation(assembly, state), task.max_rank, dtype=dtype)
    new = system.measure(system.sweep(_enriched(assembly, state.iterate, rng), tolerance), 1)
    rate = measures.own_rate(assembly, new)
    speed = state.shift * new.state.increment / (rate or 1)
    growing = speed > PROGRESS * state.speed and _keeps_direction(assembly, state, new)
    return _Trial(new, rate, speed, growing)


def _accept(
    task: Task, state: GalerkinState, trial: _Trial, record: dict[str, Any]
) -> GalerkinState:
    new, error = trial.new, trial.error
    done = max(error, state.accuracy / _STEP_SLACK, new.cross_error / _CROSS_SLACK) <= task.tol
    finest = task.tol * trial.increment / error if error else task.tol
    news = vars(new.state) | {
        "change": new.change,
        "speed": trial.speed,
        "accuracy": min(state.accuracy, max(trial.increment / 2, finest)),
        "slow_controls": _watched_controls(task, state.slow_controls, new.legendre),
    }
    if trial.growing and trial.increment >= _STILL_GROWING:  # such a step is never idle
        progress = error < PROGRESS * state.milestone
        news |= {"milestone": error, "idle": 0 if progress else state.idle}
    if not done:
        news |= _next_shift(task, state, trial)
    return state.accept(new.legendre, record, done, **news)


def _truncation(assembly: Assembly, state: GalerkinState) -> float:
    """Per bond. It must lie far below the increment, or its error feeds back for ever.

    It must lie lower still when many bonds add their errors, or a stiff F amplifies them.
    """
    below = max(125, 8 * np.sqrt(assembly.space.d), 85 * np.cbrt(assembly.stiffness))
    return float(state.accuracy * np.sqrt(state.tightening) / below)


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


def _went_badly(task: Task, state: GalerkinState, trial: _Trial) -> bool:
    # An exact guess leaves only rounding noise, which GMRES need not reduce.
    exact = not state.recent and state.accuracy < task.tol and trial.error <= task.tol
    if trial.new.state.iterate.unsolved > _UNSOLVED and not exact:
        return True
    return (
        trial.increment > min(_HUGE_INCREMENT, _JUMP * state.increment)
        and trial.speed > _JUMP * state.speed
        and trial.error > _JUMP * task.tol
        and not trial.growing
    )


def raised_shift(state: GalerkinState, times: float = _AFTER_REJECTION) -> dict[str, float]:
    least = max(state.least_shift, _FLOOR * times * state.shift)
    return {"shift": times * state.shift, "least_shift": least}


def _next_shift(task: Task, state: GalerkinState, trial: _Trial) -> dict[str, float]:
    if (
        trial.speed > _WORSENING * state.speed
        and trial.increment > _WORSENING * state.increment
        and not trial.growing
    ):
        return raised_shift(state, _AFTER_WORSENING)
    least = _FORGETTING * state.least_shift
    shift = min(state.shift, max(_REDUCTION[state.scheme] * state.shift, least))
    safe = _ABOVE_GROWTH * measures.growth(task.problem, trial.new.legendre.round(1e-3))
    return {"shift": max(shift, min(safe, _AFTER_WORSENING * state.shift)), "least_shift": least}


# A watch on the control along the plant's slowest modes, for the error that the L² norm misses.
#
# Closed loops spend their time near those modes. In many dimensions they have next to no weight in
# the L² norm, so terms of high total degree can grow there while every increment is small. A V that
# is still settling moves the control there smoothly, and truncation error makes it jitter.


_MANY_STATES = 16  # with fewer, the norm sees the whole box well enough
_MODES, _WATCHED_STEPS = 3, 6  # the modes that are watched, and the last steps that are kept
_SMALL_CONTROL = 0.1  # jitter is measured against at least this, in standard units
_EXPLAINED = 12  # how many times the increment the control there may jitter
# Relative jitters: one that does not matter in the final law, whatever the increment; and one so
# large that the attempt is not worth finishing.
_HARMLESS, _HOPELESS = 0.025, 0.15


def _watched_controls(task: Task, earlier: list[Array], legendre: TT) -> list[Array]:
    """The w of the last few V along the slow modes, halfway to the edge of the box."""
    if task.problem.dim < _MANY_STATES:
        return []
    modes = task.problem.modes[:_MODES]
    x = np.vstack([modes, -modes]) / 2
    return [*earlier, task.problem.demand(x, basis.evaluate(legendre, x)[1])][-_WATCHED_STEPS:]


def _jitters(controls: list[Array], increments: list[float], final: bool) -> bool:
    """Whether the watched controls have second differences far above what increments explain."""
    if len(controls) < _WATCHED_STEPS:
        return False
    size = max(float(np.linalg.norm(controls[-1])), _SMALL_CONTROL)
    jitter = np.mean([np.linalg.norm(j) for j in np.diff(controls, 2, axis=0)]) / size
    explained = _EXPLAINED * np.mean(increments[2 - _WATCHED_STEPS :])
    return bool(jitter > max(explained, _HARMLESS if final else _HOPELESS))


# Newton's method on all n^d coefficients: Algorithm 2.1 for eq. (3.3), with no shift.
#
# With few variables and a high degree, a shifted step amplifies errors by many orders of magnitude.
# Unshifted steps from LQR converge in a handful, if the equations have a solution nearby.


_EXACT = 1e-7  # after an increment this small, quadratic convergence leaves only rounding
_NEWTON_STEPS = 15
_NEWTON_PATIENCE = 3  # steps without progress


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
    if n**d > checks.DENSE_UNKNOWNS:
        return False
    return n ** (d // 2) <= task.max_rank and 32e-9 * n ** (2 * d) <= task.max_memory


def newton_step(
    task: Task, equations: DenseEquations, state: GalerkinState, require_stable: bool = True
) -> GalerkinState:
    """With `require_stable`, a root that does not stabilise fails, so another scheme may try."""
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
    stuck = len(state.history) >= _NEWTON_STEPS or state.idle >= _NEWTON_PATIENCE
    failed = not _plausible(task, equations.space, new, require_stable) if done else stuck
    return replace(state, outcome=FAILED) if failed else state


def newton_start(task: Task, guess: Law | None) -> GalerkinState:
    space = Space(task.problem.dim, task.n, 2 * task.n)
    v = coefficients(task.given, space, guess, task.order)
    iterate = amen.Iterate(space.one, space.one)  # Newton's method has no use for one
    return GalerkinState(
        attempt=-1, scheme="newton", iterate=iterate, shift=0.0, best=v, order=task.order
    )


def newton_converges(task: Task, guess: Law | None) -> bool:
    """Whether a whole solve from this guess finds a stabilising root."""
    equations, state = dense_equations(task), newton_start(task, guess)
    try:
        with np.errstate(all="ignore"):
            while not state.outcome:
                state = newton_step(task, equations, state)
    except (FloatingPointError, np.linalg.LinAlgError):
        return False
    return state.outcome == "converged"
