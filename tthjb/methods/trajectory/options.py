"""The user's choices for the smooth law, checked."""

from typing import Any

import numpy as np

from ...arguments import checks, limits
from ...tensor.linalg import Array

_SIZES = ((5, 3), (7, 5), (9, 7))  # n and rank: each takes over when the last stops gaining


def sizes(n: int | None, rank: int | None) -> list[tuple[int, int]]:
    """The stages that lead up to the degree and rank asked for."""
    n = _SIZES[-1][0] if n is None else checks.integer("n", n, 3, limits.FIT_DEGREE)
    rank = _SIZES[-1][1] if rank is None else checks.integer("rank", rank, 1)
    checks.integer("n·rank²", n * rank**2, 1, limits.FIT_UNKNOWNS)
    return list(dict.fromkeys([*((min(m, n), min(r, rank)) for m, r in _SIZES), (n, rank)]))


def axes(d: int, coordinates: Any, scales: Any) -> tuple[int | Array | None, Array | None]:
    if coordinates is None:
        if scales is not None:
            raise ValueError("scales belong to coordinates: give those too, or their number")
        return None, None
    if np.ndim(coordinates) == 0:
        coordinates = k = checks.integer("coordinates", coordinates, 1, d)
    else:
        coordinates = checks.states("coordinates", coordinates, d)
        k = checks.integer("the number of coordinates", len(coordinates), 1, d)
    return coordinates, None if scales is None else checks.positives("scales", scales, k, "axis")
