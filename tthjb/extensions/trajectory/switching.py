"""The rounds that make a switching law: search where the law is worst, and imitate the search."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ...driver import State
from ...tensor.linalg import Array
from ..constraints.wall import MARGIN
from . import imitation, rescaled, stopping
from .demonstrations import Demonstrations
from .exploration import Explorer, Faults
from .network import Branches, CostToGo
from .smooth import TrajectoryState
from .steering import Steering
from .verdict import POOR, Verdict

_FADING = 0.7  # of the weight of older paths, in each round
_MOST_ENTRIES = 2**24  # of their states, past which the oldest are dropped
_STEPS, _RATES = 800, (1e-2, 4e-3)  # of training in a round; its rate in the first one, and later
# While a law breaks limits that can be kept, its paths get a wider margin: by this factor, up to
# this much. The first rounds say nothing of that.
_WIDENING, _WIDEST, _ROUGH_ROUNDS = 1.4, 0.05, 2


@dataclass(frozen=True, kw_only=True)
class SwitchingState(State):
    smooth: TrajectoryState
    latest: Branches  # which has learnt from all the data, and has not been judged yet
    best: Branches | None  # None while no round has beaten the smooth law
    costs: Array  # of the best law so far, from the starts that judge it
    data: Demonstrations
    rounds: int = 0
    idle: int = 0  # rounds in a row that gained little
    estimate: CostToGo | None = None  # a rough V
    faults: Faults = field(default_factory=Faults)  # of the last round
    margin: float = MARGIN  # that the search keeps from any limits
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
    untrained = imitation.untrained(flow, shown, rng)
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
    gain, validation = (
        rescaled.gain(state.costs, found.judged),
        found.judged[: len(explorer.starts.validation)],
    )
    last = stopping.Round(
        number=state.rounds + 1,
        verdict=Verdict.of_all(found.costs, found.optima),
        gain=gain,
        idle=stopping.idle_rounds(state.idle, gain),
        lost=found.lost,
        poor_at_rest=float(np.mean(found.at_rest > POOR)) if len(found.at_rest) else 0.0,
    )
    record = {
        "cost": flow.mean_cost(validation),
        "lost": int(np.isinf(validation).sum()),
        "gain": gain,
    }
    record |= {"gap": last.verdict.quantile(0.5), "gap_90": last.verdict.quantile(0.9)}
    record |= {"accepted": gain > 0, "fresh_lost": found.lost}

    widen = last.number >= _ROUGH_ROUNDS and found.lost * found.violating > stopping.RARELY_LOST
    older = replace(state.data, weight=_FADING * state.data.weight)
    data = Demonstrations.join([older, *found.shown]).newest(_MOST_ENTRIES)
    return replace(
        judged(state, found.judged),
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


def judged(state: SwitchingState, costs: Array) -> SwitchingState:
    """The latest law has these `costs`. It becomes the best if it gains on that."""
    if rescaled.gain(state.costs, costs) > 0:
        return replace(state, best=state.latest, costs=costs)
    return state
