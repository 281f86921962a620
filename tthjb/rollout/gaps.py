"""How far a law's costs are from the best known ones."""

import numpy as np

from ..tensor.linalg import Array


def gaps(costs: Array, optima: Array) -> Array:
    """cost / optimum - 1, where the optimum is the less of the two. A lost run's gap is infinite.

    The gap is NaN where the optimum is unknown (NaN), or infinite, or zero.
    """
    best = np.minimum(costs, optima)
    known = np.isfinite(best) & (best > 0)
    return np.divide(costs, best, out=np.full(len(costs), np.nan), where=known) - 1
