"""The time grid of a batch: laid out by a first rollout, then fitted to the trajectories."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from .. import resources
from ..paper.equation import Batched
from ..simulation.endings import WITH_LQR, escaped
from ..tensor.linalg import Array, Indices
from .flow import OptimiserFlow, Trajectories, near_target, state_costs, weights
from .ilqr import limited

Policy = Callable[[Array, int], Array]  # w at the states of a batch, in the step of this number

_CURVED = 0.02  # a rollout's step may have a second-order part of this size, relative to the state
_MOVED = 0.4  # and it may move the state by this fraction of its size
_GUESSES_SUITED = 0.7  # the fraction of the first guesses for which a step must be that accurate
_TAILS_SUITED = 0.95  # the same fraction when trajectories are lengthened
_WILD = 40  # a run whose step is this many times too coarse counts as escaped
_FINEST = -60  # the lowest level of a step
_MAX_STEPS = 4000  # a grid with this many steps is not refined further
# A lengthened trajectory ends this many times nearer the target than it must, since optimising it
# moves its end outward.
_SPARE = 3
_BULGE = 3  # the error that counts for each unit by which a step bulges towards a constraint
_MERGE = 0.06  # two steps are merged if their errors are below this fraction of what is allowed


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
    suited: float = _GUESSES_SUITED,
) -> tuple[Indices, Array, Array]:
    """The levels, states and controls of a closed loop, up to the `horizon` or so many `steps`.

    It ends sooner once all runs have converged, given the `peak` of each state and their `cost`
    before. Escaped states become NaN.
    """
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
        error_ratio = np.maximum(flow.size(change) / size / _CURVED, (moved / _MOVED) ** 2)
        alive = np.nan_to_num(error_ratio, nan=1e9, posinf=1e9)[np.isfinite(size)]
        usual = np.quantile(alive, suited) if len(alive) else 0
        # An escape would otherwise be followed in ever shorter steps.
        if usual > 2 and level > max(_FINEST, min(levels[:3], default=_FINEST) - 6):
            level -= 1
            continue
        going = ~escaped(flow.size(new), first) & (error_ratio < _WILD)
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
    so_far = flow.problem.wrap(batch.x)
    horizon = 2 * flow.steps.length(batch.levels).sum()
    peak = np.abs(so_far).max(axis=0)
    cost = np.minimum(flow.lqr.value(so_far).max(axis=0), batch.cost)
    levels, x, w = rollout(
        flow, policy, batch.x[-1], horizon, steps, peak / _SPARE, cost / _SPARE, _TAILS_SUITED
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
        elif paired and excess[j : j + 2].max() < _MERGE:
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
    found = np.empty_like(x)
    for level in set(levels.tolist()):
        at = levels == level
        rows = (a[at].reshape(-1, a.shape[2]) for a in (x, u))
        found[at] = flow.step_held(level - 1, *rows)[0].reshape(-1, *x.shape[1:])
    return found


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
        of_state = np.maximum(of_state, _BULGE * bulge.max(axis=2))
    return middle, np.maximum(of_cost, of_state)


# First guesses for the optimiser. Each is a sine of random size and pace, and then a feedback.
#
# The feedback is the given law, or LQR's Kx rescaled to w = (1 + q/q₀)^(p - 1) Kx. There q is LQR's
# value, and the knee q₀ a share of the initial state's q.


_TIME_CONSTANTS = 10  # a guess with the horizon 1 lasts this many time constants of LQR
_GUESS_STEPS = 90  # it ends sooner if it has taken this many steps
_SPARE_STEPS = 8  # every guess may take this many more steps, whatever its horizon
_PLAIN = ((0, 0.01), (1, 1), (2, 0.1), (0, 0.2))  # (p, knee) of the first guesses, without a sine
_PER_PLAIN = 6  # one more of those is used for every so many guesses from an initial state
_POWERS = (0, 0, 0, 0, 0.5, 1)  # the other guesses draw p from these
_STRONG_POWERS = (1, 1.5, 2, 3)  # "strong" guesses draw p from these
_KNEE = (-3, 0)  # the range of log₁₀ of the knee
_SIZE = (-0.5, 0.5)  # the range of log₁₀ of a sine's amplitude, over the root of the state cost
_PUSH = (0, 0.3)  # the same for a push, over the root of that cost plus a typical one
_PACE = (-1.6, -0.4)  # the range of log₁₀ of its frequency, in radians a step
_LONGEST_SINE = 0.6  # a sine lasts for at most this fraction of the steps
_GENTLE = 2  # a feedback with p < 1 is clipped at this many times the root of the state cost


class Attempt(NamedTuple):
    """How long the guesses are, and of which kind.

    "mixed" guesses end in turn with the law and with a rescaled LQR. "warm" ones are warm starts,
    and all end with the law. "strong" ones have no sine and p ≥ 1, for an initial state from which
    every other guess escaped. "push" ones hold a large control in the place of the sine, for a
    plant whose cheapest route suppresses an excursion that gentler controls let run its course.

    A `span` is the time that the law's runs are known to take. Guesses then last no longer.
    The `pull` multiplies the terminal cost. A number of `guesses` replaces the optimiser's.
    """

    horizon: float
    kind: Literal["mixed", "warm", "strong", "push"] = "mixed"
    span: float = np.inf
    pull: float = 1.0
    guesses: int | None = None


def guessed(
    flow: OptimiserFlow,
    law: Batched | None,
    initial_states: Array,
    numbers: Indices,
    count: int,
    attempt: Attempt,
    rng: np.random.Generator,
) -> Trajectories:
    """`count` guesses for each initial state. If there is a law, the first is its own path."""
    problem, (horizon, kind, span, *_) = flow.problem, attempt
    x, place = initial_states.repeat(count, 0), np.tile(np.arange(count), len(initial_states))
    n = len(x)
    m = problem.inputs
    first = flow.lqr.value(problem.wrap(x)) + 1e-300
    steps = int(_GUESS_STEPS * horizon) + _SPARE_STEPS

    with_law = ((place % 2 == 0) | (kind == "warm")) & (law is not None)
    rank = place  # among the guesses that end with LQR
    if law is not None:
        rank = np.where(with_law, len(_PLAIN), place // 2 + (count < _PER_PLAIN))
    plain = rank < min(len(_PLAIN), 1 + count // _PER_PLAIN)
    power = rng.choice(_STRONG_POWERS if kind == "strong" else _POWERS, n)
    knee = 10 ** rng.uniform(*_KNEE, n)
    power[plain], knee[plain] = np.array(_PLAIN)[rank[plain]].T

    until = 2 + _LONGEST_SINE * min(steps, _GUESS_STEPS) * rng.random(n) ** 2
    until[plain | (place == 0) | (kind == "strong")] = 0
    size = np.sqrt(problem.state_cost(x))[:, None] * 10 ** rng.uniform(*_SIZE, (n, m))
    gentle = _GENTLE * np.sqrt(problem.state_cost(x) + 0.1)[:, None]
    reach = np.maximum(-problem.penalty.lower, problem.penalty.upper)
    # More time calls for less effort, unless a bound limits that already.
    calm = np.where(reach < gentle, 1, max(horizon, 1) ** -2)
    size, gentle = np.minimum(calm * size, 3 * reach), calm * gentle
    pace = 10 ** rng.uniform(*_PACE, (n, m))
    phase = rng.uniform(0, 2 * np.pi, (n, m))
    if kind == "push":
        usual = np.sqrt(1 + problem.state_cost(x))[:, None]  # a typical running cost is 1
        size = np.minimum(usual * 10 ** rng.uniform(*_PUSH, (n, m)), 3 * reach)
        pace, phase = np.zeros((n, m)), rng.choice([-np.pi / 2, np.pi / 2], (n, m))
        until = 2 + _LONGEST_SINE * min(steps, _GUESS_STEPS) * rng.random(n)

    def policy(x: Array, step: int) -> Array:
        x = problem.wrap(x)
        scale = (1 + flow.lqr.value(x) / (knee * first)) ** (power - 1)
        w = scale[:, None] * flow.lqr(x)
        w = np.where(power[:, None] < 1, np.clip(w, -gentle, gentle), w)
        if law is not None:
            w[with_law] = law(x[with_law])
        return np.where((step < until)[:, None], size * np.sin(pace * step + phase), w)

    until_time = min(_TIME_CONSTANTS * horizon * flow.time_constant, span)
    levels, x, w = rollout(flow, policy, x, until_time, steps, np.abs(problem.wrap(x)), first)
    return Trajectories.guessed(levels, x, w, numbers.repeat(count))
