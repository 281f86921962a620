"""The time grid of a batch: laid out by a first rollout, then fitted to the trajectories."""

from collections.abc import Callable

import numpy as np

from .. import resources
from ..simulation.endings import WITH_LQR, escaped
from ..tensor.linalg import Array, Indices
from .flow import OptimiserFlow
from .ilqr import limited
from .trajectories import Trajectories, near_target, state_costs, weights

Policy = Callable[[Array, int], Array]  # w at the states of a batch, in the step of this number

_FINEST = -60  # the lowest level of a step
_MAX_STEPS = 4000  # a grid with this many steps is not refined further


def _longest_level(flow: OptimiserFlow) -> int:
    """While a control is held, no unstable mode may grow by more than the factor e."""
    return int(np.floor(-np.log2(max(flow.steps.growth, 1))))


def rollout(
    flow: OptimiserFlow,
    policy: Policy,
    initial_states: Array,
    horizon: float,
    steps: int,
    peak: Array,
    cost: Array,
    suited: float,
) -> tuple[Indices, Array, Array]:
    """The levels, states and controls of a closed loop, up to the `horizon` or so many `steps`.

    It ends sooner once all runs have converged, given the `peak` of each state and their `cost`
    before. A step is accurate for the share `suited` of them. Escaped states become NaN.
    """
    thresholds = flow.thresholds
    problem, penalty = flow.problem, flow.problem.penalty
    levels: list[int] = []
    x, controls, t = [initial_states], [], 0.0
    first, w = flow.size(initial_states), limited(penalty, policy(initial_states, 0))
    least = 0.03 * flow.size(problem.wrap(initial_states)) + 1e-300
    longest = _longest_level(flow)
    level = min(-2, longest)
    while t < horizon and len(levels) < steps:
        resources.check_time()
        held = _held_control(flow, policy, level, x[-1], w, len(levels))
        new, change = flow.step_held(level, x[-1], penalty.control(held))
        size = flow.size(problem.wrap(x[-1])) + least
        moved = flow.size(new - x[-1]) / size
        error_ratio = np.maximum(
            flow.size(change) / size / thresholds.curved, (moved / thresholds.moved) ** 2
        )
        alive = np.nan_to_num(error_ratio, nan=1e9, posinf=1e9)[np.isfinite(size)]
        usual = np.quantile(alive, suited) if len(alive) else 0
        # An escape would otherwise be followed in ever shorter steps.
        if usual > 2 and level > max(_FINEST, min(levels[:3], default=_FINEST) - 6):
            level -= 1
            continue
        going = ~escaped(flow.size(new), first) & (error_ratio < thresholds.wild)
        x.append(np.where(going[:, None], new, np.nan))
        levels.append(level)
        controls.append(w := held)
        t = t + flow.steps.unit * 2.0**level
        level = min(level + int(usual < 0.3), longest)
        last = problem.wrap(x[-1])
        peak = np.fmax(peak, np.abs(last))
        if (WITH_LQR(last, peak, flow.lqr.value(last), cost) | ~going).all():
            break
    return np.array(levels), np.array(x), np.array(controls)


def _held_control(
    flow: OptimiserFlow, policy: Policy, level: int, x: Array, w: Array, step: int
) -> Array:
    """The policy at the middle of the step, by one Newton step from `w` with LQR's gain."""
    problem, (e, p, _) = flow.problem, flow.steps[level - 1]
    middle = x @ e.T + flow.rest(x, problem.penalty.control(w)) @ p.T
    loop = np.eye(problem.inputs) - flow.lqr.gain.T @ (p @ problem.actuator.offset)
    wanted = limited(problem.penalty, policy(middle, step))
    return limited(problem.penalty, w + (wanted - w) @ np.linalg.inv(loop).T)


def lengthen(flow: OptimiserFlow, batch: Trajectories, policy: Policy, steps: int) -> Trajectories:
    """Extend the trajectories by `policy` until they converge, by at most twice their duration.

    Those that escape are dropped.
    """
    thresholds = flow.thresholds
    so_far = flow.problem.wrap(batch.x)
    horizon = 2 * flow.steps.length(batch.levels).sum()
    peak = np.abs(so_far).max(axis=0)
    cost = np.minimum(flow.lqr.value(so_far).max(axis=0), batch.cost)
    levels, x, w = rollout(
        flow,
        policy,
        batch.x[-1],
        horizon,
        steps,
        peak / thresholds.spare,
        cost / thresholds.spare,
        thresholds.tails_suited,
    )
    joined = np.concatenate([batch.x, x[1:]]), np.concatenate([batch.w, w])
    return Trajectories.guessed(np.append(batch.levels, levels), *joined, batch.start)[
        np.isfinite(x[-1]).all(axis=1)
    ]


