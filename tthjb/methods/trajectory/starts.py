"""Initial states to fit from, and others to judge by."""

import numpy as np

from ...standard.problem import Standard
from ...tensor.linalg import Array

_HELD_OUT = 128
_ENOUGH = 64  # given states, to spare a quarter of them


class Starts:
    """A sampler gives fresh states for ever. A finite array is split, and its states are jittered.

    The jitter stays in the span of the given states, so smooth PDE states stay smooth.
    """

    def __init__(self, problem: Standard, rng: np.random.Generator) -> None:
        self.problem = problem
        self.pool: Array | None = None
        if problem.pool is None:
            self.held_out = problem.draw(rng, _HELD_OUT)
        else:
            given = rng.permutation(problem.pool)
            spare = min(len(given) // 4, _HELD_OUT) if len(given) >= _ENOUGH else 0
            self.pool, held = given[spare:], given[:spare]
            more = _jittered(held if spare else given, _HELD_OUT - spare, rng)
            self.held_out = self.admitted(np.vstack([held, more]))
        if not self.held_out.any():
            raise ValueError("initial_states must not all be the origin, or the equilibrium")

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        if self.pool is None:
            return self.problem.draw(rng, count)
        return self.admitted(_jittered(self.pool, count, rng))

    def admitted(self, x: Array) -> Array:
        """With states that keep the limits in place of any that do not."""
        region = self.problem.region
        return x if region is None else np.where(region.holds(x)[:, None], x, region.drawn_in(x))


def _jittered(pool: Array, count: int, rng: np.random.Generator) -> Array:
    picked = pool[rng.integers(len(pool), size=(count, 5))]
    noise = np.einsum("pj,pjd->pd", rng.standard_normal((count, 4)) / 2, picked[:, 1:])
    return picked[:, 0] + 0.2 * len(pool) ** -0.2 * noise
