"""Trajectory optimisation from many first guesses, of which ever fewer are improved further."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy.spatial import KDTree

from ..paper.equation import Batched
from ..tensor.linalg import Array
from . import grid
from .constraints import enforce_constraints
from .flow import OptimiserFlow
from .guesses import Attempt, guessed
from .ilqr import optimise
from .linearisation import Linearisation
from .replay import replay
from .trajectories import (
    Trajectories,
    left_over,
    near_target,
)

ROUGH = 6e-3  # the accuracy of the grid on which guesses compete
# The horizon acts as a guess of the time of arrival: the value at its end pulls a trajectory there,
# and a trajectory cannot later drop or add a whole swing. guesses.py defines its unit.
USUAL = Attempt(1.0)
# Where waiting is cheap and moving is costly, as in a swing-up, only a heavy terminal cost brings a
# trajectory to the target. That slows the optimisation, so the first attempt does without it.
PULLED = Attempt(1.0, pull=20)
FOLLOWING = PULLED._replace(horizon=2.3, kind="warm")  # long enough to follow a law's own path
# For an initial state from which every guess escaped.
_SHORT = Attempt(0.05, "strong", pull=PULLED.pull)
_CLEARLY = 1.02  # a trajectory replaces the law's or a state's own only if it costs this much less
_NEARING = 0.3  # LQR's value must have fallen to this share of its peak, or a trajectory is dropped
_FAR_COSTLIER = 1.5  # one that costs this much more than a refined one is not refined itself
_REGRIDS = 10  # the most refinements of the time grid
_BERTH = 0.03  # the margin of a solid `StatePenalty`, which is wide enough never to be used up
_BATCH_ENTRIES = 16_000  # the largest product of the trajectories and the states in one batch
# A search costs more with every state. Up to these sizes a plant is small, and then middling; its
# callers choose their numbers of initial states and guesses by them.
FEW_STATES, MANY_STATES = 8, 32


@dataclass(frozen=True)
class Optimiser:
    """Finds the cheapest way to the origin from each of many initial states.

    Attributes:
        guesses: how many for each initial state.
        law: a function that gives the unconstrained control w. Its path is the first guess; others
            end with it.
        attempts: those that every initial state is given.
        tolerated: the share of the initial states that may stay unstabilised before others are
            tried.
        coarsest: the level of the longest step that merging may make.
        tails: the times that a trajectory is lengthened before it is given up.
        last_resorts: attempts for a state from which all of the first guesses escaped.
    """

    model: Linearisation
    rng: np.random.Generator
    guesses: int
    law: Batched | None = None
    attempts: tuple[Attempt, ...] = (USUAL,)
    tolerated: float = 0.0
    coarsest: int = 0
    tails: int = 5
    last_resorts: tuple[Attempt, ...] = ()

    @property
    def flow(self) -> OptimiserFlow:
        return self.model.flow

    def __call__(self, initial_states: Array, tol: float = ROUGH) -> Iterator[Trajectories]:
        """Batches of trajectories that converge, with at most one for each initial state.

        Under constraints, `ROUGH` trajectories lean on the penalty, and finer ones keep the
        constraints exactly.
        """
        thresholds = self.flow.thresholds
        if not len(initial_states):
            return
        # An initial state has escaped while it has no trajectory at all, is stabilised by one that
        # converges, and is settled if that costs about what it promised before it was lengthened.
        escaped = np.ones(len(initial_states), bool)
        stabilised, settled = np.zeros((2, len(initial_states)), bool)
        promised, candidates = np.full(len(initial_states), np.inf), []

        def make(attempt: Attempt, wanted: Array) -> None:
            if not len(rows := np.flatnonzero(wanted)):
                return
            own = replace(self._pulled(attempt.pull), guesses=attempt.guesses or self.guesses)
            damped = attempt.kind == "push"
            size = max(1, _BATCH_ENTRIES // (own.guesses * initial_states.shape[1]))
            for part in np.array_split(rows, ceil(len(rows) / size)):
                batch = guessed(
                    self.flow, self.law, initial_states[part], part, own.guesses, attempt, self.rng
                )
                self._confirmed(batch)
                if not self._confirmed(winners := own._compete(batch, damped)):
                    winners = own._compete(batch, damped)  # with the right derivatives
                for _ in range(thresholds.exchanges):
                    winners = own._borrow(winners)
                escaped[winners.start], promised[winners.start] = False, winners.cost
                for optimiser, batch in own._finish(winners, self.tails):
                    settled[batch.start] |= (
                        batch.cost <= thresholds.costlier * promised[batch.start]
                    )
                    stabilised[batch.start] = True
                    candidates.append((optimiser, batch))

        with np.errstate(all="ignore"):
            for attempt in self.attempts:
                make(attempt, np.ones(len(initial_states), bool))
            if (escaped_at_first := escaped.copy()).mean() > self.tolerated:
                make(_SHORT, escaped_at_first)
            # The longest are only for initial states that have no trajectory at all.
            for horizon in thresholds.further_horizons:
                attempt = (
                    FOLLOWING if horizon == FOLLOWING.horizon else PULLED._replace(horizon=horizon)
                )
                wanted = ~settled & ~escaped
                wanted &= ~stabilised | (horizon <= FOLLOWING.horizon)
                if wanted.mean() > self.tolerated:
                    make(attempt, wanted)
            for attempt in self.last_resorts:
                make(attempt, escaped_at_first & ~stabilised)
            if tol < ROUGH:
                rough = _least(candidates, len(initial_states))
                candidates = _polished(candidates, len(initial_states), tol)
                candidates += self._round_obstacles(
                    initial_states, _least(candidates, len(initial_states)) > _CLEARLY * rough, tol
                )
        yield from (
            batch for _, batch in _rows(candidates, _cheapest(candidates, len(initial_states)))
        )

    def _round_obstacles(self, initial_states: Array, blocked: Array, tol: float) -> "Candidates":
        """Optimise again from the `blocked` states, whose trajectories may cross an obstacle."""
        state_penalty, rows = self.flow.state_penalty, np.flatnonzero(blocked)
        if state_penalty is None or state_penalty.solid or state_penalty.region.safe is None:
            return []
        solid = replace(
            self,
            model=self.model.on(
                replace(self.flow, state_penalty=replace(state_penalty, solid=True, margin=_BERTH))
            ),
        )
        return [
            (solid, replace(batch, start=rows[batch.start]))
            for batch in solid(initial_states[rows], tol)
        ]

    def costs(self, initial_states: Array, tol: float) -> tuple[Array, Array]:
        """The least cost found from each state, or infinity; and where its `replay` failed."""
        arrived = ~initial_states.any(axis=1) & self.flow.problem.comes_to_rest
        costs = np.where(arrived, 0.0, np.inf)
        off_course = np.zeros(len(initial_states), bool)
        away = np.flatnonzero(costs)
        for batch in self(initial_states[away], tol):
            again, rows = replay(self.model, batch), away[batch.start]
            costs[rows], off_course[rows] = again.cost, ~again.on_course
        return costs, off_course

    def _pulled(self, factor: float) -> "Optimiser":
        return replace(self, model=self.model.on(replace(self.flow, pull=factor * self.flow.pull)))

    def _confirmed(self, batch: Trajectories) -> bool:
        return self.flow.derivatives.confirm(batch.x.reshape(-1, self.flow.problem.dim))

    def _compete(self, batch: Trajectories, damped: bool = False) -> Trajectories:
        """The best guess of each initial state. Two thirds are dropped after each round."""
        thresholds = self.flow.thresholds
        handicap = np.ones(len(batch))
        if self.law is not None:
            handicap[:: self.guesses] /= _CLEARLY
        batch = optimise(self.model, batch, ROUGH / 3, thresholds.first_iterations, damped)
        kept = self.guesses
        while True:
            kept = -(-kept // 3)
            order = np.lexsort((handicap * batch.cost, batch.start))
            place = np.arange(len(order)) - batch.start[order].searchsorted(batch.start[order])
            rows = order[(place < kept) & np.isfinite(batch.cost[order])]
            batch, handicap = batch[rows], handicap[rows]
            if kept == 1 or not len(batch):
                return batch
            batch = grid.regrid(self.flow, batch, ROUGH, 0.8, self.coarsest) or batch
            batch = optimise(self.model, batch, ROUGH / 10, thresholds.iterations)

    def _borrow(self, batch: Trajectories) -> Trajectories:
        """Let each initial state try the control of a cheaper neighbour with another route."""
        thresholds = self.flow.thresholds
        if len(batch) < 2 * thresholds.neighbours:
            return batch
        initial_states, rows = batch.x[0], np.arange(len(batch))
        near = KDTree(initial_states).query(initial_states, thresholds.neighbours + 1)[1][:, 1:]
        sampled = batch.x[:: max(1, len(batch.x) // 12)]
        apart = self.flow.size(sampled[:, near] - sampled[:, :, None])
        other_way = apart.max(axis=0) > 2.5 * apart[0]
        # Of those, the nearest counts most, since cheaper ones may only be nearer the target.
        offers = other_way & (_CLEARLY * batch.cost[near] < batch.cost[:, None])
        pick = (
            offers * self.rng.random(near.shape) / np.arange(2, 2 + thresholds.neighbours)
        ).argmax(axis=1)
        rows = rows[offers.any(axis=1)]
        if not len(rows):
            return batch
        tried = batch[near[rows, pick[rows]]]
        tried.x[0] = initial_states[rows]
        tried = Trajectories.guessed(batch.levels, tried.x, tried.w, batch.start[rows])
        tried = optimise(self.model, tried, ROUGH / 5, thresholds.first_iterations + 4)
        won = tried.cost < batch.cost[rows]
        batch = batch[np.arange(len(batch))]
        batch.x[:, rows[won]], batch.w[:, rows[won]] = (tried.x[:, won], tried.w[:, won])
        batch.cost[rows[won]], batch.gains[:, rows[won]] = (tried.cost[won], tried.gains[:, won])
        return batch

    def _lengthen(self, batch: Trajectories) -> Trajectories:
        def tail(x: Array, step: int) -> Array:
            return self.law(self.flow.problem.wrap(x)) if self.law else self.flow.lqr(x)

        return grid.lengthen(self.flow, batch, tail, max(60, len(batch.levels) // 2))

    def _finish(
        self, batch: Trajectories, tails: int
    ) -> Iterator[tuple["Optimiser", Trajectories]]:
        """Lengthen the trajectories until they converge. Each batch comes with its optimiser.

        Where the terminal cost is too low, a trajectory would put off its effort for ever. So that
        cost grows with each lengthening.
        """
        thresholds = self.flow.thresholds
        left = left_over(self.flow, batch)
        # In a short time, even the value of LQR's own slowest mode falls only a little.
        duration = self.flow.steps.length(batch.levels).sum()
        nearing = max(_NEARING, np.exp(-duration / self.flow.time_constant))
        batch = batch[np.isfinite(batch.cost) & (left[-1] <= nearing * left.max(axis=0))]
        if not len(batch):
            return
        batch = self._refine(batch, ROUGH, 0.9, 1)
        arrived = near_target(self.flow, batch)[-1]
        if arrived.any() and (tails == 0 or arrived.mean() > 0.3):
            yield self, batch[arrived]
            batch = batch[~arrived]
        if len(batch) and tails:
            firmer = self._pulled(thresholds.firmer)
            longer = optimise(
                firmer.model, self._lengthen(batch), ROUGH / 10, thresholds.first_iterations
            )
            before = batch.cost[np.isin(batch.start, longer.start)]
            yield from firmer._finish(longer[longer.cost < thresholds.firmer * before], tails - 1)

    def _refine(self, batch: Trajectories, tol: float, share: float, rounds: int) -> Trajectories:
        """Trajectories whose cost was only an artefact of a coarse grid drop out."""
        thresholds = self.flow.thresholds
        for done in range(rounds):
            finer = grid.regrid(self.flow, batch, tol, share, self.coarsest)
            if finer is None and done:
                break
            iterations = thresholds.after_regrid if done else thresholds.iterations
            finer = optimise(self.model, finer or batch, tol / 10, iterations)
            if not np.isfinite(finer.cost).any():
                break
            change = np.quantile(np.abs(batch.cost / finer.cost - 1), 0.9)
            batch = finer[np.isfinite(finer.cost)]
            if done and change < tol / 2:
                break
        return batch


Candidates = list[
    tuple[Optimiser, Trajectories]
]  # batches, each with the optimiser that it came from


def _rows(candidates: Candidates, masks: list[Array]) -> Candidates:
    pairs = zip(candidates, masks, strict=True)
    return [(optimiser, batch[mask]) for (optimiser, batch), mask in pairs if mask.any()]


def _least(candidates: Candidates, count: int) -> Array:
    """The cost of each initial state's cheapest trajectory, which is infinite if it has none."""
    least = np.full(count, np.inf)
    for _, batch in candidates:
        np.minimum.at(least, batch.start, batch.cost)
    return least


