"""Training a neural-network policy in rounds, on optimal trajectories from its worst states."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...driver import State
from ...tensor.linalg import Array
from ..constraints.region import MARGIN
from ..open_loop.multistart import ROUGH
from . import anchored, imitation
from .audit import BAD, GOAL, POOR, Verdict
from .exploration import Explorer, Faults
from .imitation import Demonstrations
from .network import Branches, CostToGo
from .options import Steering
from .smooth import TrajectoryState

_FADING = 0.7  # multiplies the weight of older trajectories in each round
_MOST_ENTRIES = 2**24  # the most numbers in their states. Beyond that, the oldest are dropped
_STEPS = 800  # the number of training steps in a round
_RATES = (1e-2, 4e-3)  # the learning rates of the first round and of later ones
# While a law violates state constraints that can be kept, the optimiser's margin from them grows by
# this factor in each round.
_WIDENING = 1.4
_WIDEST = 0.05  # the largest margin
_ROUGH_ROUNDS = 2  # the first round whose law is good enough to judge the margin by


@dataclass(frozen=True, kw_only=True)
class SwitchingState(State):
    smooth: TrajectoryState
    latest: Branches  # which has learnt from all the data, and has not been judged yet
    best: Branches | None  # None while no round has beaten the smooth law
    costs: Array  # of the best law so far, from the initial states that judge it
    data: Demonstrations
    rounds: int = 0
    idle: int = 0  # rounds in a row that gained little
    estimate: CostToGo | None = None  # a rough V
    faults: Faults = field(default_factory=Faults)  # of the last round
    margin: float = MARGIN  # that the optimiser keeps from any constraints
    finished: bool = False  # whether the audit comes next
    audited: bool = False  # whether one has sent the law back already


def begin(
    explorer: Explorer,
    smooth: TrajectoryState,
    rival: Steering,
    shown: Demonstrations,
    rng: np.random.Generator,
) -> SwitchingState:
    """A first law from the paths that were `shown`. It has the `rival` to beat."""
    flow = explorer.flow
    untrained = imitation.untrained_law(flow, shown, rng)
    return SwitchingState(
        history=smooth.history,
        smooth=replace(smooth, history=[], shown=None),
        latest=imitation.imitate(untrained, flow.problem.penalty, shown, _STEPS, _RATES[0], rng),
        best=None,
        costs=explorer.judged(rival.demand),
        data=shown,
    )


def step(
    explorer: Explorer, state: SwitchingState, workers: int, rng: np.random.Generator
) -> SwitchingState:
    flow, law = explorer.flow, state.latest
    found = explorer.with_margin(state.margin).explore(law.quick(), state.faults, workers, rng)
    gain = anchored.improvement(state.costs, found.judged)
    validation = found.judged[: len(explorer.sampler.validation)]
    last = Round(
        number=state.rounds + 1,
        verdict=Verdict.of_all(found.costs, found.optima),
        gain=gain,
        idle=idle_rounds(state.idle, gain),
        unstabilised=found.unstabilised,
        poor_at_rest=float(np.mean(found.at_rest > POOR)) if len(found.at_rest) else 0.0,
    )
    record = {
        "cost": flow.mean_cost(validation),
        "lost": int(np.isinf(validation).sum()),
        "gain": gain,
    }
    record |= {"gap": last.verdict.quantile(0.5), "gap_90": last.verdict.quantile(0.9)}
    record |= {"accepted": gain > 0, "fresh_lost": found.unstabilised}

    widen = last.number >= _ROUGH_ROUNDS and found.unstabilised * found.violating > ALLOWED_FAILURES
    older = replace(state.data, weight=_FADING * state.data.weight)
    data = Demonstrations.join([older, *found.shown]).newest(_MOST_ENTRIES)
    return replace(
        judged_state(state, found.judged),
        history=[*state.history, record],
        latest=imitation.imitate(law, flow.problem.penalty, data, _STEPS, _RATES[1], rng),
        data=data,
        rounds=last.number,
        idle=last.idle,
        estimate=found.estimate or state.estimate,
        faults=found.faults,
        margin=min(_WIDENING * state.margin, _WIDEST) if widen else state.margin,
        finished=last.calls_for_audit(state.audited),
    )


def judged_state(state: SwitchingState, costs: Array) -> SwitchingState:
    """The latest law has these `costs`. It becomes the best if it gains on that."""
    if anchored.improvement(state.costs, costs) > 0:
        return replace(state, best=state.latest, costs=costs)
    return state


# When the trajectory method gives up its smooth law, and when it stops.


# A smooth law is given up if, after so many steps, one initial state in ten has a gap over this.
_HOPELESS = {0: 2.0, 2: 0.25, 4: 0.05, 8: 0.025}
_AMBITION = {0.5: 0.004, 0.9: 0.01}  # a law is accepted at once within these quantiles of the gap

_MOST_ROUNDS = 16  # the most rounds of training the neural-network policy
# The share of fresh initial states that it may fail from, though they can be stabilised.
ALLOWED_FAILURES = 0.003
_SMALL_GAIN = 2e-3  # a round is idle if it lowers the mean log cost by less than this
# This many idle rounds in a row call for the audit, and twice as many end training.
_IDLE_ROUNDS = 2
# A round also calls for the audit if it gains less than this, and meets the next three conditions.
_SETTLED = 0.04
_RARELY_POOR = 0.06  # at most this fraction of the initial states has a poor gap
_RARELY_AT_REST = 0.1  # at most this fraction of those near another equilibrium has a poor gap
_MOSTLY = 0.75  # at least this fraction has a gap below `_CLOSE`
_CLOSE = 2 * ROUGH  # the smallest gap that optima on a rough time grid can resolve


def is_hopeless(verdict: Verdict, steps: int, size_is_free: bool) -> bool:
    """A user who chose the law's size gets every step of it, if it can be of use at all."""
    limits = [gap for after, gap in _HOPELESS.items() if steps >= after]
    return verdict.quantile(0.9) > (min(limits) if size_is_free else max(limits))


def meets_tolerance(verdict: Verdict, worst_gap: float, size_is_free: bool) -> bool:
    """Of a finished smooth law. A user who chose its size has asked only that it not be poor."""
    return verdict.within(_AMBITION) and worst_gap <= BAD if size_is_free else not verdict.poor


class Round(NamedTuple):
    """What a round of the neural-network policy showed."""

    number: int  # from 1
    verdict: Verdict  # against rough optima
    gain: float  # on the best law before it
    idle: int  # rounds in a row that gained little, this one included
    # The share of fresh initial states that it fails from, though they can be stabilised.
    unstabilised: float
    poor_at_rest: float  # the share of poor gaps near the plant's other points of rest

    def calls_for_audit(self, audited_before: bool) -> bool:
        if stagnated(self.number, self.idle):
            return True
        if self.unstabilised > ALLOWED_FAILURES or (audited_before and not self.idle):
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
    """Of a neural-network policy. While its rounds still gain, the goal is not enough."""
    return verdict.within(GOAL if idle else _AMBITION)


def stagnated(rounds: int, idle: int) -> bool:
    """Whether training must end, whatever an audit says."""
    return rounds >= _MOST_ROUNDS or idle >= 2 * _IDLE_ROUNDS


def idle_rounds(before: int, gain: float) -> int:
    return 0 if gain >= _SMALL_GAIN else before + 1
