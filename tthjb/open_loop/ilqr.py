"""Iterative LQR on a batch of trajectories. The Python loops run over time steps alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import resources
from ..paper.penalty import Penalty
from ..tensor.linalg import Array
from .linearisation import Hessians, Linearisation
from .thresholds import OptimiserThresholds
from .trajectories import (
    Trajectories,
    penalty_weights,
    total_cost,
    weights,
)

_DEEPEST = 8  # w is limited to this many times the bound, beyond which tanh no longer changes u
_PAST_ZERO = 1e-12  # so that a bound of zero can still be seen to hold the control


def optimise(
    model: Linearisation, batch: Trajectories, tol: float, iterations: int, damped: bool = False
) -> Trajectories:
    """Improve each trajectory until its cost has twice fallen by less than the share `tol`.

    If the first steps are `damped`, a trajectory does not leap from its own route to another.
    """
    thresholds = model.flow.thresholds
    gains = np.zeros((*batch.w.shape, len(model.project)))
    batch = replace(batch, x=batch.x.copy(), w=batch.w.copy(), cost=batch.cost.copy(), gains=gains)
    length, slow = np.ones(len(batch)), np.zeros(len(batch), dtype=int)
    live = np.flatnonzero(np.isfinite(batch.x).all(axis=(0, 2)))
    moved_x, moved_w = (np.zeros_like(batch.x), np.zeros_like(batch.w))  # in the last iteration
    penalty = model.flow.problem.penalty
    clipped = penalty.bounded and penalty.constraint == "clip"
    damping = np.full(len(batch), thresholds.first_damping if clipped or damped else 0.0)
    for done in range(iterations):
        if len(live) <= thresholds.stragglers * len(batch) * done / iterations:
            break
        resources.check_time()
        old = batch[live]
        step, gains, _ = backward(model, old, damping[live])
        small = old.x[0].size <= thresholds.small_batch
        shares, momenta = np.transpose(thresholds.small_trials if small else thresholds.trials)
        lengths = length[live, None] * shares
        lengths[np.isinf(old.cost), -1] = 0  # which only steers along a guess
        # The last change of w, less the part that the feedback adds by itself.
        repeat = moved_w[:, live] - (gains @ model.reduce(moved_x[:-1, live])[..., None])[..., 0]
        x, w, cost, used = _forward(
            model, replace(old, gains=gains), step, lengths, repeat, momenta
        )
        better = cost < old.cost
        rows, kept = live[better], (better & np.isfinite(old.cost))[:, None]
        moved_x[:, live] = np.where(kept, x - old.x, 0)
        moved_w[:, live] = np.where(kept, w - old.w, 0)
        batch.x[:, rows], batch.w[:, rows] = x[:, better], w[:, better]
        batch.cost[rows], batch.gains[:, rows] = cost[better], gains[:, better]
        # A trajectory that was optimal already needs its gains too.
        batch.gains[:, live[~better]] = gains[:, ~better]
        damping[live] = _next_damping(
            thresholds, damping[live], better & (used >= thresholds.long_step)
        )
        shorter = lengths[:, -1] / 3
        length[live] = np.where(
            better, np.clip(3 * used, 30 * thresholds.shortest_step, 1), shorter
        )
        slow[live] = np.where(old.cost - cost < tol * cost, slow[live] + 1, 0)
        overshot = cost > (1 + tol) * old.cost
        slow[live[overshot]] = 0
        live = live[
            (slow[live] < 2)
            & (length[live] > thresholds.shortest_step)
            & np.isfinite(batch.cost[live])
        ]
    return batch


def _next_damping(thresholds: OptimiserThresholds, damping: Array, trusted: Array) -> Array:
    raised = np.maximum(
        thresholds.damping_factor * damping, thresholds.least_raised_damping * (damping > 0)
    )
    return np.where(trusted, damping / thresholds.damping_factor, raised)


def backward(
    model: Linearisation, batch: Trajectories, damping: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """The Riccati recursion: the Gauss-Newton step in w, its feedback gains, and -g'DV / 2.

    A trajectory's `damping` charges for a change of u, at so many times the control penalty itself.
    """
    flow, x = model.flow, batch.x
    problem, k = flow.problem, len(model.project)
    u = problem.penalty.control(batch.w)
    nodes, intervals, discount = weights(flow, batch.levels)
    stage = model.cost_hessians(x)
    own = flow.derivatives.cost_gradient(x.reshape(-1, problem.dim), (model.lift, model.project))
    own = own.reshape(x.shape)
    if flow.state_penalty is not None:
        own, stage = _with_state_penalty(model, batch, own, stage)

    # p and `curvature` are the gradient and the Hessian of the cost-to-go.
    p, curvature = nodes[-1] * own[-1], nodes[-1] * stage(-1, own[-1])
    for slope, bend in model.terminal(x):
        p = p + discount[-1] * slope
        curvature = curvature + discount[-1] * bend
    change, wanted = np.empty((*u.shape, 1 + k)), np.empty_like(u)
    brake = np.multiply.outer(damping, np.eye(u.shape[2]))
    for j, step, pullback in model.steps(batch, u):
        both = step.mT @ (curvature @ step)  # rows and columns: z, then u
        by_state, by_control = pullback(p)
        weight, mixed = 2 * intervals[j], both[:, k:, :k]
        right = np.concatenate([(weight * batch.w[j] + by_control)[..., None], mixed], axis=2)
        by_u = both[:, k:, k:] + weight * brake
        change[j], of_u = _newton(problem.penalty, batch.w[j], weight, by_u, right)
        moved = mixed.mT @ of_u
        p = nodes[j] * own[j] + by_state
        p += moved[..., 0] if model.whole else moved[..., 0] @ model.project
        curvature = both[:, :k, :k] + moved[..., 1:]
        curvature += nodes[j] * stage(j, own[j])
        curvature = (curvature + curvature.mT) / 2
        wanted[j] = by_control / -weight
    return change[..., 0], change[..., 1:], wanted


def _with_state_penalty(
    model: Linearisation, batch: Trajectories, gradient: Array, hessian: Hessians
) -> tuple[Array, Hessians]:
    """The running cost's derivatives, with those of the penalty added."""
    state_penalty, k = model.flow.state_penalty, len(model.project)
    assert state_penalty is not None
    depth = state_penalty.depth(batch.x, 0.0 if batch.shifts is None else batch.shifts)
    steps, rows = np.nonzero(depth.any(axis=2))
    if not len(steps):
        return gradient, hessian
    slopes, bends = state_penalty.derivatives(batch.x[steps, rows], depth[steps, rows], model.lift)
    share = (penalty_weights(model.flow, batch.levels) / weights(model.flow, batch.levels)[0])[
        steps, None
    ]
    slopes, bends = share * slopes, share[..., None] * bends
    total = gradient.copy()
    firsts = steps.searchsorted(np.arange(len(depth) + 1))
    total[steps, rows] += slopes

    def both(j: int, _: Array) -> Array:
        j %= len(depth)
        curvature, here = hessian(j, gradient[j]), slice(firsts[j], firsts[j + 1])
        if here.start < here.stop:
            curvature = np.broadcast_to(curvature, (len(batch), k, k)).copy()
            curvature[rows[here]] += bends[here]
        return curvature

    return total, both


