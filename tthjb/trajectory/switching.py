"""Training a neural-network policy in rounds, on optimal trajectories from its worst states."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..check.check import Check
from ..check.comparison import Comparison, improvement
from ..check.outcome import AMBITION, GOAL
from ..checkpoint import STATE_FIELDS, Packed, Tag
from ..driver import Solver, State
from ..extensions.constraints.region import MARGIN
from ..law.law import Law
from ..law.report import Report
from ..open_loop.multistart import ROUGH
from ..standard.actuator import Actuator
from ..streams import stream
from ..tensor.linalg import Array
from . import imitation, stored, valuation
from .exploration import Explorer, Faults
from .imitation import Demonstrations
from .network import Branches, CostToGo, Estimated, Features, Network
from .options import Options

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
    latest: Branches  # which has learnt from all the data, and has not been judged yet
    best: Branches | None  # None while no round has beaten the law of the earlier stages
    costs: Array  # of the best law so far, from the initial states that judge it
    data: Demonstrations
    rounds: int = 0
    idle: int = 0  # rounds in a row that gained little
    estimate: CostToGo | None = None  # a rough V
    faults: Faults = field(default_factory=Faults)  # of the last round
    margin: float = MARGIN  # that the optimiser keeps from any constraints
    finished: bool = False  # whether the check comes next
    audited: bool = False  # whether that has sent the law back already


class NetworkTraining(Solver):
    """Its `rival` is the law that the network has to beat."""

    name = "network"
    shown = {"cost": ".4g", "lost": "d", "gap": ".1%"}
    checks_clock = True
    tags = {
        "State": Tag(State, STATE_FIELDS),
        "SwitchingState": Tag(
            SwitchingState,
            f"{STATE_FIELDS} latest best costs data rounds idle estimate faults margin finished "
            "audited",
            retired=("smooth", "optima"),
        ),
        "Branches": Tag(Branches, "features network gain profile"),
        "CostToGo": Tag(CostToGo, "features network"),
        "Features": Tag(Features, "radians matrix far near onset"),
        "Network": Tag(Network, "layers"),
        "Faults": Tag(Faults, "starts optima", renamed={"starts": "initial_states"}),
        "Demonstrations": Tag(Demonstrations, "x w size weight"),
    }

    def __init__(self, check: Check, chosen: Options, rival: Law) -> None:
        self.check, self.problem, self.rival = check, check.problem, rival
        self.chosen, self.options = chosen, chosen.stored

    def migrated(self, state: Packed, version: int) -> Packed:
        return stored.migrated_network(state, version)

    def _rng(self, *place: int | str) -> np.random.Generator:
        return stream(self.check.seed, "training", *place)

    @cached_property
    def explorer(self) -> Explorer:
        return Explorer.of(self.check.model, self.check.states, self._rng("judging"))

    def start(self) -> State:
        """A first network, unless the optimiser finds no trajectory to learn from."""
        if (shown := self.explorer.first_trajectories(self._rng("first search"))) is None:
            return State(outcome="stalled")
        rng = self._rng("network")
        untrained = imitation.untrained_law(self.explorer.flow, shown, rng)
        return SwitchingState(
            latest=imitation.imitate(
                untrained, self.problem.penalty, shown, _STEPS, _RATES[0], rng
            ),
            best=None,
            costs=self.explorer.judged(self.check.demand(self.rival)),
            data=shown,
        )

    def resume(self, state: State) -> State:
        """What an earlier format lacks is computed again."""
        if not isinstance(state, SwitchingState) or len(state.costs):
            return state
        demand = state.best.quick().control if state.best else self.check.demand(self.rival)
        paths, flow = self.explorer.runs(demand, self.explorer.judging), self.explorer.flow
        estimate = state.estimate or valuation.rough_value(flow, paths, self._rng("resume"))
        return replace(state, costs=paths.cost, estimate=estimate)

    def phase(self, state: SwitchingState) -> str:
        return "validating the law" if state.finished else "training on optimal trajectories"

    def law(self, state: State) -> Law:
        """The best network, or the rival if that is better."""
        if not isinstance(state, SwitchingState) or state.best is None or state.estimate is None:
            return self.rival
        report = Report("trajectory", details={"kept": "switching"})
        form = Estimated(state.best, state.estimate)
        return Law.of(self.problem, form, report, Actuator(self.problem.actuator.offset))

    def step(self, state: SwitchingState) -> SwitchingState:
        return self._validate(state) if state.finished else self._train(state)

    def _train(self, state: SwitchingState) -> SwitchingState:
        law, rng = state.latest, self._rng("round", state.rounds)
        explorer = self.explorer.with_margin(state.margin)
        found = explorer.explore(law.quick().control, state.faults, self.chosen.workers, rng)
        gain = improvement(state.costs, found.judged)
        last = Round(
            number=state.rounds + 1,
            gaps=found.gaps[~np.isnan(found.gaps)],
            gain=gain,
            idle=0 if gain >= _SMALL_GAIN else state.idle + 1,
            unstabilised=found.unstabilised,
            poor_at_rest=float(np.mean(found.at_rest > _POOR)) if len(found.at_rest) else 0.0,
        )
        validation = found.judged[: len(self.check.states.validation)]
        record = {"cost": self.problem.mean_cost(validation), "gain": gain, "accepted": gain > 0}
        record |= {"lost": int(np.isinf(validation).sum()), "fresh_lost": found.unstabilised}
        record |= {"gap": last.quantile(0.5), "gap_90": last.quantile(0.9)}

        violating = found.unstabilised * found.violating > _ALLOWED_FAILURES
        older = replace(state.data, weight=_FADING * state.data.weight)
        data = Demonstrations.join([older, *found.shown]).newest(_MOST_ENTRIES)
        return replace(
            _judged(state, found.judged),
            history=[*state.history, record],
            latest=imitation.imitate(law, self.problem.penalty, data, _STEPS, _RATES[1], rng),
            data=data,
            rounds=last.number,
            idle=last.idle,
            estimate=found.estimate or state.estimate,
            faults=found.faults,
            margin=_widened(state) if violating and last.number >= _ROUGH_ROUNDS else state.margin,
            finished=last.calls_for_check(state.audited),
        )

    def _validate(self, state: SwitchingState) -> SwitchingState:
        """End the training, or send the law back with the states from which it is poor."""
        ended = _judged(state, self.explorer.judged(state.latest.quick().control))
        if _stagnated(state.rounds, state.idle):
            return replace(ended, outcome="converged")
        if ended.best is None:  # the rival has been checked already
            return replace(state, finished=False)
        runs = self.check.validated(self.law(ended), state.rounds)
        # While its rounds still gain, the goal is not enough.
        if not runs.exceeds(GOAL if state.idle else AMBITION):
            return replace(ended, outcome="converged")
        return _sent_back(state, runs)


def _judged(state: SwitchingState, costs: Array) -> SwitchingState:
    """The latest law has these `costs`. It becomes the best if it gains on that."""
    if improvement(state.costs, costs) > 0:
        return replace(state, best=state.latest, costs=costs)
    return state


def _sent_back(state: SwitchingState, runs: Comparison) -> SwitchingState:
    poor = runs.all_gaps > _POOR
    faults = Faults(runs.states[poor], np.fmin(runs.optima, runs.lqr_costs)[poor])
    return replace(
        state,
        faults=state.faults.joined(faults),
        margin=_widened(state) if runs.avoidable_failures.any() else state.margin,
        finished=False,
        audited=True,
    )


def _widened(state: SwitchingState) -> float:
    return min(_WIDENING * state.margin, _WIDEST)


# When the training stops.


_POOR = 0.10  # an optimality gap above this is poor
_MOST_ROUNDS = 16  # the most rounds of training the neural-network policy
# The share of fresh initial states that it may fail from, though they can be stabilised.
_ALLOWED_FAILURES = 0.003
_SMALL_GAIN = 2e-3  # a round is idle if it lowers the mean log cost by less than this
# This many idle rounds in a row call for the check, and twice as many end training.
_IDLE_ROUNDS = 2
# A round also calls for the check if it gains less than this, and meets the next three conditions.
_SETTLED = 0.04
_RARELY_POOR = 0.06  # at most this fraction of the initial states has a poor gap
_RARELY_AT_REST = 0.1  # at most this fraction of those near another equilibrium has a poor gap
_MOSTLY = 0.75  # at least this fraction has a gap below `_CLOSE`
_CLOSE = 2 * ROUGH  # the smallest gap that optima on a rough time grid can resolve


class Round(NamedTuple):
    """What a round of the neural-network policy showed."""

    number: int  # from 1
    gaps: Array  # against rough optima
    gain: float  # on the best law before it
    idle: int  # rounds in a row that gained little, this one included
    # The share of fresh initial states that it fails from, though they can be stabilised.
    unstabilised: float
    poor_at_rest: float  # the share of poor gaps near the plant's other points of rest

    def quantile(self, level: float) -> float:
        return float(np.quantile(self.gaps, level, method="higher")) if len(self.gaps) else np.nan

    def calls_for_check(self, checked_before: bool) -> bool:
        if _stagnated(self.number, self.idle):
            return True
        if self.unstabilised > _ALLOWED_FAILURES or (checked_before and not self.idle):
            return False
        if self.idle >= _IDLE_ROUNDS:
            return True
        return (
            self.gain < _SETTLED
            and self.quantile(1 - _RARELY_POOR) <= _POOR
            and self.poor_at_rest <= _RARELY_AT_REST
            and self.quantile(_MOSTLY) <= _CLOSE
        )


def _stagnated(rounds: int, idle: int) -> bool:
    """Whether training must end, whatever the check says."""
    return rounds >= _MOST_ROUNDS or idle >= 2 * _IDLE_ROUNDS
