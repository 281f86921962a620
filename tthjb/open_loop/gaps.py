"""How far a law's costs are from the best known ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..tensor.linalg import Array

_OUTDONE = 0.01  # an optimised control shows nothing if it costs this much more than a known one


def outdone(searched: Any, known: Any) -> Any:
    return searched > known * (1 + _OUTDONE * np.sign(known))


def gaps(costs: Array, optima: Array) -> Array:
    """cost / optimum - 1, where the optimum is the less of the two. A failed run's gap is infinite.

    The gap is NaN where the optimum is unknown (NaN), or infinite, or zero.
    """
    best = np.minimum(costs, optima)
    known = np.isfinite(best) & (best > 0)
    return np.divide(costs, best, out=np.full(len(costs), np.nan), where=known) - 1
