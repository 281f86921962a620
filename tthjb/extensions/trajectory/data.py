"""Training data for the smooth law: samples of the runs that arrived, and from near the others."""

import numpy as np

from ...simulation.batch import Paths, follow
from ...tensor.linalg import Array, Indices
from ..open_loop.flow import SearchFlow
from .adjoint import Samples, evaluate
from .anchored import Anchored

# Shares of a lost start from which the law is tried: the second only if there is no data at all.
_NEAR, _FAR = np.array([0.96, 0.9, 0.8, 0.6]), 0.6 ** np.arange(2, 30, 3)
_LOST_SHARE = 8  # at most one lost start in so many runs is tried again


def collect(flow: SearchFlow, value: Anchored, paths: Paths, rows: Indices) -> Samples:
    """Samples from the trajectories `rows`, which followed `value`.

    A lost start is drawn towards the origin until it is saved. The fit then sees the edge of the
    basin, and pushes it outward.
    """
    saved = rows[paths.usable[rows]]
    lost = paths.x[0, rows[np.isinf(paths.cost[rows])]][: max(len(rows) // _LOST_SHARE, 1)]
    parts = [evaluate(flow, value, paths, saved)] if len(saved) else []
    for shares in (_NEAR, _FAR):
        if len(lost) and (shares is _NEAR or not parts):
            nearer = runs(flow, value, np.concatenate(shares[:, None, None] * lost))
            ok = nearer.usable.reshape(len(shares), -1)
            if ok.any():  # for each start, the two outermost
                outermost = np.flatnonzero(ok & (ok.cumsum(0) <= 2))
                parts.append(evaluate(flow, value, nearer, outermost))
    if not parts:
        raise ValueError(
            f"no trajectory reached {flow.problem.target} at a positive cost, not even from very "
            "near it. Check state_cost, and any horizon or time_step that you gave"
        )
    return Samples.join(parts)


def runs(flow: SearchFlow, value: Anchored, starts: Array) -> Paths:
    return follow(flow, lambda x: value.demand(x, flow.problem.actuator), starts)
