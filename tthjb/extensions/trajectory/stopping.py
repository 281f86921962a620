"""When the trajectory method gives up its smooth law, and when it stops."""

from typing import NamedTuple

from ..open_loop.multistart import ROUGH
from .verdict import BAD, GOAL, Verdict

# A smooth law is given up if, after so many steps, one start in ten has a gap over this.
_HOPELESS = {0: 2.0, 2: 0.25, 4: 0.05, 8: 0.025}
_AMBITION = {0.5: 0.004, 0.9: 0.01}  # quantiles of the gap with which any law will do

_MOST_ROUNDS = 16  # of the switching law
RARELY_LOST = 0.003  # the share of fresh starts that it may lose, though they can be saved
# A round that gains less than this is idle. So many in a row call for the audit, and twice as many
# end the rounds.
_SMALL_GAIN, _IDLE_ROUNDS = 2e-3, 2
_SETTLED = 0.04  # a round that gains less than this calls for it too, if
_RARELY_POOR = 0.06  # at most this share of the starts has a poor gap,
_RARELY_AT_REST = 0.1  # at most this share of those near another point of rest,
_MOSTLY, _CLOSE = 0.75, 2 * ROUGH  # and this share is within what rough optima can tell


def is_hopeless(verdict: Verdict, steps: int, size_is_free: bool) -> bool:
    """A user who chose the law's size gets every step of it, if it can be of use at all."""
    limits = [gap for after, gap in _HOPELESS.items() if steps >= after]
    return verdict.quantile(0.9) > (min(limits) if size_is_free else max(limits))


def will_do(verdict: Verdict, worst_gap: float, size_is_free: bool) -> bool:
    """Of a finished smooth law. A user who chose its size has asked only that it not be poor."""
    return verdict.within(_AMBITION) and worst_gap <= BAD if size_is_free else not verdict.poor


class Round(NamedTuple):
    """What a round of the switching law showed."""

    number: int  # from 1
    verdict: Verdict  # against rough optima
    gain: float  # on the best law before it
    idle: int  # rounds in a row that gained little, this one included
    lost: float  # the share of fresh starts that it loses, though they can be saved
    poor_at_rest: float  # the share of poor gaps near the plant's other points of rest

    def calls_for_audit(self, audited_before: bool) -> bool:
        if in_vain(self.number, self.idle):
            return True
        if self.lost > RARELY_LOST or (audited_before and not self.idle):
            return False
        if self.idle >= _IDLE_ROUNDS:
            return True
        return (
            self.gain < _SETTLED
            and self.verdict.share_poor <= _RARELY_POOR
            and self.poor_at_rest <= _RARELY_AT_REST
            and self.verdict.quantile(_MOSTLY) <= _CLOSE
        )


def passes(verdict: Verdict, idle: int) -> bool:
    """Of a switching law. While its rounds still gain, the goal is not enough."""
    return verdict.within(GOAL if idle else _AMBITION)


def in_vain(rounds: int, idle: int) -> bool:
    """Whether more rounds would be, whatever an audit says."""
    return rounds >= _MOST_ROUNDS or idle >= 2 * _IDLE_ROUNDS


def idle_rounds(before: int, gain: float) -> int:
    return 0 if gain >= _SMALL_GAIN else before + 1