def regrid(
    flow: OptimiserFlow, batch: Trajectories, tol: float, share: float, coarsest: int = 0
) -> Trajectories | None:
    """Move to a grid on which this `share` has the accuracy `tol`, or give None if theirs does.

    Steps are halved, or merged up to the `coarsest` level. The time after all trajectories have
    converged is dropped.
    """
    waiting = np.flatnonzero(~near_target(flow, batch).all(axis=1))
    count = min(len(batch.levels), waiting.max(initial=0) + 4)
    levels, x, w = batch.levels[:count], batch.x[: count + 1], batch.w[:count]
    middle, errors = _errors(flow, levels, x, w, batch.cost)
    excess = np.quantile(np.nan_to_num(errors, nan=1e9, posinf=1e9), share, axis=1) / tol
    split = (excess > 1) & (count < _MAX_STEPS)
    steps: list[tuple[int, Array, Array]] = []
    j, coarsest = 0, min(coarsest, _longest_level(flow))
    while j < count:
        level = levels[j]
        paired = j + 1 < count and levels[j + 1] == level < coarsest
        if split[j]:
            steps += [(level - 1, x[j], w[j]), (level - 1, middle[j], w[j])]
        elif paired and excess[j : j + 2].max() < flow.thresholds.merge:
            steps.append((level + 1, x[j], (w[j] + w[j + 1]) / 2))
            j += 1
        else:
            steps.append((level, x[j], w[j]))
        j += 1
    if not split.any() and len(steps) > 0.8 * len(batch.levels):
        return None
    levels, states, w = map(np.array, zip(*steps, strict=True))
    return Trajectories.guessed(levels, np.concatenate([states, x[-1:]]), w, batch.start)


def half_steps(flow: OptimiserFlow, levels: Indices, x: Array, u: Array) -> Array:
    """Where half of each step leads from x (T, N, d), under the controls u."""
    middle = np.empty_like(x)
    for level in set(levels.tolist()):
        at = levels == level
        rows = (a[at].reshape(-1, a.shape[2]) for a in (x, u))
        middle[at] = flow.step_held(level - 1, *rows)[0].reshape(-1, *x.shape[1:])
    return middle


def _errors(
    flow: OptimiserFlow, levels: Indices, x: Array, w: Array, cost: Array
) -> tuple[Array, Array]:
    """The states halfway through each step, and its error as a share of a whole trajectory's."""
    u, h = flow.problem.penalty.control(w), weights(flow, levels)[1][:, None]
    middle = half_steps(flow, levels, x[:-1], u)
    missed = flow.size(half_steps(flow, levels, middle, u) - x[1:])
    # What it costs to hold u constant, and to use the trapezoid rule.
    jumps = np.diff(np.pad(u, ((1, 1), (0, 0), (0, 0)), mode="edge"), axis=0)
    holding = h * (jumps[1:] ** 2 + jumps[:-1] ** 2).sum(axis=2) / 24
    own = state_costs(flow, x)
    bending = h * np.abs(own[1:] + own[:-1] - 2 * state_costs(flow, middle)) / 3
    size = flow.size(flow.problem.wrap(x))
    of_cost = np.maximum(holding, bending / 20) * max(len(levels), 100) / (cost + 1e-300)
    of_state = missed / (2 * (size[1:] + 0.03 * size.max(axis=0)))
    # A step near a constraint must be short enough not to bulge through it.
    if flow.state_penalty is not None:
        ends, halfway = (flow.state_penalty.region.clearance(y) for y in (x, middle))
        bulge = ((ends[1:] + ends[:-1]) / 2 - halfway) * (halfway < 2 * flow.state_penalty.margin)
        of_state = np.maximum(of_state, flow.thresholds.bulge * bulge.max(axis=2))
    return middle, np.maximum(of_cost, of_state)
