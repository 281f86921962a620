"""Many closed-loop runs at once, each with its own adaptive steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import resources
from ..paper.equation import Batched
from ..standard.region import SLACK
from ..tensor.linalg import Array, Indices
from .endings import escaped, relative_move
from .flow import Flow

# The unconstrained control at states, given whose runs they are.
Policy = Callable[[Array, Indices], Array]

# A step's error ratio is the largest of these errors, each over what is allowed. They keep the
# dynamics, the state and the running cost accurate enough for an adjoint equation too.
_SECOND_ORDER = 1e-2  # the step's second-order part, relative to the state
_MOVE = 0.3  # the step's length relative to the state. This ratio is squared
_SWING = 0.6  # the change of the running cost's logarithm. This ratio is squared too
_NEGLIGIBLE_COST = 1e-3  # changes of a running cost below this fraction of its peak are ignored
_DOUBLE = 0.25  # below this error ratio, the next step is twice as long
_HALVE = 1  # above this one, it is half as long
_REJECT = 2  # above this one, the present step is rejected
_QUARTER = 4  # above this one, the next step is a quarter as long

# Levels. A step is 2^level time constants long.
_FIRST_MOVE = 0.1  # a first step moves the state by about this fraction of its size
_FINEST_FIRST = -30  # the lowest level of a first step
_COARSEST = 1  # the highest level of any step
_COLLAPSE = 10  # a run whose steps fall so many levels below any first one has blown up

# A rough run that is out of time still counts as converged if the cost that remains is at most this
# many times what is usually allowed.
_LENIENCY = 100
_STRAGGLING = 5  # once half of a rough batch has converged, the rest get this many times the steps
_LEAST_STEPS = 200  # but they never get fewer steps than this
_TINY = 1e-300  # is added to a divisor that may be zero


_NEARING = 0.4  # a step may change a clearance by this fraction of its size plus `_GRAZING`
_GRAZING = 0.01  # lets a run follow a constraint in steps that do not shrink to zero
_ERROR = 1e-5  # the violation that is allowed for a constraint on which the target lies


@dataclass(frozen=True)
class Paths:
    """Run i has count[i] steps. Arrays are indexed by (step, run)."""

    x: Array
    levels: Indices  # of the step that leaves each state
    closed: Array  # whether that step had LQR's feedback in its linear part
    spent: Array  # the cost of that step, discounted to its beginning
    count: Indices
    cost: Array  # infinite for a failed run, which blew up, broke a constraint or did not converge

    @classmethod
    def starting(cls, initial_states: Array, steps: int) -> Paths:
        n, shape = len(initial_states), (steps + 1, len(initial_states))
        x = np.zeros((*shape, initial_states.shape[1]))
        x[0] = initial_states
        levels, closed, spent = (np.zeros(shape, kind) for kind in (np.intp, bool, float))
        return cls(x, levels, closed, spent, np.zeros(n, np.intp), np.full(n, np.inf))

    def __getitem__(self, runs: slice) -> Paths:
        steps = self.x[:, runs], self.levels[:, runs], self.closed[:, runs], self.spent[:, runs]
        return Paths(*steps, self.count[runs], self.cost[runs])

    def trimmed(self) -> Paths:
        used = slice(self.count.max() + 1)
        steps = self.x[used], self.levels[used], self.closed[used], self.spent[used]
        return Paths(*steps, self.count, self.cost)

    @property
    def usable(self) -> Array:
        """Whether each run converged, and at some cost, so that a fit can learn from it."""
        return np.isfinite(self.cost) & (self.cost > 0)

    def visited(self) -> Array:
        """The states of the runs that converged."""
        return self.x[(np.arange(len(self.x))[:, None] <= self.count) & np.isfinite(self.cost)]


def follow(flow: Flow, unconstrained: Batched, initial_states: Array) -> Paths:
    """Run one law from all `initial_states`."""
    return run_batch(flow, lambda x, rows: unconstrained(x), initial_states)


@np.errstate(all="ignore")
def run_batch(flow: Flow, policy: Policy, initial_states: Array) -> Paths:
    kind = Batch if flow.problem.region is None else ConstrainedBatch
    batch = kind(flow, policy, flow.problem.wrap(initial_states))
    for _ in range(2 * flow.max_steps):  # rejected steps count too
        resources.check_time()
        batch.step()
        batch.retire()
        if not len(batch.rows):
            break
    paths = batch.paths.trimmed()
    flow.review(paths.visited())
    return paths


class Point(NamedTuple):
    """States, and what the closed loop does there."""

    x: Array
    rest: Array  # dx/dt - A x
    running: Array  # the running cost
    closed: Array  # whether the control is nearer LQR's than zero


class Batch:
    """The runs that are still going: `rows` says which they are, and all arrays follow it."""

    def __init__(self, flow: Flow, policy: Policy, initial_states: Array) -> None:
        self.flow, self.policy, n = flow, policy, len(initial_states)
        self.paths = Paths.starting(initial_states, flow.max_steps)
        self.rows, self.t, self.total = np.arange(n), np.zeros(n), np.zeros(n)
        self.first_value = flow.lqr.value(initial_states)
        self.first_size = flow.size(initial_states)
        self.now = self._measure(initial_states.copy())
        # A running cost may begin near zero. LQR's value shows what it must reach later.
        self.peak = np.maximum(self.now.running, self.first_value / flow.time_constant)
        self.level = self._first_levels()
        self.furthest = np.abs(initial_states)  # of each state
        self.finest = self.level.min() - _COLLAPSE
        self.allowed_steps = flow.max_steps

    def _control(self, x: Array) -> Array:
        return self.flow.problem.penalty.control(self.policy(x, self.rows))

    def _measure(self, x: Array) -> Point:
        flow, u = self.flow, self._control(x)
        linear = x @ flow.lqr.gain
        closed = np.vecdot(linear, 2 * u - linear) > 0
        return Point(x, flow.rest(x, u), flow.problem.running_cost(x, u), closed)

    def _first_levels(self) -> Indices:
        flow, now = self.flow, self.now
        if flow.fixed:
            return np.zeros(len(now.x), np.intp)
        pace = flow.size(now.rest + now.x @ flow.a.T) / flow.size(now.x) * flow.steps.unit
        return np.clip(np.nan_to_num(np.log2(_FIRST_MOVE / pace)), _FINEST_FIRST, 0).astype(np.intp)

    def step(self) -> None:
        """Try one step of each run, keep those that went well, and choose the next lengths."""
        flow, now = self.flow, self.now
        x, second_order = flow.step_each(
            self.level, now.closed, now.x, now.rest, lambda y: flow.rest(y, self._control(y))
        )
        new = self._measure(x)
        ratio = self._error_ratio(new, second_order)
        good = np.isfinite(ratio) if flow.fixed else ratio <= _REJECT
        self._advance(new, good)
        if flow.fixed:  # a step that failed cannot be shortened, so its run has blown up
            self.level = np.where(good, 0, self.finest - 1)
        else:
            change = np.select(
                [ratio < _DOUBLE, ratio <= _HALVE, ratio <= _QUARTER, np.isnan(ratio)],
                [1, 0, -1, -1],
                -2,
            )
            self.level = np.minimum(self.level + change, _COARSEST)

    def _error_ratio(self, new: Point, second_order: Array) -> Array:
        flow, now = self.flow, self.now
        size = flow.size(now.x) + _TINY
        floor = _NEGLIGIBLE_COST * self.peak + _TINY
        swing = np.abs(np.log((new.running + floor) / (now.running + floor)))
        moved = np.maximum(flow.size(new.x - now.x) / size / _MOVE, swing / _SWING)
        curved = flow.size(second_order) / size / _SECOND_ORDER
        ratio = flow.strictness * np.maximum(curved, moved**2)
        return np.maximum(ratio, relative_move(now.x, new.x - now.x) ** 2) if flow.exact else ratio

    def _wrapped(self, new: Point) -> Point:
        """Past half a turn, an angle goes on from the other side."""
        if not len(self.flow.problem.periods):
            return new
        x = self.flow.problem.wrap(new.x)
        return new._replace(x=x, rest=new.rest + (new.x - x) @ self.flow.a.T)

    def _advance(self, new: Point, good: Array) -> None:
        new = self._wrapped(new)
        paths, now, discount = self.paths, self.now, self.flow.problem.discount_factor
        h, rows = self.flow.steps.length(self.level), self.rows[good]
        spent = h * _log_mean(now.running, new.running * discount(h))
        at = paths.count[rows]
        paths.x[at + 1, rows], paths.spent[at, rows] = new.x[good], spent[good]
        paths.levels[at, rows], paths.closed[at, rows] = self.level[good], now.closed[good]
        paths.count[rows] += 1
        self.total = self.total + np.where(good, spent * discount(self.t), 0)
        self.t = self.t + good * h
        for before, after in zip(now, new, strict=True):
            after[~good] = before[~good]
        self.now, self.peak = new, np.maximum(self.peak, new.running)
        np.maximum(self.furthest, np.abs(new.x), out=self.furthest)

    def _violated(self) -> Array:
        """Which runs have broken a state constraint."""
        return np.zeros(len(self.rows), bool)

    def retire(self) -> None:
        """End the runs that have converged, blown up, broken a constraint or run out of time."""
        flow, paths, rows = self.flow, self.paths, self.rows
        discount = flow.problem.discount_factor(self.t)
        left = flow.lqr.value(self.now.x) * discount
        late = (self.t >= flow.horizon) | (paths.count[rows] >= self.allowed_steps)
        spent = np.minimum(self.first_value[rows], self.total)
        spent[late] *= 1 if flow.exact else _LENIENCY
        offset = self.now.x * np.sqrt(discount)[:, None]
        arrived = flow.convergence(offset, self.furthest, left, spent)
        blew_up = escaped(flow.size(self.now.x), self.first_size[rows]) | (self.level < self.finest)
        violated = self._violated()
        arrived &= ~violated
        if not (ended := arrived | late | blew_up | violated).any():
            return
        paths.cost[rows[arrived]] = (self.total + left)[arrived]
        going = ~ended
        self.rows, self.t, self.total = rows[going], self.t[going], self.total[going]
        self.peak, self.level = self.peak[going], self.level[going]
        self.furthest = self.furthest[going]
        self.now = Point(*(part[going] for part in self.now))

        rough = not flow.fixed and not flow.exact
        if rough and np.isfinite(paths.cost).mean() > 0.5:
            enough = max(_STRAGGLING * paths.count.max(), _LEAST_STEPS)
            self.allowed_steps = min(self.allowed_steps, enough)


def _log_mean(a: Array, b: Array) -> Array:
    """The mean of an exponential from a to b, or nearly so; the trapezoid rule would be biased."""
    return (a + b) / 6 + 2 * np.sqrt(np.abs(a * b)) / 3


class ConstrainedBatch(Batch):
    """Its runs also end when they break a state constraint.

    `clearance` and `floor` have a row for every run, whether it is still going or not.
    """

    def __init__(self, flow: Flow, policy: Policy, initial_states: Array) -> None:
        super().__init__(flow, policy, initial_states)
        assert flow.problem.region is not None
        self.region = flow.problem.region
        self.clearance = self.trial = self.region.clearance(initial_states)
        # The flow's allowance, but less if the initial state or the target is near a constraint.
        most = self.region.margins(flow.allowance)
        self.floor = np.clip(self.clearance / 2, 0, most) - _ERROR - SLACK

    def _error_ratio(self, new: Point, second_order: Array) -> Array:
        """A long step could pass through a constraint, and back."""
        before = self.clearance[self.rows]
        self.trial = self.region.clearance(new.x)
        room = _GRAZING + np.abs(before + self.trial) / 2
        nearing = (np.abs(self.trial - before) / room).max(axis=1) / _NEARING
        return np.maximum(
            super()._error_ratio(new, second_order), self.flow.strictness * nearing**2
        )

    def _advance(self, new: Point, good: Array) -> None:
        least = self.trial
        if self.flow.exact and self.region.safe:  # a step may have passed a thin obstacle
            ends = np.stack([self.now.x, np.where(good[:, None], new.x, self.now.x)])
            passed = self.region.least_between(ends)[0]
            least = np.where(passed < self.floor[self.rows], passed, least)
        self.clearance[self.rows[good]] = least[good]
        super()._advance(new, good)

    def _violated(self) -> Array:
        return np.asarray((self.clearance < self.floor)[self.rows].any(axis=1))
