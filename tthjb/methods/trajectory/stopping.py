"""When the trajectory method audits its smooth law, when it gives that up, and when it stops."""

from typing import NamedTuple

import numpy as np

from .smooth import TrajectoryState
from .verdict import POOR, Verdict

_FIRST_AUDIT = 3  # steps of the smooth law
_MANY_LOST = 0.15  # the share of lost starts at which the audit comes at once
# A smooth law is not worth finishing if this quantile of its gaps is so large, or if it has had so
# many steps and its audit would still warn.
_HOPELESS_QUANTILE, _HOPELESS_GAP, _SMOOTH_STEPS = 0.7, 0.35, 30

_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 8  # of the switching law; half the most if they are expensive
_AMBITION = 0.5  # the share of the audit's goal at which the rounds stop
_RARELY_POOR = 0.025  # the share of the starts that may then have a poor gap
_RARELY_LOST = 0.004  # and the share of fresh starts that the last round's law may have lost
_SMALL_GAIN, _IDLE_ROUNDS = 3e-3, 2  # so many rounds that gain less end it too, within the goal


def audit_is_due(state: TrajectoryState, bounded: bool) -> bool:
    if state.outcome:
        return True
    if state.relaxation:
        return False  # the law is not yet for the true bounds
    if np.isinf(state.costs).mean() > _MANY_LOST and not bounded:
        return True  # under a bound, such starts may be beyond saving
    return len(state.history) >= _FIRST_AUDIT


def smooth_law_will_do(state: TrajectoryState, verdict: Verdict, size_is_free: bool) -> bool:
    """Whether a finished law is good enough, or an unfinished one is worth more steps."""
    if state.outcome:  # a user who chose the train's size has asked for no more than that
        return not (verdict.short_of() if size_is_free else verdict.poor)
    if verdict.quantile(_HOPELESS_QUANTILE) > _HOPELESS_GAP:
        return False
    return len(state.history) < _SMOOTH_STEPS or verdict.share_poor <= POOR


class Round(NamedTuple):
    """What a round of the switching law showed."""

    number: int  # from 1
    verdict: Verdict
    better: bool  # than every earlier law
    idle: int  # rounds in a row that gained little, this one included
    fresh_lost: float  # the share of fresh starts that the round before lost
    unsaved: float  # the share of the held-out starts that the search does not save either


def idle_rounds(before: int, better: bool, gain: float) -> int:
    return 0 if better and gain >= _SMALL_GAIN else before + 1


def rounds_are_over(last: Round, expensive: bool) -> bool:
    if last.number >= (_MOST_ROUNDS // 2 if expensive else _MOST_ROUNDS):
        return True
    if last.number < _FEWEST_ROUNDS:
        return False
    if last.idle >= _IDLE_ROUNDS and not last.verdict.short_of():
        return True
    return (
        last.better
        and not last.verdict.short_of(_AMBITION)
        and last.verdict.share_poor <= _RARELY_POOR
        and last.fresh_lost <= _RARELY_LOST + 2 * last.unsaved
    )
