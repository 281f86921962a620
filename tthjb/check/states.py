"""Initial states: to train on, to choose between laws by, and to report on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..open_loop.multistart import FEW_STATES, MANY_STATES
from ..paper.equation import Batched
from ..standard.problem import Standard
from ..streams import stream
from ..tensor.linalg import Array


class Effort(NamedTuple):
    """The numbers of initial states that training and the check spend on a plant."""

    first: int  # from which a network's first trajectories are optimised
    searches: int  # in each half of a training round
    runs: int  # likewise, of the law alone
    audited: int  # the validation or held-out states from which controls are optimised
    guesses: int  # for each of those
    screened: int  # further runs of a check, of which
    suspects: int  # so many of each kind are searched from

    @staticmethod
    def of(problem: Standard) -> Effort:
        return next(effort for most, effort in _EFFORT.items() if problem.dim <= most)


# By the most states that a plant may have.
_EFFORT = {
    FEW_STATES: Effort(48, 208, 384, 64, 4, 1536, 6),
    MANY_STATES: Effort(48, 96, 256, 40, 3, 384, 3),
    np.inf: Effort(24, 48, 96, 20, 2, 96, 1),
}


SET_ASIDE = 128  # the number of validation states, and also that of held-out states
# State constraints are violated rarely and narrowly. So a problem with any has this many
# validation states.
_WITH_CONSTRAINTS = 1024
_CANDIDATES = 10  # a cheap or a costly state is one in so many
_NEAREST = 0.3  # the least factor by which a cheap state is moved inward
_FURTHEST = 2  # the largest factor by which a costly state is moved outward
_ENOUGH = 64  # from this many given states on, a sixth of them goes to each of those two sets


class InitialStates:
    """A sampler gives fresh states for ever. A finite array is split, and its states are jittered.

    The jitter stays in the span of the given states, so smooth PDE states stay smooth.

    Attributes:
        validation: the states by which a solve accepts steps, compares laws and stops.
        held_out: those of the report. They decide only which V the law gets, and whether LQR
            takes the place of a law that does worse.
    """

    def __init__(self, problem: Standard, seed: int, effort: Effort | None = None) -> None:
        self.problem, self.effort = problem, effort or Effort.of(problem)
        self.audited = self.effort.audited
        self.pool: Array | None = None
        rngs = stream(seed, "validation"), stream(seed, "held out")
        if problem.pool is None:
            self.validation, self.held_out = (problem.draw(rng, SET_ASIDE) for rng in rngs)
        else:
            given = rngs[0].permutation(problem.pool)
            spare = min(len(given) // 6, SET_ASIDE) if len(given) >= _ENOUGH else 0
            first, second, self.pool = np.split(given, [spare, 2 * spare])
            self.validation, self.held_out = (
                self.admitted(
                    np.vstack([own, _jittered(own if spare else given, SET_ASIDE - spare, rng)])
                )
                for own, rng in zip((first, second), rngs, strict=True)
            )
        if problem.region is not None:
            more = self.draw(rngs[0], _WITH_CONSTRAINTS - SET_ASIDE)
            self.validation = np.vstack([self.validation, more])
        if not self.validation.any():
            raise ValueError("initial_states must not all be the origin, or the equilibrium")

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        if self.pool is None:
            return self.problem.draw(rng, count)
        return self.admitted(_jittered(self.pool, count, rng))

    def cheap(self, rng: np.random.Generator, count: int, value: Batched) -> Array:
        """States with a low `value`, which are seldom drawn. Half of them are moved inward."""
        return self._extreme(rng, count, value, _NEAREST)

    def costly(self, rng: np.random.Generator, count: int, value: Batched) -> Array:
        """States with a high `value`. Half are moved outward, where a law must go on safely."""
        return self._extreme(rng, count, lambda x: -value(x), _FURTHEST)

    def _extreme(self, rng: np.random.Generator, count: int, key: Batched, factor: float) -> Array:
        """Those with the least `key` among many. Every other one is scaled by up to `factor`."""
        many = self.draw(rng, _CANDIDATES * count)
        x = many[np.argsort(key(self.problem.wrap(many)))[:count]]
        x[::2] *= factor ** rng.random((len(x[::2]), 1))
        return self.admitted(x)

    def admitted(self, x: Array) -> Array:
        """With states that keep the constraints in place of any that do not."""
        region = self.problem.region
        return (
            x if region is None else np.where(region.holds(x)[:, None], x, region.make_feasible(x))
        )


def _jittered(pool: Array, count: int, rng: np.random.Generator) -> Array:
    picked = pool[rng.integers(len(pool), size=(count, 5))]
    noise = np.einsum("pj,pjd->pd", rng.standard_normal((count, 4)) / 2, picked[:, 1:])
    return picked[:, 0] + 0.2 * len(pool) ** -0.2 * noise