def _newton(
    penalty: Penalty, w: Array, weight: float, curvature: Array, right: Array
) -> tuple[Array, Array]:
    """Solve weight·δw + curvature·δu = -right, for δw and δu. The first column is the step."""
    eye = np.eye(w.shape[1])
    if penalty.bounded and penalty.constraint == "tanh":
        slope = penalty.slope(w)
        change = _solve(weight * eye + curvature * slope[:, None], -right)
        return change, slope[..., None] * change
    matrix = weight * eye + curvature
    change = _solve(matrix, -right)
    if penalty.bounded:  # hold at their bounds the inputs that would pass them, and solve again
        allowed = penalty.control(w + change[..., 0])
        held = (allowed != w + change[..., 0])[..., None]
        fixed = np.zeros_like(right)
        fixed[..., 0] = allowed - w
        change = _solve(np.where(held, eye, matrix), np.where(held, fixed, -right))
    return change, change


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination, for small matrices that need no pivoting and may hold NaN."""
    m = matrix.shape[1]
    if m == 1:
        return right / matrix
    both = np.concatenate([matrix, right], axis=2)
    for i in range(m):
        row = both[:, i] / both[:, i, i, None]
        both -= both[:, :, i, None] * row[:, None]
        both[:, i] = row
    return both[..., m:]


def _forward(
    model: Linearisation,
    batch: Trajectories,
    step: Array,
    lengths: Array,
    repeat: Array,
    momenta: Array,
) -> tuple[Array, Array, Array, Array]:
    """For each trajectory, the states, controls, cost and length of the best of its `lengths`."""
    flow, (n, tries) = model.flow, lengths.shape
    penalty, d = flow.problem.penalty, flow.problem.dim
    x = np.empty((len(batch.x), n, tries, d))  # (step, trajectory, length, state)
    w = batch.w[:, :, None] + lengths[..., None] * step[:, :, None]
    w += momenta[:, None] * repeat[:, :, None]
    x[0], gains = batch.x[0][:, None], batch.gains.mT
    for j, level in enumerate(batch.levels.tolist()):
        w[j] += (
            model.reduce((x[j] - batch.x[j][:, None]).reshape(-1, d)).reshape(n, tries, -1)
            @ (gains[j])
        )
        u = penalty.control(w[j]).reshape(n * tries, -1)
        x[j + 1] = flow.step_held(level, x[j].reshape(-1, d), u)[0].reshape(n, tries, d)
    states, controls = (a.reshape(len(a), n * tries, -1) for a in (x, w))
    shifts = None if batch.shifts is None else batch.shifts.repeat(tries, axis=1)
    cost = total_cost(flow, batch.levels, states, controls, shifts).reshape(n, tries)
    best, rows = cost.argmin(axis=1), np.arange(n)
    return (
        x[:, rows, best],
        limited(penalty, w[:, rows, best]),
        cost[rows, best],
        lengths[rows, best],
    )


def limited(penalty: Penalty, w: Array) -> Array:
    """`w` without the excess that the bound hides."""
    if penalty.constraint == "clip":
        return penalty.control(w)
    return np.clip(w, _DEEPEST * penalty.lower - _PAST_ZERO, _DEEPEST * penalty.upper + _PAST_ZERO)
