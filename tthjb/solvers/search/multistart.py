"""The search: many first guesses for each start, of which ever fewer are optimised further."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ...core.callbacks import Batched
from ...tensor.linalg import Array, Indices
from ..flow import LEFT_OVER, Flow
from . import grid
from .ilqr import optimise
from .linearisation import Linearisation
from .plans import Plans, advance, left_over, near_target, state_costs

ROUGH = 6e-3  # the accuracy of the grid on which guesses compete
# The horizon acts as a guess of the time of arrival: the value at its end pulls a plan there, and
# a plan cannot later drop or add a whole swing. Horizons are multiples of this many of LQR's time
# constants, or this many steps if that is shorter.
_HORIZON, _STEPS = 10, 90
_LONGER = (1.5, 2.3, 3.5, 5.5)  # tried in turn for a start that is not saved yet
_SHORT = 0.05  # for a start from which every guess escaped
FOLLOWING = 2.3  # long enough to follow a law's own path
_FIRST_ITERATIONS, _ITERATIONS = 10, 20
_LOYALTY = 1.02  # another guess must be this much cheaper to displace the law's own path
_EXCHANGES, _NEIGHBOURS = 2, 8  # rounds in which a start tries the best plan of so many near it
_GENTLE = 2  # caps a feedback with p < 1, in roots of the state cost, lest it throw the plant about
_TAILS = 5  # times that a plan is lengthened before it is given up
_NEARING = 0.3  # LQR's value must have fallen to this share of its peak for that to be tried
_DEARER = 1.15  # a plan whose tail raises its cost so much needed a longer horizon
_REGRIDS, _AFTER_REGRID = 10, 6  # at most; and the iterations after all but the first
_ON_COURSE = 1.02  # a replay that costs more than this has left a plan that the bounds pin down
_BATCH_ENTRIES = 16_000  # plans times states
# Feedbacks w = (1 + q/q₀)^(p - 1) Kx that come first among the guesses: (p, q₀ over the start's q).
_PLAIN = ((0, 0.01), (1, 1), (2, 0.1), (0, 0.2))


@dataclass(frozen=True)
class Search:
    """Finds the cheapest way to the origin from each of many starts.

    Attributes:
        guesses: how many for each start.
        law: a function that gives w. Its path is the first guess, and others end with it.
        horizons: those that every start is given.
        tolerated: the share of the starts that may stay unsaved before others are tried.
    """

    model: Linearisation
    rng: np.random.Generator
    guesses: int
    law: Batched | None = None
    horizons: tuple[float, ...] = (1.0,)
    tolerated: float = 0.0

    @property
    def flow(self) -> Flow:
        return self.model.flow

    def __call__(self, starts: Array, tol: float = ROUGH) -> Iterator[Plans]:
        """Batches of plans that arrive. A start has at most one, and none if it was not saved."""
        if not len(starts):
            return
        best, escaped, found = np.full(len(starts), np.inf), np.ones(len(starts), bool), []
        promised, settled = best.copy(), ~escaped

        def attempt(wanted: Array, horizon: float) -> None:
            rows = np.flatnonzero(wanted)
            size = max(1, _BATCH_ENTRIES // (self.guesses * starts.shape[1]))
            for part in np.array_split(rows, -(-len(rows) // size)) if len(rows) else []:
                winners = self._compete(self._guess(starts[part], part, horizon))
                for _ in range(_EXCHANGES):
                    winners = self._borrow(winners)
                escaped[winners.start], promised[winners.start] = False, winners.cost
                for plans in self._finish(winners, _TAILS):
                    settled[plans.start] |= plans.cost <= _DEARER * promised[plans.start]
                    best[plans.start] = np.minimum(best[plans.start], plans.cost)
                    found.append(plans)

        with np.errstate(all="ignore"):
            for horizon in self.horizons:
                attempt(np.ones(len(starts), bool), horizon)
            if escaped.mean() > self.tolerated:
                attempt(escaped.copy(), _SHORT)
            for horizon in _LONGER:
                wanted = ~settled & ~escaped & (np.isinf(best) | (horizon <= FOLLOWING))
                if wanted.mean() > self.tolerated:
                    attempt(wanted, horizon)
        for plans in found:
            plans = plans[plans.cost == best[plans.start]]
            best[plans.start] = np.nan
            if len(plans):
                with np.errstate(all="ignore"):
                    fine = self._refine(plans, tol, 0.98, _REGRIDS) if tol < ROUGH else plans
                yield fine

    def costs(self, starts: Array, tol: float, done: Callable[[int], object] = int) -> Array:
        """The least cost found from each start, or infinity. `done` is told of the progress."""
        costs = np.where(starts.any(axis=1), np.inf, 0.0)
        away = np.flatnonzero(costs)
        for plans in self(starts[away], tol):
            replayed = replay(self.model, plans)[-1]
            costs[away[plans.start]] = np.where(on_course(plans, replayed), replayed, plans.cost)
            done(len(plans))
        return costs

    def _guess(self, starts: Array, numbers: Indices, horizon: float) -> Plans:
        """Each guess is a sine of random size and pace for a random time, and then a feedback."""
        flow, rng, problem = self.flow, self.rng, self.flow.problem
        x, place = starts.repeat(self.guesses, 0), np.tile(np.arange(self.guesses), len(starts))
        n, m, first = len(x), problem.inputs, flow.riccati_value(problem.wrap(x)) + 1e-300
        steps = int(_STEPS * horizon) + 8
        lawful = ((place % 2 == 0) | (horizon == FOLLOWING)) & (self.law is not None)
        power, knee = rng.choice([0, 0, 0, 0, 0.5, 1], n), 10 ** rng.uniform(-3, 0, n)
        rank = (
            place
            if self.law is None
            else np.where(lawful, len(_PLAIN), place // 2 + (self.guesses < 6))
        )
        plain = rank < min(len(_PLAIN), 1 + self.guesses // 6)
        if horizon == _SHORT:  # only strong feedbacks stand a chance
            power, knee = rng.choice([1, 1.5, 2, 3], n), 10 ** rng.uniform(-3, 0, n)
        power[plain], knee[plain] = np.array(_PLAIN)[rank[plain]].T
        until = np.where(
            plain | (place == 0) | (horizon == _SHORT),
            0,
            2 + 0.6 * min(steps, _STEPS) * rng.random(n) ** 2,
        )
        size = np.sqrt(problem.state_cost(x))[:, None] * 10 ** rng.uniform(-0.5, 0.5, (n, m))
        gentle = _GENTLE * np.sqrt(problem.state_cost(x) + 0.1)[:, None]
        reach = np.maximum(-problem.penalty.lower, problem.penalty.upper)
        # More time calls for less effort, unless a bound limits that already.
        calm = np.where(reach < gentle, 1, max(horizon, 1) ** -2)
        size, gentle = np.minimum(calm * size, 3 * reach), calm * gentle
        pace, phase = 10 ** rng.uniform(-1.6, -0.4, (n, m)), rng.uniform(0, 2 * np.pi, (n, m))

        def policy(x: Array, step: int) -> Array:
            x = problem.wrap(x)
            scale = (1 + flow.riccati_value(x) / (knee * first)) ** (power - 1)
            w = scale[:, None] * (x @ flow.gain)
            w = np.where(power[:, None] < 1, np.clip(w, -gentle, gentle), w)
            if self.law is not None:
                w[lawful] = self.law(x[lawful])
            return np.where((step < until)[:, None], size * np.sin(pace * step + phase), w)

        until_time = _HORIZON * horizon * flow.time_constant
        levels, x, w = grid.rollout(flow, policy, x, until_time, steps, LEFT_OVER * first)
        return Plans.guessed(levels, x, w, numbers.repeat(self.guesses))

    def _compete(self, plans: Plans) -> Plans:
        """The best guess of each start. Two thirds are dropped after each round."""
        handicap = np.ones(len(plans))
        if self.law is not None:
            handicap[:: self.guesses] /= _LOYALTY
        plans, kept = optimise(self.model, plans, ROUGH / 3, _FIRST_ITERATIONS), self.guesses
        while True:
            kept = -(-kept // 3)
            order = np.lexsort((handicap * plans.cost, plans.start))
            place = np.arange(len(order)) - plans.start[order].searchsorted(plans.start[order])
            rows = order[(place < kept) & np.isfinite(plans.cost[order])]
            plans, handicap = plans[rows], handicap[rows]
            if kept == 1 or not len(plans):
                return plans
            plans = grid.regrid(self.flow, plans, ROUGH, 0.8) or plans
            plans = optimise(self.model, plans, ROUGH / 10, _ITERATIONS)

    def _borrow(self, plans: Plans) -> Plans:
        """Let each start try the plan of a neighbour that is cheaper and goes another way."""
        if len(plans) < 2 * _NEIGHBOURS:
            return plans
        starts, rows = plans.x[0], np.arange(len(plans))
        near = KDTree(starts).query(starts, _NEIGHBOURS + 1)[1][:, 1:]
        sampled = plans.x[:: max(1, len(plans.x) // 12)]
        apart = self.flow.size(sampled[:, near] - sampled[:, :, None])
        other_way = apart.max(axis=0) > 2.5 * apart[0]
        # Of those, the nearest counts most, since cheaper ones may only be nearer the target.
        offers = other_way & (_LOYALTY * plans.cost[near] < plans.cost[:, None])
        pick = (offers * self.rng.random(near.shape) / np.arange(2, 2 + _NEIGHBOURS)).argmax(axis=1)
        rows = rows[offers.any(axis=1)]
        if not len(rows):
            return plans
        tried = plans[near[rows, pick[rows]]]
        tried.x[0] = starts[rows]
        tried = Plans.guessed(plans.levels, tried.x, tried.w, plans.start[rows])
        tried = optimise(self.model, tried, ROUGH / 5, _FIRST_ITERATIONS + 4)
        won = tried.cost < plans.cost[rows]
        plans = plans[np.arange(len(plans))]
        plans.x[:, rows[won]], plans.w[:, rows[won]] = tried.x[:, won], tried.w[:, won]
        plans.cost[rows[won]], plans.gains[:, rows[won]] = tried.cost[won], tried.gains[:, won]
        return plans

    def _lengthen(self, plans: Plans) -> Plans:
        def tail(x: Array, step: int) -> Array:
            x = self.flow.problem.wrap(x)
            return x @ self.flow.gain if self.law is None else self.law(x)

        return grid.lengthen(self.flow, plans, tail, max(60, len(plans.levels) // 2))

    def _finish(self, plans: Plans, tails: int) -> Iterator[Plans]:
        """Lengthen the plans that near the target, until they arrive."""
        left = left_over(self.flow, plans)
        plans = plans[np.isfinite(plans.cost) & (left[-1] <= _NEARING * left.max(axis=0))]
        if not len(plans):
            return
        plans = self._refine(plans, ROUGH, 0.9, 1)
        arrived = near_target(self.flow, plans)[-1]
        if arrived.any() and (tails == 0 or arrived.mean() > 0.3):
            yield plans[arrived]
            plans = plans[~arrived]
        if len(plans) and tails:
            longer = optimise(self.model, self._lengthen(plans), ROUGH / 10, _ITERATIONS)
            before = plans.cost[np.isin(plans.start, longer.start)]
            yield from self._finish(longer[longer.cost < 2 * before], tails - 1)

    def _refine(self, plans: Plans, tol: float, share: float, rounds: int) -> Plans:
        """Plans whose cost was only an artefact of a coarse grid drop out."""
        for done in range(rounds):
            finer = grid.regrid(self.flow, plans, tol, share)
            if finer is None and done:
                break
            iterations = _AFTER_REGRID if done else _ITERATIONS
            finer = optimise(self.model, finer or plans, tol / 10, iterations)
            if not np.isfinite(finer.cost).any():
                break
            change = np.quantile(np.abs(plans.cost / finer.cost - 1), 0.9)
            plans = finer[np.isfinite(finer.cost)]
            if done and change < tol / 2:
                break
        return plans


def on_course(plans: Plans, replayed: Array) -> Array:
    return replayed <= _ON_COURSE * plans.cost


@np.errstate(all="ignore")
def replay(model: Linearisation, plans: Plans) -> tuple[Array, Array, Array, Array]:
    """Run plans in quarter steps, held on course by their gains: times, states, controls, costs.

    The cost is by Simpson's rule, and infinite if the run does not arrive after all.
    """
    flow, problem = model.flow.careful(), model.flow.problem
    states, controls = [plans.x[0]], []
    for j, level in enumerate(plans.levels.tolist()):
        correction = plans.gains[j] @ model.reduce(states[-1] - plans.x[j])[..., None]
        controls.append(problem.penalty.control(plans.w[j] + correction[..., 0]))
        for _ in range(4):
            states.append(advance(flow, level - 2, states[-1], controls[-1])[0])
    x, u = np.array(states), np.repeat(controls, 4, axis=0)
    h = np.repeat(flow.steps.length(plans.levels - 2), 4)
    t = np.append(0, np.cumsum(h))
    fade = np.exp(-problem.discount * t)[:, None]

    def simpson(f: Array) -> Array:
        return h[::2, None] * (f[:-1:2] + 4 * f[1::2] + f[2::2]) / 3

    price = problem.penalty.cost(u[::2]).sum(axis=2)
    left = fade[-1] * flow.riccati_value(problem.wrap(x[-1]))
    cost = (simpson(fade * state_costs(flow, x)) + simpson(fade) * price).sum(axis=0) + left
    return t, x, u, np.where(left <= 10 * LEFT_OVER * cost, cost, np.inf)
