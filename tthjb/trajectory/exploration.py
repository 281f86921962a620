"""Computing optimal trajectories from the states where a policy is likely to be worst."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..check.check import COLD_GUESSES, MAY_FAIL
from ..check.states import InitialStates
from ..law.network import CostToGo
from ..open_loop.flow import OptimiserFlow
from ..open_loop.gaps import gaps
from ..open_loop.linearisation import Linearisation
from ..open_loop.multistart import PULLED, Optimiser
from ..paper.equation import Batched
from ..simulation.batch import Paths, follow
from ..tensor.linalg import Array, Indices
from . import screening
from .demonstrations import Demonstrations
from .processes import results
from .rest_points import rest_points
from .thresholds import NetworkThresholds

# A clearance below this is within the error of the runs that judge a law, and counts as violated.
_ALLOWANCE = 2e-3
_STRICTNESS = 2.0  # divides the error of the runs' steps, so that they tell one round from the next
_RUN_STEPS = 1500  # the most steps of those runs


@dataclass(frozen=True)
class Faults:
    """Starts from which a law had a large gap, and their optima."""

    initial_states: Array = field(default_factory=lambda: np.zeros(0))
    optima: Array = field(default_factory=lambda: np.zeros(0))

    def joined(self, other: Faults) -> Faults:
        if not len(self.optima):  # its states then have no shape
            return other
        states = np.vstack([self.initial_states, other.initial_states])
        return Faults(states, np.append(self.optima, other.optima))


class Exploration(NamedTuple):
    """What runs and a search showed of a law.

    Attributes:
        judged: its costs from the initial states that judge it.
        gaps: from fresh initial states that were chosen at random, against rough optima.
        unstabilised: the share of fresh initial states that it fails from, though the optimiser
            stabilises them.
        violating: the share of its failed runs that broke a constraint.
        at_rest: its gaps near the plant's other points of rest.
        estimate: a rough V.
        shown: the optimiser's paths.
    """

    judged: Array
    gaps: Array
    unstabilised: float
    violating: float
    faults: Faults
    at_rest: Array
    estimate: CostToGo | None
    shown: list[Demonstrations]

    def joined(self, other: Exploration) -> Exploration:
        return self._replace(
            gaps=np.append(self.gaps, other.gaps),
            unstabilised=(self.unstabilised + other.unstabilised) / 2,
            violating=max(self.violating, other.violating),
            faults=self.faults.joined(other.faults),
            at_rest=np.append(self.at_rest, other.at_rest),
            shown=self.shown + other.shown,
        )


@dataclass(frozen=True)
class Teacher:
    """`judging` are the validation states, and some near the equilibria in `rest`."""

    flow: OptimiserFlow
    model: Linearisation
    sampler: InitialStates
    rest: Array
    judging: Array
    thresholds: NetworkThresholds

    @classmethod
    def of(
        cls,
        model: Linearisation,
        sampler: InitialStates,
        thresholds: NetworkThresholds,
        rng: np.random.Generator,
    ) -> Teacher:
        flow, validation = model.flow, sampler.validation
        rest = rest_points(flow, validation)
        plain = cls(
            flow,
            model.on(flow.scale_bounds(thresholds.reserve)),
            sampler,
            rest,
            validation,
            thresholds,
        )
        more = plain._near(
            rest, int(thresholds.near_rest * len(validation)), thresholds.rest_spread, rng
        )
        return replace(plain, judging=np.vstack([validation, more]))

    def with_margin(self, margin: float) -> Teacher:
        """One whose paths keep this far from any constraints."""
        if (flow := self.model.flow).state_penalty is None:
            return self
        return replace(
            self,
            model=self.model.on(
                replace(flow, state_penalty=replace(flow.state_penalty, margin=margin))
            ),
        )

    def first_trajectories(self, rng: np.random.Generator) -> Demonstrations | None:
        """Optimal ones from some training states, unless none is found."""
        count = self.sampler.effort.first
        states = np.vstack([self.sampler.draw(rng, count), self._cheap(count, rng)])
        shown = self._search(None, states, np.zeros(len(states)), rng)[1]
        return Demonstrations.join(shown) if shown else None

    def judged(self, unconstrained: Batched) -> Array:
        return self.runs(unconstrained, self.judging).cost

    def explore(
        self, law: Batched, faults: Faults, workers: int, rng: np.random.Generator
    ) -> Exploration:
        """In two halves, which can run side by side."""
        streams = rng.spawn(2)
        first, second = results(
            workers,
            partial(self._half, law, faults, self.judging, streams[0]),
            partial(self._half, law, faults, self.judging[:0], streams[1]),
        )
        return first.joined(second)

    def _half(
        self, law: Batched, faults: Faults, judging: Array, rng: np.random.Generator
    ) -> Exploration:
        thresholds = self.thresholds
        searches, runs = self.sampler.effort.searches, self.sampler.effort.runs
        near_rest = self._near(
            self.rest, int(thresholds.near_rest * searches), thresholds.rest_spread, rng
        )
        near_faults = self._near(
            faults.initial_states,
            int(thresholds.near_faults * searches),
            thresholds.fault_spread,
            rng,
        )
        own = np.vstack([self.sampler.draw(rng, runs), near_rest, near_faults])
        own = np.vstack([own, self._cheap(searches, rng)])
        again = rng.permutation(len(faults.initial_states))[
            : int(thresholds.near_faults * searches)
        ]
        every = self.runs(law, np.vstack([own, *faults.initial_states[again], judging]))
        paths = every[: len(own) + len(again)]
        judged = every.cost[len(own) + len(again) :]

        # Three kinds of suspects: failed runs, costly ones, and faults that the law still has.
        screen = screening.Screen.of(self.flow, paths, rng)
        each = int(thresholds.suspects * searches)
        unmended = gaps(paths.cost[len(own) :], faults.optima[again]) > thresholds.fault
        suspects = np.append(screen.suspects(each), len(own) + np.flatnonzero(unmended)[:each])
        x, costs = screening.states_along(
            paths, suspects, thresholds.per_suspect * len(suspects), rng
        )

        fresh = searches - len(x) - len(near_rest) - len(near_faults)
        rows = np.r_[:fresh, runs : len(own)]
        x = np.vstack([paths.x[0, rows], x])
        costs = np.append(paths.cost[rows], costs)
        optima, shown = self._search(law, x, costs, rng, self.flow.span(paths))
        law_gaps = gaps(costs, optima)
        unstabilised, violating = self._losses(paths[:runs], np.append(rows, suspects), optima)
        return Exploration(
            judged=judged,
            gaps=law_gaps[:fresh],
            unstabilised=unstabilised,
            violating=violating,
            faults=Faults(x[law_gaps > thresholds.fault], optima[law_gaps > thresholds.fault]),
            at_rest=law_gaps[fresh : fresh + len(near_rest)],
            estimate=screen.estimate,
            shown=shown,
        )

    def _losses(self, fresh: Paths, searched: Indices, optima: Array) -> tuple[float, float]:
        """The two shares of `Exploration`. The first `optima` belong to the runs in `searched`."""
        unstabilised = np.flatnonzero(np.isinf(fresh.cost))
        region = self.flow.problem.region
        if not len(unstabilised):
            return 0.0, 0.0
        tried = optima[: len(searched)][np.isin(searched, unstabilised)]
        stabilisable = np.isfinite(tried).mean() if len(tried) else 1.0
        last = fresh.x[fresh.count[unstabilised], unstabilised]
        kept = region.holds(last).mean() if region else 1.0
        return float(stabilisable * len(unstabilised) / len(fresh.cost)), float(1 - kept)

    def _cheap(self, searches: int, rng: np.random.Generator) -> Array:
        return self.sampler.cheap(rng, int(self.thresholds.cheap * searches), self.flow.lqr.value)

    def _near(
        self, points: Array, count: int, spread: tuple[float, float], rng: np.random.Generator
    ) -> Array:
        """States near the points, in the directions in which initial states differ."""
        if not len(points) or not count:
            return np.zeros((0, self.flow.problem.dim))
        ways = np.subtract(*np.split(self.sampler.draw(rng, 2 * count), 2))
        centres = np.resize(rng.permutation(points), ways.shape)
        return self.sampler.admitted(centres + 10 ** rng.uniform(*spread, (count, 1)) * ways)

    def runs(self, unconstrained: Batched, initial_states: Array) -> Paths:
        flow = replace(self.flow.private(), strictness=_STRICTNESS, max_steps=_RUN_STEPS)
        return follow(replace(flow, allowance=_ALLOWANCE), unconstrained, initial_states)

    def _search(
        self,
        law: Batched | None,
        initial_states: Array,
        costs: Array,
        rng: np.random.Generator,
        span: float = np.inf,
    ) -> tuple[Array, list[Demonstrations]]:
        """The least costs, and their paths. A path counts more, the more it saves on `costs`."""
        thresholds = self.thresholds
        model = self.model.on(self.model.flow.private())
        region = self.flow.problem.region
        guesses, tolerated = (COLD_GUESSES, MAY_FAIL) if law is None else (thresholds.guesses, 1.0)
        attempts = (PULLED._replace(span=span),)
        optimiser = Optimiser(model, rng, guesses, law, attempts, tolerated, tails=thresholds.tails)
        shown, optima = [], np.full(len(initial_states), np.inf)
        for optimised in optimiser(initial_states):
            batch = (
                optimised if region is None else optimised[region.holds(optimised.x).all(axis=0)]
            )
            optima[batch.start] = batch.cost
            if law is not None:  # a path that is worse than the law's would teach it nothing good
                batch = batch[batch.cost <= thresholds.no_worse * costs[batch.start]]
            if len(batch):
                saving = np.clip(costs[batch.start] / batch.cost - 1, 0, thresholds.large_saving)
                emphasis = 1 + (thresholds.emphasis - 1) * saving / thresholds.large_saving
                shown.append(Demonstrations.along(model, batch, emphasis, rng))
        return optima, shown
