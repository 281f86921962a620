"""What to fit: samples from the trajectories that arrived, and from near those that did not."""

import numpy as np

from ...core.anchored import Anchored
from ...tensor.linalg import Array, Indices
from ..flow import Flow, Paths
from .adjoint import Samples, evaluate

_NEAR, _FAR = np.array([0.96, 0.9, 0.8, 0.6]), 0.6 ** np.arange(2, 30, 3)


def collect(flow: Flow, value: Anchored, paths: Paths, rows: Indices) -> tuple[Samples, Array]:
    """Samples from the trajectories `rows`, which followed `value`, and some lost starts.

    A lost start is left to LQR if that saves it. Otherwise it is drawn towards the origin until
    it is saved: the fit then sees the edge of the basin, and pushes it outward.
    """
    saved = rows[_arrived(paths)[rows]]
    hard = lost = paths.x[0, rows[np.isinf(paths.cost[rows])]][: max(len(rows) // 8, 1)]
    parts = [evaluate(flow, value, paths, saved)] if len(saved) else []
    if len(lost):
        linear = flow.follow_lqr(lost)
        if _arrived(linear).any():
            parts.append(evaluate(flow, None, linear, np.flatnonzero(_arrived(linear))))
        lost = lost[~_arrived(linear)]
    for shares in (_NEAR, _FAR):
        if len(lost) and (shares is _NEAR or not parts):
            nearer = flow.follow(value, np.concatenate(shares[:, None, None] * lost))
            ok = _arrived(nearer).reshape(len(shares), -1)
            if ok.any():  # for each start, the two outermost
                parts.append(
                    evaluate(flow, value, nearer, np.flatnonzero(ok & (ok.cumsum(0) <= 2)))
                )
    if not parts:
        raise ValueError(
            "no trajectory reached the origin at a positive cost, not even from very near it. "
            "Check state_cost, and any horizon or time_step that you gave"
        )
    return Samples.join(parts), hard


def retrace(
    flow: Flow, value: Anchored, failed: Paths, rows: Indices, rng: np.random.Generator
) -> Samples:
    """What `value` does from the starts `rows` of a rejected law, and where that went astray."""
    lost = rows[np.isinf(failed.cost[rows])][: len(rows) // 8]
    at = (failed.count[lost] * rng.random((2, len(lost))) / 2).astype(int)
    starts = np.vstack([failed.x[0, rows], *failed.x[at, lost]])
    return collect(flow, value, flow.follow(value, starts), np.arange(len(starts)))[0]


def _arrived(paths: Paths) -> Array:
    return np.isfinite(paths.cost) & (paths.cost > 0)
