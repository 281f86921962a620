"""The rounds that make a switching law: run it, search where it does worst, and imitate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...law.network import Branches
from ...rollout.batch import Paths, follow
from ...rollout.flow import Flow
from ...rollout.gaps import gaps
from ...rollout.search.linearisation import Linearisation
from ...rollout.search.multistart import MANY_STATES, Search
from ...tensor.linalg import Array
from . import imitation
from .demonstrations import Demonstrations
from .starts import Starts

# Optimal paths under a bound run along a cliff: with a little less effort, a pendulum needs another
# swing. The search gets this share of the bound, which leaves the law a reserve.
_RESERVE = 0.98
_COLD_GUESSES, _GUESSES = 5, 2  # for each start: in the first round, and once there is a law
_UNSAVED = 0.15  # the share of the first searches that may fail; later rounds return to such starts
_SCREENED = 3  # times as many runs as are searched from, to find the few that are lost
_WORST = 0.08  # the share of the searched runs that the next searches return to
_EMPHASIS, _LARGE_SAVING = 5, 0.2  # the weight of a path that beats the law by so much
_FADING = 0.7  # of the weight of older paths, in each round
_RATES = 1e-2, 6e-3  # of training: in the first round, and later


@dataclass(frozen=True)
class Learner:
    flow: Flow
    starts: Starts

    @cached_property
    def model(self) -> Linearisation:
        return Linearisation(self.flow.relaxed(_RESERVE), self.starts.held_out)

    @property
    def expensive(self) -> bool:
        """Whether a search takes so long that there are fewer guesses and rounds."""
        return self.flow.problem.dim > MANY_STATES

    @property
    def searches(self) -> int:
        """In one round. More states need more data, but also make each search take longer."""
        d = self.flow.problem.dim
        return int(np.clip(min(80 * d, 6000 / d), 48, 320)) if d > 2 else 240

    @property
    def training_steps(self) -> int:
        return 2500 if self.flow.problem.dim <= 3 else 3500

    def first(self, rng: np.random.Generator) -> tuple[Branches, Demonstrations] | None:
        """A law from searches that owe nothing to any other, unless no search succeeds."""
        starts = self.starts.draw(rng, self.searches)
        search = Search(
            self.model, rng, _GUESSES if self.expensive else _COLD_GUESSES, tolerated=_UNSAVED
        )
        parts, _ = self._demonstrate(search, starts, np.zeros(len(starts)))
        if not parts:
            return None
        data = Demonstrations.join(parts)
        return self._train(imitation.untrained(self.flow, data, rng), data, _RATES[0], rng), data

    def next(
        self, law: Branches, data: Demonstrations, rng: np.random.Generator
    ) -> tuple[Branches, Demonstrations, float]:
        """The improved law and its data; and the share of fresh starts that `law` lost."""
        count = self.searches // 2
        starts = self.starts.draw(rng, _SCREENED * self.searches)
        paths = follow(self.flow, law, starts)
        search = Search(self.model, rng, _GUESSES + (not self.expensive), law, tolerated=1.0)
        parts, optima = self._demonstrate(search, starts[:count], paths.cost[:count])
        excess = np.nan_to_num(gaps(paths.cost[:count], optima), nan=-1)
        lost = count + np.flatnonzero(np.isinf(paths.cost[count:]))[: count // 4]
        worst = np.append(np.argsort(-excess)[: int(_WORST * count)], lost)
        revisited = self._along(paths, rng.permutation(worst), count, rng)
        costs = follow(self.flow, law, revisited).cost
        parts += self._demonstrate(search, revisited, costs)[0]
        data = Demonstrations.join([replace(data, weight=_FADING * data.weight), *parts])
        return self._train(law, data, _RATES[1], rng), data, float(np.isinf(paths.cost).mean())

    def _along(self, paths: Paths, rows: Array, count: int, rng: np.random.Generator) -> Array:
        """States of these runs, mostly from before they have spent a usual run's cost."""
        rows, spent = np.resize(rows, count), np.cumsum(paths.spent, axis=0)
        usual = np.quantile(np.fmin(paths.cost, spent[-1]), 0.7)
        share = rng.random(count) ** 1.5
        at = (spent[:, rows] < share * np.minimum(0.9 * spent[-1, rows], 1.5 * usual)).sum(axis=0)
        return paths.x[np.minimum(at, paths.count[rows]), rows]

    def _demonstrate(
        self, search: Search, starts: Array, costs: Array
    ) -> tuple[list[Demonstrations], Array]:
        """The search's paths and their costs. A path counts more, the more it saves on `costs`."""
        parts, optima = [], np.full(len(starts), np.inf)
        for plans in search(starts):
            optima[plans.start] = plans.cost
            saving = np.clip(costs[plans.start] / plans.cost - 1, 0, _LARGE_SAVING)
            emphasis = 1 + (_EMPHASIS - 1) * saving / _LARGE_SAVING
            parts.append(Demonstrations.along(self.model, plans, emphasis, search.rng))
        return parts, optima

    def _train(
        self, law: Branches, data: Demonstrations, rate: float, rng: np.random.Generator
    ) -> Branches:
        penalty = self.flow.problem.penalty
        return imitation.imitate(law, penalty, data, self.training_steps, rate, rng)
