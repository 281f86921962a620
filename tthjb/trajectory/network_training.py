"""Training a neural-network policy in rounds, on optimal trajectories from its worst states."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..check.check import Check
from ..check.comparison import Comparison, improvement
from ..check.outcome import AMBITION, GOAL
from ..driver import Solver, State
from ..law.law import Law
from ..law.network import Branches, CostToGo, Estimated, Features, Network
from ..law.report import Report
from ..open_loop.state_penalty import MARGIN
from ..standard.actuator import Actuator
from ..storage.checkpoint import STATE_FIELDS, Tag
from ..tensor.linalg import Array
from . import imitation, valuation
from .demonstrations import Demonstrations
from .exploration import Faults, Teacher
from .options import Options
from .rounds import Round, stagnated

_MOST_ENTRIES = 2**24  # the most numbers in their states. Beyond that, the oldest are dropped


@dataclass(frozen=True, kw_only=True)
class NetworkState(State):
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
    sent_back: bool = False  # whether that has sent the law back already


class NetworkTraining(Solver):
    """Its `rival` is the law that the network has to beat."""

    name = "network"
    shown = {"cost": ".4g", "lost": "d", "gap": ".1%"}
    checks_clock = True
    tags = {
        "State": Tag(State, STATE_FIELDS),
        "SwitchingState": Tag(
            NetworkState,
            f"{STATE_FIELDS} latest best costs data rounds idle estimate faults margin finished "
            "audited",
            renamed={"audited": "sent_back"},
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
        self.thresholds = chosen.thresholds.network

    @cached_property
    def teacher(self) -> Teacher:
        return Teacher.of(
            self.check.model,
            self.check.states,
            self.thresholds,
            self.check.training_stream("judging"),
        )

    def start(self) -> State:
        """A first network, unless the optimiser finds no trajectory to learn from."""
        thresholds = self.thresholds
        if (
            shown := self.teacher.first_trajectories(self.check.training_stream("first search"))
        ) is None:
            return State(outcome="stalled")
        rng = self.check.training_stream("network")
        untrained = imitation.untrained_law(self.teacher.flow, shown, rng)
        return NetworkState(
            latest=imitation.imitate(
                untrained, self.problem.penalty, shown, thresholds.steps, thresholds.first_rate, rng
            ),
            best=None,
            costs=self.teacher.judged(self.check.unconstrained(self.rival)),
            data=shown,
        )

    def resume(self, state: State) -> State:
        """Any costs or V that the state lacks are computed."""
        if not isinstance(state, NetworkState) or len(state.costs):
            return state
        unconstrained = (
            state.best.quick().control if state.best else self.check.unconstrained(self.rival)
        )
        paths, flow = self.teacher.runs(unconstrained, self.teacher.judging), self.teacher.flow
        estimate = state.estimate or valuation.rough_value(
            flow, paths, self.check.training_stream("resume")
        )
        return replace(state, costs=paths.cost, estimate=estimate)

    def phase(self, state: NetworkState) -> str:
        return "validating the law" if state.finished else "training on optimal trajectories"

    def law(self, state: State) -> Law:
        """The best network, or the rival if that is better."""
        if not isinstance(state, NetworkState) or state.best is None or state.estimate is None:
            return self.rival
        report = Report("trajectory", kept="switching")
        form = Estimated(state.best, state.estimate)
        return Law.of(self.problem, form, report, Actuator(self.problem.actuator.offset))

    def step(self, state: NetworkState) -> NetworkState:
        return self._validate(state) if state.finished else self._train(state)

    def _train(self, state: NetworkState) -> NetworkState:
        thresholds = self.thresholds
        law, rng = state.latest, self.check.training_stream("round", state.rounds)
        teacher = self.teacher.with_margin(state.margin)
        explored = teacher.explore(law.quick().control, state.faults, self.chosen.workers, rng)
        gain = improvement(state.costs, explored.judged)
        last = Round(
            number=state.rounds + 1,
            gaps=explored.gaps[~np.isnan(explored.gaps)],
            idle=0 if gain >= thresholds.small_gain else state.idle + 1,
            unstabilised=explored.unstabilised,
            poor_at_rest=float(np.mean(explored.at_rest > thresholds.poor))
            if len(explored.at_rest)
            else 0.0,
        )
        validation = explored.judged[: len(self.check.states.validation)]
        record = {"cost": self.problem.mean_cost(validation), "gain": gain, "accepted": gain > 0}
        record |= {"lost": int(np.isinf(validation).sum()), "fresh_lost": explored.unstabilised}
        record |= {"gap": last.quantile(0.5), "gap_90": last.quantile(0.9)}

        violating = explored.unstabilised * explored.violating > thresholds.allowed_failures
        data = Demonstrations.join([state.data, *explored.shown]).newest(_MOST_ENTRIES)
        return replace(
            _judged(state, explored.judged),
            history=[*state.history, record],
            latest=imitation.imitate(
                law, self.problem.penalty, data, thresholds.steps, thresholds.later_rate, rng
            ),
            data=data,
            rounds=last.number,
            idle=last.idle,
            estimate=explored.estimate or state.estimate,
            faults=explored.faults,
            margin=self._widened(state)
            if violating and last.number >= thresholds.rough_rounds
            else state.margin,
            finished=last.calls_for_check(thresholds, state.sent_back),
        )

    def _validate(self, state: NetworkState) -> NetworkState:
        """End the training, or send the law back with the states from which it is poor."""
        ended = _judged(state, self.teacher.judged(state.latest.quick().control))
        if stagnated(self.thresholds, state.rounds, state.idle):
            return replace(ended, outcome="converged")
        if ended.best is None:  # the rival has been checked already
            return replace(state, finished=False)
        runs = self.check.validated(self.law(ended), state.rounds)
        # While its rounds still gain, the goal is not enough.
        if not runs.exceeds(GOAL if state.idle else AMBITION):
            return replace(ended, outcome="converged")
        return self._sent_back(state, runs)

    def _sent_back(self, state: NetworkState, runs: Comparison) -> NetworkState:
        poor = runs.all_gaps > self.thresholds.poor
        faults = Faults(runs.states[poor], np.fmin(runs.optima, runs.lqr_costs)[poor])
        return replace(
            state,
            faults=state.faults.joined(faults),
            margin=self._widened(state) if runs.avoidable_failures.any() else state.margin,
            finished=False,
            sent_back=True,
        )

    def _widened(self, state: NetworkState) -> float:
        thresholds = self.thresholds
        return min(thresholds.widening * state.margin, thresholds.widest)


def _judged(state: NetworkState, costs: Array) -> NetworkState:
    """The latest law has these `costs`. It becomes the best if it gains on that."""
    if improvement(state.costs, costs) > 0:
        return replace(state, best=state.latest, costs=costs)
    return state
