"""The set of states that satisfy the state constraints."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..paper.equation import Batched
from ..tensor.linalg import Array, Indices
from . import differences

OfRows = Callable[..., Array]  # of states (N, d), and of further arrays with a row for each
_PIECES = 8  # an integrator's step is checked for violations in this many pieces
SLACK = 1e-6  # a violation below this, plus the error of the run, does not count

_HALVINGS = 60  # the most times that a state is moved halfway to the centre, to make it feasible
_STEP = 1e-6  # the finite-difference step for the gradient of `safe`, in half-widths of the box
_REACH = 0.01  # along a curve, checked states lie at most this many half-widths of the box apart
_RESOLUTION = 1e-6  # they never need to be closer than this
_MOST_PARTS = 128  # nor is an average piece divided into more parts than this


@dataclass(frozen=True, eq=False)
class Region:
    """lower ≤ x ≤ upper and safe(x) ≥ 0. The `centre` is in it, and safe is positive there.

    Attributes:
        safe: to (N, k).
        sizes: of a standard problem's region: the user's amount in one unit of each clearance.
    """

    centre: Array
    lower: Array
    upper: Array
    safe: Batched | None = None
    sizes: Array | None = None

    @cached_property
    def _sides(self) -> tuple[Array, Array, Array]:
        """For each finite end: its state, 1 for a lower or -1 for an upper end, and its value."""
        ends = np.append(self.lower, self.upper)
        side, states = np.divmod(np.flatnonzero(np.isfinite(ends)), len(self.lower))
        return states, 1.0 - 2 * side, ends[np.isfinite(ends)]

    @property
    def is_whole(self) -> bool:
        """Whether nothing is constrained."""
        return self.safe is None and not len(self._sides[0])

    def clearance(self, x: Array) -> Array:
        """(..., constraints): negative where one is violated. The bounds come before `safe`."""
        states, signs, ends = self._sides
        room = signs * (x[..., states] - ends)
        if self.safe is None:
            return room
        own = self.continued(self.safe)(x.reshape(-1, x.shape[-1]))
        return np.concatenate([room, own.reshape(*x.shape[:-1], -1)], axis=-1)

    def margins(self, most: float) -> Array:
        """For each constraint, the margin `most`, or half the clearance of the centre if less."""
        return np.clip(self.clearance(self.centre[None])[0] / 2, 0, most)

    def slopes(self, x: Array) -> Array:
        """(N, constraints, d): the gradient of each clearance."""
        states, signs, _ = self._sides
        gradients = np.zeros((len(x), len(states), x.shape[1]))
        gradients[:, np.arange(len(states)), states] = signs
        if self.safe is None:
            return gradients
        return np.hstack([gradients, differences.jacobian(self.continued(self.safe), x, _STEP)])

    def holds(self, x: Array) -> Any:
        return (self.clearance(x) >= 0).all(axis=-1)

    def violation_at(self, x: Array, rtol: float = 0.0) -> float:
        """The largest violation, in the user's units, by a run of the accuracy `rtol`."""
        return self._violation(self.clearance(x), rtol)

    def violation_along(self, states: Batched, start: float, end: float, rtol: float) -> float:
        """Likewise between two times, given the `states` as a function of time."""
        piece = (end - start) / _PIECES
        return self._violation(
            self.least_along(lambda k, s: states(start + (k + s) * piece), _PIECES), rtol
        )

    def _violation(self, clearance: Array, rtol: float) -> float:
        kept = clearance >= -(SLACK + 10 * rtol)
        return float(np.max(np.where(kept, 0, -clearance * self.sizes), initial=0))

    def least_along(self, curve: Callable[[Indices, Array], Array], pieces: int) -> Array:
        """(pieces, constraints): the least clearance on each piece of a curve of standard states.

        `curve(rows, s)` gives the states at the shares s of those pieces. A piece is halved until
        it moves the state by less than its clearance, so that it cannot pass through an obstacle.
        """
        rows, first, width = np.arange(pieces), np.zeros(pieces), 1.0
        least = np.full((pieces, self.clearance(self.centre).size), np.inf)
        ends = len(self._sides[0])  # the clearances of `safe` follow these
        while 0 < len(rows) <= _MOST_PARTS * pieces:
            a, b = curve(rows, first), curve(rows, first + width)
            at_a, at_b = self.clearance(a), self.clearance(b)
            np.minimum.at(least, rows, np.minimum(at_a, at_b))
            room = np.minimum(np.abs(at_a), np.abs(at_b))
            moved = np.linalg.norm(b - a, axis=1)
            # Far from its constraint, `safe` need not be a distance.
            trusted = np.minimum(room[:, ends:], _REACH * np.abs(a).max(axis=1, initial=1)[:, None])
            long = (2 * np.abs(at_b - at_a) > room).any(axis=1)
            long |= (moved[:, None] > trusted).any(axis=1)
            halved = long & (moved > _RESOLUTION) & (width > _RESOLUTION**2)
            width = width / 2
            rows = rows[halved].repeat(2)
            first = (first[halved, None] + [0, width]).ravel()
        return least

    def least_between(self, x: Array) -> Array:
        """(T, N, constraints): that on the straight lines between the states (T + 1, N, d)."""
        a = x[:-1].reshape(-1, x.shape[2])
        way = np.diff(x, axis=0).reshape(-1, x.shape[2])
        least = self.least_along(lambda rows, s: a[rows] + s[:, None] * way[rows], len(a))
        return least.reshape(len(x) - 1, x.shape[1], -1)

    def make_feasible(self, x: Array) -> Array:
        """States that keep the constraints, in place of those that do not."""
        if self.is_whole:
            return x
        x = np.where(
            x < self.lower, 2 * self.lower - x, np.where(x > self.upper, 2 * self.upper - x, x)
        )
        x = np.clip(x, self.lower, self.upper)
        return self.centre + self._safe_share(x)[:, None] * (x - self.centre)

    def _safe_share(self, x: Array) -> Array:
        """A share of the way from the centre to x at which, and at half of which, all is safe."""
        share = np.ones(len(x))
        if self.safe is None:
            return share
        for _ in range(_HALVINGS):
            ways = (self.centre + s[:, None] * (x - self.centre) for s in (share, share / 2))
            unsafe = ~np.all([(self.safe(y) >= 0).all(axis=1) for y in ways], axis=0)
            if not unsafe.any():
                break
            share[unsafe] /= 2
        return share

    def continued(self, function: OfRows) -> OfRows:
        """`function` within the ends, and beyond them the parabola through three states within.

        So it is never called beyond the ends, and yet has no kink there.
        """
        if not len(self._sides[0]):
            return function

        def within(x: Array, *others: Array) -> Array:
            beyond = (x < self.lower) | (x > self.upper)
            if not beyond.any():
                return function(x, *others)
            rows = np.flatnonzero(beyond.any(axis=1))
            edge = np.clip(x, self.lower, self.upper)
            past = (x - edge)[rows]
            spacings = np.maximum(2 * np.abs(past) / (self.upper - self.lower), 1).max(axis=1)
            inward = [edge[rows] - k * past / spacings[:, None] for k in (1, 2)]
            nodes = np.clip(np.vstack([edge, *inward]), self.lower, self.upper)
            return _extrapolated(function, nodes, others, rows, spacings)

        return within

    def probed(self, function: OfRows) -> OfRows:
        """Likewise for `safe`, on the line from the centre. A run cannot use this, as it jumps."""
        if (safe := self.safe) is None:
            return function

        def within(x: Array, *others: Array) -> Array:
            rows = np.flatnonzero(~(self.continued(safe)(x) >= 0).all(axis=1))
            if not len(rows):
                return function(x, *others)
            share = self._safe_share(np.clip(x[rows], self.lower, self.upper))
            way, edge = share[:, None] * (x[rows] - self.centre), x.copy()
            edge[rows] = self.centre + way
            nodes = np.vstack([edge, self.centre + way / 2, self.centre + 0 * way])
            return _extrapolated(function, nodes, others, rows, 2 * (1 - share) / share)

        return within


def _extrapolated(
    function: OfRows, nodes: Array, others: tuple[Array, ...], rows: Array, spacings: Array
) -> Array:
    """`nodes` holds a state for every row, and then two more, evenly spaced, for these `rows`.

    Their values are carried on by so many `spacings` the other way, by Newton's formula.
    """
    count = len(nodes) - 2 * len(rows)
    every = np.concatenate([np.arange(count), rows, rows])
    values = np.array(function(nodes, *(a[every] if a.ndim > 1 else a for a in others)))
    at_edge, (second, third) = values[:count], np.split(values[count:], 2)
    s = spacings.reshape(-1, *[1] * (values.ndim - 1))
    slope = at_edge[rows] - second
    at_edge[rows] += s * slope + s * (s + 1) / 2 * (slope - (second - third))
    return at_edge
