"""The schemes and first guesses that a solve tries, and which of them follows a failure."""

from typing import NamedTuple

from ...law.law import Law
from ...standard.problem import Standard
from .guess import misfit
from .state import NEAR, UNBOUNDED, UNCONTROLLED, GalerkinState
from .task import Task

_REJECTIONS = 10  # steps, before the next attempt takes over
# A raised μ shortens the steps, which should make them small. Once μ is this many times its first
# value, a step with a relative residual or an increment above these two shows divergence.
_DIVERGED_SHIFT = 100
_DIVERGED_RESIDUAL, _DIVERGED_INCREMENT = 10, 0.9
_LEAST_RANK_LIMIT = 32  # up to this rank, Algorithm 3.2 takes only seconds


class Attempt(NamedTuple):
    scheme: str
    guess: Law | None  # None is V = 0


def plan(problem: Standard, scheme: str, initial: str | Law, linear: Law | None) -> list[Attempt]:
    """The scheme and guess asked for, then those to fall back on. `linear` is LQR, if it exists.

    A checkpoint names its attempt by its place in this list, so the places must not change.
    """
    guess = initial if isinstance(initial, Law) else None if initial == "zero" else linear
    if initial == "auto" and linear is not None and not misfit(problem, linear)[0] < 1:
        guess = None  # whose misfit is 1
    other = None if guess else linear
    pairs = [(scheme, guess), ("implicit", guess), ("implicit", other), ("paper", None)]
    return [Attempt(*pair) for pair in dict.fromkeys(pairs)]


def diverged(task: Task, state: GalerkinState) -> bool:
    """Whether V runs away although the steps are short, so that only its ranks would still grow."""
    steps = state.steps_of_attempt()
    if not steps:
        return False
    last, usual = steps[-1], max(steps[0]["shift"], task.rate / task.problem.units.time)
    under_way = sum(step["accepted"] for step in steps) > 2  # V = 0 begins with large increments
    jumped = under_way and last["accepted"] and last["increment"] > _DIVERGED_INCREMENT
    wild = jumped or last.get("residual", 0) > _DIVERGED_RESIDUAL
    return wild and last["shift"] > _DIVERGED_SHIFT * usual


def exhausted(state: GalerkinState) -> bool:
    """Whether an attempt has used up its rejections or its rank. Newton's method gets no retry."""
    allowed = 1 if state.scheme == "newton" else _REJECTIONS
    return not state.outcome and (state.rejections >= allowed or state.past_rank_limit)


def rank_limit(task: Task, attempt: Attempt, failed: GalerkinState) -> int | None:
    """The rank up to which an `attempt` may go after the `failed` one, if it is limited.

    Algorithm 3.2 is slow. It may finish what a fast scheme has nearly solved, or lost control of.
    After any other failure, it may go to n d / 2, which is a little above the ranks of the paper's
    Allen-Cahn solutions.
    """
    if attempt.scheme != "paper" or failed.outcome == UNCONTROLLED or failed.came_near():
        return None
    return max(_LEAST_RANK_LIMIT, task.n * task.given.dim // 2)


def following(attempts: list[Attempt], failed: GalerkinState) -> int | None:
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
