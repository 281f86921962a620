"""The schemes and first guesses that a solve tries, and which of them follows a failure."""

from typing import NamedTuple

import numpy as np

from ..law.law import Law
from ..standard.problem import Standard
from .guess import misfit
from .state import NEAR, UNBOUNDED, UNCONTROLLED, GalerkinState
from .task import Task


class SchemeAttempt(NamedTuple):
    scheme: str
    guess: Law | None  # None is V = 0


def plan(
    problem: Standard, scheme: str, initial: str | Law, linear: Law | None
) -> list[SchemeAttempt]:
    """The scheme and guess asked for, then those to fall back on. `linear` is LQR, if it exists.

    A checkpoint names its attempt by its place in this list, so the places must not change.
    """
    guess = initial if isinstance(initial, Law) else None if initial == "zero" else linear
    if initial == "auto" and linear is not None and not misfit(problem, linear)[0] < 1:
        guess = None  # whose misfit is 1
    other = None if guess else linear
    pairs = [(scheme, guess), ("implicit", guess), ("implicit", other), ("paper", None)]
    return [SchemeAttempt(*pair) for pair in dict.fromkeys(pairs)]


def _usual_rank(task: Task) -> int:
    """The paper's cases gain at most about half of it for each digit of accuracy."""
    thresholds = task.thresholds
    return max(
        thresholds.least_usual_rank, task.n**2 * task.given.dim // thresholds.unknowns_per_rank
    )


def ranks_explode(task: Task, state: GalerkinState) -> bool:
    """Whether the rank has grown by much more than the digits that V has gained can explain.

    For a V that suits the tensor train, the rank grows with log(1 / error), as in Theorem 3.1.
    """
    accepted = [step for step in state.steps_of_attempt() if step["accepted"]]
    if not accepted:
        return False
    digits = -np.log10(max(accepted[-1]["error"], task.tol))
    return accepted[-1]["rank"] - accepted[0]["rank"] > _usual_rank(task) * max(1, 0.5 + digits)


def diverged(task: Task, state: GalerkinState) -> bool:
    """Whether V runs away although the steps have been shortened."""
    thresholds = task.thresholds
    steps = state.steps_of_attempt()
    accepted = [step for step in steps if step["accepted"]]
    if not accepted:
        return False
    last, best = steps[-1], min(accepted, key=lambda step: step["error"])
    # From V = 0, the first two increments are large whatever the shift.
    jumped = len(accepted) > 2 and last.get("increment", np.inf) > thresholds.diverged_increment
    wild = jumped or last.get("residual", 0) > thresholds.diverged_residual
    usual = max(best["shift"], task.rate / task.problem.units.time)
    last_resort = state.rank_limit is not None  # which is not given the time to recover
    return (jumped and last_resort) or (wild and last["shift"] > thresholds.diverged_shift * usual)


def exhausted(task: Task, state: GalerkinState) -> bool:
    """Whether an attempt has used up its rejections or its rank. Newton's method gets no retry."""
    allowed = 1 if state.scheme == "newton" else task.thresholds.rejections
    return not state.outcome and (state.rejections >= allowed or state.past_rank_limit)


def rank_limit(task: Task, attempt: SchemeAttempt, failed: GalerkinState) -> int | None:
    """The rank up to which an `attempt` may go after the `failed` one, if it is limited.

    Algorithm 3.2 is slow on all but small problems. It may finish what a fast scheme has nearly
    solved, or lost control of. After any other failure, it is not worth a high rank.
    """
    if attempt.scheme != "paper" or failed.outcome == UNCONTROLLED or failed.came_near():
        return None
    full_rank = task.n ** (task.given.dim // 2)
    return _usual_rank(task) if full_rank > _usual_rank(task) else None


def following(attempts: list[SchemeAttempt], failed: GalerkinState) -> int | None:
    """The place of the next attempt that could do better, if there is one."""
    if failed.scheme == "paper" and failed.best_error < NEAR:
        return None  # no other scheme is safer
    for place in range(failed.attempt + 1, len(attempts)):
        short_steps = attempts[place].scheme == "paper"
        if failed.outcome == UNCONTROLLED and not short_steps:
            continue  # another fast scheme would lose control of its error too
        if failed.outcome == UNBOUNDED and short_steps:
            continue  # they would only take longer to find V infinite
        return place
    return None