def _cheapest(candidates: Candidates, count: int) -> list[Array]:
    """For each batch, which of its trajectories are the cheapest of their initial states."""
    least, masks = _least(candidates, count), []
    for _, batch in candidates:
        masks.append(batch.cost == least[batch.start])
        least[batch.start[masks[-1]]] = np.nan  # which settles a tie
    return masks


def _polished(rough: Candidates, count: int, tol: float) -> Candidates:
    """Refine the grid of each state's cheapest trajectory, and of any other that may beat it.

    A trajectory that only just converges on a coarse grid can miss the target on a finer one. And
    one that costs more on a coarse grid can find a better route there.
    """
    polished, least = [], np.full(count, np.inf)
    while rough:
        masks = _cheapest(rough, count)
        for optimiser, batch in _rows(rough, masks):
            batch = enforce_constraints(
                optimiser.model, optimiser._refine(batch, tol, 0.98, _REGRIDS), tol
            )
            np.minimum.at(least, batch.start, batch.cost)
            polished += [(optimiser, batch)] if len(batch) else []
        hopeful = (_may_improve(batch.cost, least[batch.start]) for _, batch in rough)
        rough = _rows(rough, [worth & ~done for worth, done in zip(hopeful, masks, strict=True)])
    return polished


def _may_improve(rough: Array, polished: Array) -> Array:
    """Whether a rough trajectory differs from the best refined one, and is not far costlier."""
    other = (_CLEARLY * rough < polished) | (rough > _CLEARLY * polished)
    return other & (rough < _FAR_COSTLIER * polished)
