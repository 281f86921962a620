"""Initial states: to train on, to choose between laws by, and to report on."""

import numpy as np

from ...standard.problem import Standard
from ...streams import stream
from ...tensor.linalg import Array

_SET_ASIDE = 128  # for validation, and as many are held out
_ENOUGH = 64  # given states, to spare a sixth of them for each of the two


class Starts:
    """A sampler gives fresh states for ever. A finite array is split, and its states are jittered.

    The jitter stays in the span of the given states, so smooth PDE states stay smooth.

    Attributes:
        validation: the states by which a solve accepts steps, compares laws and stops.
        held_out: those of the report. Nothing depends on them but the choice of `law.value`.
    """

    def __init__(self, problem: Standard, seed: int) -> None:
        self.problem = problem
        self.pool: Array | None = None
        rngs = stream(seed, "validation"), stream(seed, "held out")
        if problem.pool is None:
            self.validation, self.held_out = (problem.draw(rng, _SET_ASIDE) for rng in rngs)
        else:
            given = rngs[0].permutation(problem.pool)
            spare = min(len(given) // 6, _SET_ASIDE) if len(given) >= _ENOUGH else 0
            first, second, self.pool = np.split(given, [spare, 2 * spare])
            self.validation, self.held_out = (
                self.admitted(
                    np.vstack([own, _jittered(own if spare else given, _SET_ASIDE - spare, rng)])
                )
                for own, rng in zip((first, second), rngs, strict=True)
            )
        if not self.validation.any():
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
