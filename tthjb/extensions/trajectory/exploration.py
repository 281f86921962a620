"""Computing optimal trajectories from the states where a policy is likely to be worst."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...paper.equation import Batched
from ...simulation.batch import Paths, follow
from ...tensor.linalg import Array, Indices
from ..open_loop.flow import SearchFlow, gaps
from ..open_loop.ilqr import Linearisation
from ..open_loop.multistart import PULLED, Search
from . import valuation
from .imitation import Demonstrations
from .network import Branches, CostToGo
from .options import InitialStates
from .processes import results

# Optimal paths under a bound run along a cliff: with a little less effort, a pendulum needs another
# swing. The optimiser gets this share of the bound, which leaves the law a reserve.
_RESERVE = 0.99
_COLD_GUESSES, _GUESSES = 4, 2  # for each initial state: before there is a law, and afterwards
_MAY_FAIL = 0.9  # the share of the first search that may fail; later rounds return to such starts
_TAILS = 3  # times that a trajectory is lengthened
# Shares of a round's searches that start near the last round's faults, and near the plant's other
# points of rest. Others start on the runs of suspects, and the rest afresh.
_NEAR_FAULTS, _NEAR_REST = 0.25, 0.12
# Of each kind, for each search; and the initial states on each run.
_SUSPECTS, _PER_SUSPECT = 0.028, 4
_FAULT = 0.05  # a gap that makes an initial state one
# The decades of an initial state's distance from such a point, where 1 is that between two initial
# states.
_FAULT_SPREAD, _REST_SPREAD = (-1.5, -0.6), (-2.3, -0.7)
_EMPHASIS, _LARGE_SAVING = 5, 0.2  # the weight of a path that beats the law by so much
_NO_WORSE = 1.03  # a path's cost over the law's, with room for the errors of both
# Constraints are broken rarely and narrowly. So this many more initial states judge a law that has
# any, and a clearance below the error of these runs counts as none.
_JUDGING_LIMITS, _ALLOWANCE = 896, 2e-3
_STRICTNESS, _RUN_STEPS = 2.0, 1500  # of the runs, which must tell one round from the next


@dataclass(frozen=True)
class Faults:
    """Starts from which a law had a large gap, and their optima."""

    starts: Array = field(default_factory=lambda: np.zeros(0))
    optima: Array = field(default_factory=lambda: np.zeros(0))


class Found(NamedTuple):
    """What runs and a search showed of a law.

    Attributes:
        judged: its costs from the initial states that judge it.
        costs, optima: from fresh initial states that were chosen at random. The optima are rough.
        lost: the share of fresh initial states that it fails from, though the optimiser stabilises
            them.
        violating: the share of its failed runs that broke a constraint.
        at_rest: its gaps near the plant's other points of rest.
        estimate: a rough V.
        shown: the optimiser's paths.
    """

    judged: Array
    costs: Array
    optima: Array
    lost: float
    violating: float
    faults: Faults
    at_rest: Array
    estimate: CostToGo | None
    shown: list[Demonstrations]

    def joined(self, other: Found) -> Found:
        return self._replace(
            costs=np.append(self.costs, other.costs),
            optima=np.append(self.optima, other.optima),
            lost=(self.lost + other.lost) / 2,
            violating=max(self.violating, other.violating),
            faults=Faults(
                np.vstack([self.faults.starts, other.faults.starts]),
                np.append(self.faults.optima, other.faults.optima),
            ),
            at_rest=np.append(self.at_rest, other.at_rest),
            shown=self.shown + other.shown,
        )


@dataclass(frozen=True)
class Explorer:
    """`judging` are the validation states, some near the equilibria in `rest`, and maybe more."""

    flow: SearchFlow
    model: Linearisation
    starts: InitialStates
    rest: Array
    judging: Array

    @classmethod
    def of(cls, model: Linearisation, starts: InitialStates, rng: np.random.Generator) -> Explorer:
        flow, validation = model.flow, starts.validation
        rest = rest_points(flow, validation)
        plain = cls(flow, model.on(flow.scale_bounds(_RESERVE)), starts, rest, validation)
        more = plain._near(rest, int(_NEAR_REST * len(validation)), _REST_SPREAD, rng)
        if flow.problem.region is not None:
            more = np.vstack([more, starts.draw(rng, _JUDGING_LIMITS)])
        return replace(plain, judging=np.vstack([validation, more]))

    def with_margin(self, margin: float) -> Explorer:
        """One whose paths keep this far from any constraints."""
        if (flow := self.model.flow).state_penalty is None:
            return self
        return replace(
            self,
            model=self.model.on(
                replace(flow, state_penalty=replace(flow.state_penalty, margin=margin))
            ),
        )

    def first_search(self, rng: np.random.Generator) -> tuple[Array, Demonstrations | None]:
        """Rough optima from the last validation states, and their paths.

        This search gives up early, so where it fails the optimum is unknown, and NaN.
        """
        validation, count = self.starts.validation, self.starts.effort.first
        found, shown = self._search(None, validation[-count:], np.zeros(count), rng)
        optima = np.full(len(validation), np.nan)
        optima[-count:] = np.where(np.isinf(found), np.nan, found)
        return optima, Demonstrations.join(shown) if shown else None

    def judged(self, demand: Batched) -> Array:
        return self._run(demand, self.judging).cost

    def explore(
        self, law: Branches, faults: Faults, workers: int, rng: np.random.Generator
    ) -> Found:
        """In two halves, which can run side by side."""
        streams = rng.spawn(2)
        first, second = results(
            workers,
            partial(self._half, law, faults, self.judging, streams[0]),
            partial(self._half, law, faults, self.judging[:0], streams[1]),
        )
        return first.joined(second)

    def _half(
        self, law: Branches, faults: Faults, judging: Array, rng: np.random.Generator
    ) -> Found:
        searches, runs = self.starts.effort.searches, self.starts.effort.runs
        near_rest = self._near(self.rest, int(_NEAR_REST * searches), _REST_SPREAD, rng)
        near_faults = self._near(faults.starts, int(_NEAR_FAULTS * searches), _FAULT_SPREAD, rng)
        own = np.vstack([self.starts.draw(rng, runs), near_rest, near_faults])
        again = rng.permutation(len(faults.starts))[: int(_NEAR_FAULTS * searches)]
        every = self._run(law, np.vstack([own, *faults.starts[again], judging]))
        paths = every[: len(own) + len(again)]
        judged = every.cost[len(own) + len(again) :]

        # Three kinds of suspects: failed runs, costly ones, and faults that the law still has.
        screen = valuation.Screen.of(self.flow, paths, rng)
        each = int(_SUSPECTS * searches)
        unmended = gaps(paths.cost[len(own) :], faults.optima[again]) > _FAULT
        suspects = np.append(screen.suspects(each), len(own) + np.flatnonzero(unmended)[:each])
        x, costs = valuation.states_along(paths, suspects, _PER_SUSPECT * len(suspects), rng)

        fresh = searches - len(x) - len(near_rest) - len(near_faults)
        rows = np.r_[:fresh, runs : len(own)]
        x = np.vstack([paths.x[0, rows], x])
        costs = np.append(paths.cost[rows], costs)
        optima, shown = self._search(law, x, costs, rng, self.flow.span(paths))
        found = gaps(costs, optima)
        lost, violating = self._losses(paths[:runs], np.append(rows, suspects), optima)
        return Found(
            judged=judged,
            costs=costs[:fresh],
            optima=optima[:fresh],
            lost=lost,
            violating=violating,
            faults=Faults(x[found > _FAULT], optima[found > _FAULT]),
            at_rest=found[fresh : fresh + len(near_rest)],
            estimate=screen.estimate,
            shown=shown,
        )

    def _losses(self, fresh: Paths, searched: Indices, optima: Array) -> tuple[float, float]:
        """`Found.lost` and `.violating`. The first `optima` belong to the runs in `searched`."""
        lost = np.flatnonzero(np.isinf(fresh.cost))
        region = self.flow.problem.region
        if not len(lost):
            return 0.0, 0.0
        tried = optima[: len(searched)][np.isin(searched, lost)]
        stabilisable = np.isfinite(tried).mean() if len(tried) else 1.0
        kept = region.holds(fresh.x[fresh.count[lost], lost]).mean() if region else 1.0
        return float(stabilisable * len(lost) / len(fresh.cost)), float(1 - kept)

    def _near(
        self, points: Array, count: int, spread: tuple[float, float], rng: np.random.Generator
    ) -> Array:
        """States near the points, in the directions in which initial states differ."""
        if not len(points) or not count:
            return np.zeros((0, self.flow.problem.dim))
        ways = np.subtract(*np.split(self.starts.draw(rng, 2 * count), 2))
        centres = np.resize(rng.permutation(points), ways.shape)
        return self.starts.admitted(centres + 10 ** rng.uniform(*spread, (count, 1)) * ways)

    def _run(self, demand: Batched, starts: Array) -> Paths:
        flow = replace(self.flow.private(), strictness=_STRICTNESS, max_steps=_RUN_STEPS)
        return follow(replace(flow, allowance=_ALLOWANCE), demand, starts)

    def _search(
        self,
        law: Branches | None,
        starts: Array,
        costs: Array,
        rng: np.random.Generator,
        span: float = np.inf,
    ) -> tuple[Array, list[Demonstrations]]:
        """The least costs, and their paths. A path counts more, the more it saves on `costs`."""
        model = self.model.on(self.model.flow.private())
        region = self.flow.problem.region
        guesses, tolerated = (_COLD_GUESSES, _MAY_FAIL) if law is None else (_GUESSES, 1.0)
        attempts = (PULLED._replace(span=span),)
        search = Search(model, rng, guesses, law, attempts, tolerated, tails=_TAILS)
        shown, optima = [], np.full(len(starts), np.inf)
        for found in search(starts):
            batch = found if region is None else found[region.holds(found.x).all(axis=0)]
            optima[batch.start] = batch.cost
            if law is not None:  # a path that is worse than the law's would teach it nothing good
                batch = batch[batch.cost <= _NO_WORSE * costs[batch.start]]
            if len(batch):
                saving = np.clip(costs[batch.start] / batch.cost - 1, 0, _LARGE_SAVING)
                emphasis = 1 + (_EMPHASIS - 1) * saving / _LARGE_SAVING
                shown.append(Demonstrations.along(model, batch, emphasis, rng))
        return optima, shown


# Other states at which the plant can rest, such as a pendulum that hangs down.
#
# Optimal paths leave such a place, so few pass near it, and a law that was fitted to them dithers
# there. Yet it is where a real plant is switched on.


_NEWTON_STEPS, _LONGEST = (
    25,
    0.5,
)  # of Newton's method, and the length of one in half-widths of the box
_STARTS, _ENTRIES = 32, 2**19  # from which it begins, unless their Jacobians have more entries
_AT_REST = 1e-6  # a rate, where a typical one is 1
# From the target: the least and the most, in times the initial states' extent.
_APART, _BEYOND = 0.3, 1.2


@np.errstate(all="ignore")
def rest_points(flow: SearchFlow, starts: Array) -> Array:
    """Where Newton's method leads from the `starts`, with the input at its trim."""
    problem = flow.problem
    x = starts[: min(_STARTS, _ENTRIES // starts.shape[1] ** 2)]
    if not len(x):
        return x
    held = np.zeros((len(x), problem.inputs))
    extent = np.abs(starts).max(axis=0)
    for _ in range(_NEWTON_STEPS):
        rates = problem.drift(x)
        slopes = flow.a + flow.derivatives.dense(x, held)
        rates, slopes = (np.nan_to_num(a, posinf=0, neginf=0) for a in (rates, slopes))
        gram = slopes @ slopes.mT
        gram += (1e-10 * np.trace(gram.T)[:, None, None] + 1e-300) * np.eye(problem.dim)
        step = (slopes.mT @ np.linalg.solve(gram, rates[..., None]))[..., 0]
        x = x - step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST, 1)
        x = problem.make_feasible(x)
    x = problem.wrap(x)
    reach = (np.abs(x) / (extent + 1e-3 * extent.max())).max(axis=1)
    return x[(flow.size(problem.drift(x)) < _AT_REST) & (reach > _APART) & (reach < _BEYOND)]
