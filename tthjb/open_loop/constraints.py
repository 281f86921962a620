"""From trajectories that lean on the penalty to trajectories that keep the constraints, by an
augmented Lagrangian.
"""

from dataclasses import replace

import numpy as np

from ..standard.region import SLACK
from ..tensor.linalg import Array
from .ilqr import optimise
from .linearisation import Linearisation
from .replay import replay
from .state_penalty import StatePenalty
from .trajectories import Trajectories, penalty_weights, total_cost

_MARGIN = 2e-4  # trajectories aim for this clearance, so that they end on the feasible side
_UPDATES = 14  # the most updates of the Lagrange multipliers
_AFTER_UPDATE = 8  # the steps of iterative LQR after each update
_STIFFENING = 3  # multiplies the penalty's weight in each update
_STIFFEST = 1e6  # the largest weight


def enforce_constraints(model: Linearisation, batch: Trajectories, tol: float) -> Trajectories:
    """Those trajectories that can be made to keep the constraints, with costs that hold no penalty.

    A trajectory is finished once it keeps them, and its room to spare costs less than the share
    `tol`.
    """
    if (state_penalty := model.flow.state_penalty) is None or not len(batch):
        return batch
    best = replace(batch[np.arange(len(batch))], cost=np.full(len(batch), np.inf))
    # A solid penalty keeps a trajectory from slipping through a thin obstacle, but can hold it at a
    # corner.
    for solid in {False, state_penalty.solid}:
        _improve(best, model, replace(state_penalty, solid=solid), batch, tol)
    return best[np.isfinite(best.cost)]


def _improve(
    best: Trajectories,
    model: Linearisation,
    state_penalty: StatePenalty,
    batch: Trajectories,
    tol: float,
) -> None:
    """Write into `best` each trajectory that keeps the constraints at a lower cost."""
    flow = model.flow
    nodes = penalty_weights(flow, batch.levels)
    bare = replace(flow, state_penalty=None)
    shifts = state_penalty.depth(batch.x)
    state_penalty = replace(state_penalty, margin=_MARGIN)
    rows, clearance = np.arange(len(batch)), _clearance(model, batch)
    for update in range(_UPDATES + 1):
        cost = total_cost(bare, batch.levels, batch.x, batch.w)
        kept = (clearance >= -SLACK).all(axis=(0, 2))
        won = kept & (cost < best.cost[rows])
        for name in ("x", "w", "gains"):
            getattr(best, name)[:, rows[won]] = getattr(batch, name)[:, won]
        best.cost[rows[won]] = cost[won]
        spare = (
            2
            * state_penalty.weight
            * nodes
            @ np.vecdot(shifts, np.maximum(clearance - state_penalty.margins, 0))
        )
        going = ~(kept & (spare <= tol * cost)) & np.isfinite(cost)
        if update == _UPDATES or not going.any():
            break
        if update:
            stiffer = replace(
                state_penalty, weight=min(_STIFFENING * state_penalty.weight, _STIFFEST)
            )
            shifts = (
                np.maximum(shifts + state_penalty.margins - clearance, 0)
                * state_penalty.weight
                / stiffer.weight
            )
            state_penalty = stiffer
        rows, shifts, batch = rows[going], shifts[:, going], batch[going]
        penalised = model.on(replace(flow, state_penalty=state_penalty))
        cost = total_cost(penalised.flow, batch.levels, batch.x, batch.w, shifts)
        batch = optimise(
            penalised, replace(batch, cost=cost, shifts=shifts), tol / 30, _AFTER_UPDATE
        )
        clearance = _clearance(model, batch)


def _clearance(model: Linearisation, batch: Trajectories) -> Array:
    """(T + 1, N, constraints): the least within half a step of each state, along the replay."""
    region, again = model.flow.problem.region, replay(model, batch)
    assert region is not None
    fine = np.pad(region.least_between(again.x), ((2, 2), (0, 0), (0, 0)), mode="edge")
    least = fine.reshape(len(batch.x), 4, *fine.shape[1:]).min(axis=1)
    least[1] = np.minimum(least[1], least[0])  # the first state cannot move, so the second must
    return np.where(again.on_course[:, None], least, region.clearance(batch.x))
