"""The schemes and first guesses that a solve tries, and which of them follows a failure."""

from typing import NamedTuple

from ...law.law import Law
from ...standard.problem import Standard
from ..lqr import regulator
from .guess import misfit, riccati_guess
from .state import UNBOUNDED, UNCONTROLLED, GalerkinState

NEAR = 0.1  # an error at which an iterate is worth going on from


class Attempt(NamedTuple):
    scheme: str
    guess: Law | None  # None is V = 0


def plan(problem: Standard, scheme: str, initial: str | Law) -> list[Attempt]:
    """The scheme and guess asked for, then those to fall back on."""
    linear = regulator(problem) if initial == "lqr" else riccati_guess(problem)
    guess = initial if isinstance(initial, Law) else None if initial == "zero" else linear
    if initial == "auto" and linear is not None and not misfit(problem, linear)[0] < 1:
        guess = None  # whose misfit is 1
    other = None if guess else linear
    pairs = [(scheme, guess), ("implicit", guess), ("implicit", other), ("paper", None)]
    return [Attempt(*pair) for pair in dict.fromkeys(pairs)]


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


def warm_start(attempts: list[Attempt], failed: GalerkinState, place: int) -> bool:
    """Whether the attempt at this `place` should start from the failed one's best V."""
    return (
        failed.best_error < NEAR
        # The small errors of these two say nothing about their iterates.
        and failed.scheme != "newton"
        and failed.outcome != UNCONTROLLED
        and attempts[place].guess is attempts[failed.attempt].guess
        and attempts[place].scheme != "paper"
    )
