"""The fast schemes: few long steps of one sweep each, in monomial coordinates.

The shift μ is the inverse of a step in pseudo-time. It falls as fast as the steps allow, and a
step that goes badly is taken again with a larger one. A step's "speed" is μ times its increment,
over V's own rate: the residual that the step sees, which does not depend on μ.

docs/developers/ablation.md shows what happens without each of the rules below.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..paper.assembly import Assembly
from ..paper.system import ShiftedSystem, Step
from ..storage.archive import Content
from ..tensor import amen
from . import measures
from .slow_modes import jitters, watched_controls
from .state import FAILED, NEAR, PROGRESS, UNBOUNDED, UNCONTROLLED, GalerkinState
from .task import Task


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
    thresholds = task.thresholds
    trial = _try(task, state, rng)
    record = state.record(task) | {"increment": trial.increment, "error": trial.error}
    record |= {"residual": trial.speed, "krylov": trial.new.state.iterate.krylov}
    if _went_badly(task, state, trial):
        return state.reject(record, **raised_shift(task, state, thresholds.after_rejection))
    state = _accept(task, state, trial, record)

    increments = [step["increment"] for step in state.history if step["accepted"]]
    given_up = state.idle >= thresholds.fast_patience
    if jitters(thresholds, state.slow_controls, increments, bool(state.outcome) or given_up):
        return replace(state, outcome=UNCONTROLLED)
    if state.outcome:
        return state
    if measures.unbounded(task, trial.rate):
        return replace(state, outcome=UNBOUNDED)
    if (
        state.idle % thresholds.tighten_every == thresholds.tighten_every - 2
        and trial.increment < NEAR
    ):
        state = replace(state, tightening=state.tightening / 2)
    return replace(state, outcome=FAILED) if given_up else state


def _try(task: Task, state: GalerkinState, rng: np.random.Generator) -> _Trial:
    assembly, implicit = task.in_monomials, state.scheme == "implicit"
    system = ShiftedSystem(assembly, state, state.accuracy * state.tightening, rng, implicit)
    dtype = system.precision(0.1 * state.accuracy)
    tolerance = amen.Accuracy(_truncation(assembly, state), task.max_rank, dtype=dtype)
    new = system.measure(system.sweep(_enriched(assembly, state.iterate, rng), tolerance), 1)
    rate = measures.own_rate(assembly, new)
    speed = state.shift * new.state.increment / (rate or 1)
    growing = speed > PROGRESS * state.speed and _keeps_direction(task, state, new)
    return _Trial(new, rate, speed, growing)


def _accept(task: Task, state: GalerkinState, trial: _Trial, record: Content) -> GalerkinState:
    thresholds = task.thresholds
    new, error = trial.new, trial.error
    done = (
        max(error, state.accuracy / thresholds.step_slack, new.cross_error / thresholds.cross_slack)
        <= task.tol
    )
    finest = task.tol * trial.increment / error if error else task.tol
    news = vars(new.state) | {
        "change": new.change,
        "speed": trial.speed,
        "accuracy": min(state.accuracy, max(trial.increment / 2, finest)),
        "slow_controls": watched_controls(task, state.slow_controls, new.legendre),
    }
    if trial.growing and trial.increment >= thresholds.still_growing:  # such a step is never idle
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


def _keeps_direction(task: Task, state: GalerkinState, new: Step) -> bool:
    if len(state.recent) < 2:
        return False
    both = task.in_monomials.space.spread(new.legendre - state.recent[0])
    twice_product = both**2 - new.change**2 - state.change**2
    return twice_product > 2 * task.thresholds.same_direction * new.change * state.change


def _went_badly(task: Task, state: GalerkinState, trial: _Trial) -> bool:
    thresholds = task.thresholds
    # An exact guess leaves only rounding noise, which GMRES need not reduce.
    exact = not state.recent and state.accuracy < task.tol and trial.error <= task.tol
    if trial.new.state.iterate.unsolved > thresholds.unsolved and not exact:
        return True
    return (
        trial.increment > min(thresholds.huge_increment, thresholds.jump * state.increment)
        and trial.speed > thresholds.jump * state.speed
        and trial.error > thresholds.jump * task.tol
        and not trial.growing
    )


def raised_shift(task: Task, state: GalerkinState, times: float) -> dict[str, float]:
    least = max(state.least_shift, task.thresholds.floor * times * state.shift)
    return {"shift": times * state.shift, "least_shift": least}


def _next_shift(task: Task, state: GalerkinState, trial: _Trial) -> dict[str, float]:
    thresholds = task.thresholds
    if (
        trial.speed > thresholds.worsening * state.speed
        and trial.increment > thresholds.worsening * state.increment
        and not trial.growing
    ):
        return raised_shift(task, state, thresholds.after_worsening)
    least = thresholds.forgetting * state.least_shift
    implicit = state.scheme == "implicit"
    reduction = thresholds.implicit_reduction if implicit else thresholds.semi_implicit_reduction
    shift = min(state.shift, max(reduction * state.shift, least))
    safe = thresholds.above_growth * measures.growth(task.problem, trial.new.legendre.round(1e-3))
    return {
        "shift": max(shift, min(safe, thresholds.after_worsening * state.shift)),
        "least_shift": least,
    }
