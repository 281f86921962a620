"""A law's gaps to the search's optima: from given states, and from its worst among many more."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arguments.callbacks import in_batches
from ...paper.equation import Batched
from ...simulation.batch import Paths, follow
from ...tensor.linalg import Array
from ..open_loop.derivatives import confirm_rate
from ..open_loop.flow import SearchFlow
from ..open_loop.linearisation import Linearisation
from ..open_loop.multistart import FEW_STATES, MANY_STATES, PULLED, Search
from .network import CostToGo
from .processes import results
from .screening import Screen
from .starts import Starts
from .valuation import Visits
from .verdict import Verdict, worst

_ACCURACY = 3e-3  # of the search's time grid
_VALUE_STEPS = 700  # of training the V that picks the suspects, which the law may also keep


class Effort(NamedTuple):
    audited: int  # of the auditor's states. The others are added if the law fails from them
    guesses: int  # for each
    screened: int  # further starts, of which
    suspects: int  # so many of each kind are searched from


# By the most states that a plant may have.
_EFFORT = {
    FEW_STATES: Effort(64, 4, 1536, 6),
    MANY_STATES: Effort(40, 3, 384, 3),
    np.inf: Effort(20, 2, 96, 1),
}


class Audit(NamedTuple):
    """Starts, with a law's costs and the search's. The auditor's come first, then suspects.

    Attributes:
        optima: NaN where there was no search.
        verdict: on the auditor's states.
        visits: of their runs.
        screened, arrived: how many further starts were run, and how many of them arrived.
        estimate: the V that was fitted to those.
    """

    starts: Array
    costs: Array
    optima: Array
    verdict: Verdict
    visits: Visits
    screened: int
    arrived: int
    estimate: CostToGo | None

    @property
    def worst(self) -> tuple[float, int]:
        return worst(self.costs, self.optima)


@dataclass(frozen=True)
class Auditor:
    """It judges by the `states`, and draws further ones from `starts`."""

    flow: SearchFlow
    model: Linearisation
    starts: Starts
    states: Array

    @classmethod
    def of(cls, flow: SearchFlow, starts: Starts) -> Auditor:
        """One that judges by the validation states."""
        states = starts.validation
        return cls(flow.careful(), Linearisation(flow.adaptive(), states), starts, states)

    @property
    def effort(self) -> Effort:
        return next(effort for most, effort in _EFFORT.items() if self.flow.problem.dim <= most)

    def run(self, demand: Batched) -> Paths:
        """From the auditor's states, with care."""
        paths, problem = follow(self.flow.private(), demand, self.states), self.flow.problem
        if problem.stated_rate is not None and len(x := paths.visited()):
            confirm_rate(problem, x, problem.penalty.control(in_batches(demand, x)))
        return paths

    def audit(self, law: Batched, workers: int, rng: np.random.Generator) -> Audit:
        streams = rng.spawn(2)
        (costs, optima, visits), (suspects, their_costs, their_optima, screen) = results(
            workers,
            partial(self._from_states, law, streams[0]),
            partial(self._suspects, law, streams[1]),
        )
        return Audit(
            starts=np.vstack([self.states, suspects]),
            costs=np.append(costs, their_costs),
            optima=np.append(optima, their_optima),
            verdict=Verdict.of(costs, optima, self.effort.audited),
            visits=visits,
            screened=self.effort.screened,
            arrived=self.effort.screened - len(screen.lost),
            estimate=screen.estimate,
        )

    def verdict(self, law: Batched, rng: np.random.Generator) -> Verdict:
        """That of an audit, without the further states."""
        return Verdict.of(*self._from_states(law, rng)[:2], self.effort.audited)

    def _from_states(self, law: Batched, rng: np.random.Generator) -> tuple[Array, Array, Visits]:
        paths, optima = self.run(law), np.full(len(self.states), np.nan)
        rows = np.isinf(paths.cost) | (np.arange(len(self.states)) < self.effort.audited)
        optima[rows] = self._search(law, self.states[rows], self.flow.span(paths), rng)
        return paths.cost, optima, Visits.of(self.flow, paths)

    def _suspects(
        self, law: Batched, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, Screen]:
        effort, rough = self.effort, self.model.flow.private()
        paths = follow(rough, law, self.starts.draw(rng, effort.screened))
        screen = Screen.of(rough, paths, rng, _VALUE_STEPS)
        starts = paths.x[0, screen.suspects(effort.suspects)]
        costs = follow(self.flow.private(), law, starts).cost if len(starts) else np.zeros(0)
        return starts, costs, self._search(law, starts, rough.span(paths), rng), screen

    def _search(self, law: Batched, starts: Array, span: float, rng: np.random.Generator) -> Array:
        model = self.model.on(self.model.flow.private())
        search = Search(model, rng, self.effort.guesses, law, (PULLED._replace(span=span),))
        return search.costs(starts, _ACCURACY)[0]
