"""The initial states of a problem: the user's own, or uniform ones. All keep its limits."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import checks
from ..extensions.constraints.region import Region
from ..tensor.linalg import Array

States = ArrayLike | Callable[[np.random.Generator, int], ArrayLike]
_MOST_DRAWS = 2000  # for each start that is asked for


def read(source: States | None, dim: int, region: Region | None) -> Any:
    if source is None or callable(source):
        return source
    x = checks.states("initial_states", source, dim)
    if region is None or (kept := region.holds(x)).all():
        return x
    if not kept.any():
        raise ValueError("every one of initial_states breaks a limit on the state")
    message = f"{(~kept).sum()} of the {len(x)} initial_states break a limit, and are left out"
    warnings.warn(message, stacklevel=3)
    return x[kept]


def given(
    source: Any, dim: int, region: Region | None, rng: np.random.Generator, count: int
) -> Array:
    def draw(count: int) -> Array:
        x = checks.states("initial_states", source(rng, count) if callable(source) else source, dim)
        if len(x) == 0 or (callable(source) and len(x) != count):
            raise ValueError(f"initial_states gave {len(x)} states where {count} were asked for")
        return x if callable(source) else x[rng.choice(len(x), count, replace=count > len(x))]

    return draw(count) if region is None else _kept(region, draw, count)


def uniform(
    region: Region, centre: Array, domain: Array, rng: np.random.Generator, count: int
) -> Array:
    low, high = np.maximum(centre - domain, region.lower), np.minimum(centre + domain, region.upper)
    return _kept(region, lambda count: rng.uniform(low, high, (count, len(centre))), count)


def _kept(region: Region, draw: Callable[[int], Array], count: int) -> Array:
    """So many of the states that `draw` gives, passing over those that break a limit."""
    found, drawn = np.zeros((0, len(region.centre))), 0
    while len(found) < count:
        if drawn > _MOST_DRAWS * max(count, 10):
            raise ValueError(
                "almost no initial state keeps the limits. Shrink the domain, or pass "
                "initial_states that keep them"
            )
        x = draw(max(count, drawn))
        found, drawn = np.vstack([found, x[region.holds(x)]]), drawn + len(x)
    return found[:count]
