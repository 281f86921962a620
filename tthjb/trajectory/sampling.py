"""Training data for the tensor train: samples of the runs that converged, and from near others."""

from __future__ import annotations

import numpy as np

from ..law.anchored import Anchored
from ..open_loop.flow import OptimiserFlow
from ..simulation.batch import Paths, follow
from ..tensor.linalg import Array, Indices
from .evaluation import Samples, evaluate

# If the law fails from an initial state, it is tried from these multiples of that state.
_NEAR = np.array([0.96, 0.9, 0.8, 0.6])
_FAR = 0.6 ** np.arange(2, 30, 3)  # and from these, if there is still no data at all
_RETRIED_ONE_IN = 8  # at most one unstabilised initial state in so many runs is tried again


class NoTrajectory(ValueError):
    """No run has converged, so there is nothing to fit."""


def collect(flow: OptimiserFlow, value: Anchored, paths: Paths, rows: Indices) -> Samples:
    """Samples from the trajectories `rows`, which followed `value`.

    An unstabilised initial state is drawn towards the origin until it is stabilised. The fit then
    sees the edge of the basin, and pushes it outward.
    """
    stabilised = rows[paths.usable[rows]]
    most = max(len(rows) // _RETRIED_ONE_IN, 1)
    unstabilised = paths.x[0, rows[np.isinf(paths.cost[rows])]][:most]
    parts = [evaluate(flow, value, paths, stabilised)] if len(stabilised) else []
    for shares in (_NEAR, _FAR):
        if len(unstabilised) and (shares is _NEAR or not parts):
            nearer = runs_under(flow, value, np.concatenate(shares[:, None, None] * unstabilised))
            ok = nearer.usable.reshape(len(shares), -1)
            if ok.any():  # for each initial state, the two outermost
                outermost = np.flatnonzero(ok & (ok.cumsum(0) <= 2))
                parts.append(evaluate(flow, value, nearer, outermost))
    if not parts:
        raise NoTrajectory(
            f"no trajectory reached {flow.problem.target} at a positive cost, not even from very "
            "near it. Check state_cost, and any horizon or time_step that you gave"
        )
    return Samples.join(parts)


def runs_under(flow: OptimiserFlow, value: Anchored, initial_states: Array) -> Paths:
    return follow(flow, lambda x: value.unconstrained(x, flow.problem.actuator), initial_states)
