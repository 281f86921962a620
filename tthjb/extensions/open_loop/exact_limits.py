"""From plans that lean on the wall to plans that keep the limits, by an augmented Lagrangian."""

from dataclasses import replace

import numpy as np

from ...tensor.linalg import Array
from ..constraints.region import SLACK
from ..constraints.wall import Wall
from .ilqr import optimise
from .linearisation import Linearisation
from .plans import Plans, total_cost, wall_weights
from .replay import replay

_MARGIN = 2e-4  # that the plans aim for, so that they end on the right side of a limit
_UPDATES, _ITERATIONS = 14, 8  # of the multipliers, and of iterative LQR after each
_STIFFENING, _STIFFEST = 3, 1e6  # the factor of the wall's weight in an update, and its cap


def keep_limits(model: Linearisation, plans: Plans, tol: float) -> Plans:
    """Those plans that can be made to keep the limits, with costs that hold no penalty.

    A plan is finished once it keeps them, and its room to spare costs less than the share `tol`.
    """
    if (wall := model.flow.wall) is None or not len(plans):
        return plans
    best = replace(plans[np.arange(len(plans))], cost=np.full(len(plans), np.inf))
    # A solid wall keeps a plan from slipping through a thin obstacle, but can hold it at a corner.
    for solid in {False, wall.solid}:
        _improve(best, model, replace(wall, solid=solid), plans, tol)
    return best[np.isfinite(best.cost)]


def _improve(best: Plans, model: Linearisation, wall: Wall, plans: Plans, tol: float) -> None:
    """Write into `best` each plan that keeps the limits at a lower cost."""
    flow = model.flow
    nodes, bare = wall_weights(flow, plans.levels), replace(flow, wall=None)
    shifts, wall = wall.depth(plans.x), replace(wall, margin=_MARGIN)
    rows, clearance = np.arange(len(plans)), _clearance(model, plans)
    for update in range(_UPDATES + 1):
        cost = total_cost(bare, plans.levels, plans.x, plans.w)
        kept = (clearance >= -SLACK).all(axis=(0, 2))
        won = kept & (cost < best.cost[rows])
        for name in ("x", "w", "gains"):
            getattr(best, name)[:, rows[won]] = getattr(plans, name)[:, won]
        best.cost[rows[won]] = cost[won]
        spare = 2 * wall.weight * nodes @ np.vecdot(shifts, np.maximum(clearance - wall.margins, 0))
        going = ~(kept & (spare <= tol * cost)) & np.isfinite(cost)
        if update == _UPDATES or not going.any():
            break
        if update:
            stiffer = replace(wall, weight=min(_STIFFENING * wall.weight, _STIFFEST))
            shifts = np.maximum(shifts + wall.margins - clearance, 0) * wall.weight / stiffer.weight
            wall = stiffer
        rows, shifts, plans = rows[going], shifts[:, going], plans[going]
        walled = model.on(replace(flow, wall=wall))
        cost = total_cost(walled.flow, plans.levels, plans.x, plans.w, shifts)
        plans = optimise(walled, replace(plans, cost=cost, shifts=shifts), tol / 30, _ITERATIONS)
        clearance = _clearance(model, plans)


def _clearance(model: Linearisation, plans: Plans) -> Array:
    """(T + 1, N, limits): the least within half a step of each state, along the replay."""
    region, again = model.flow.problem.region, replay(model, plans)
    assert region is not None
    fine = np.pad(region.least_between(again.x), ((2, 2), (0, 0), (0, 0)), mode="edge")
    least = fine.reshape(len(plans.x), 4, *fine.shape[1:]).min(axis=1)
    least[1] = np.minimum(least[1], least[0])  # the first state cannot move, so the second must
    return np.where(again.on_course[:, None], least, region.clearance(plans.x))
