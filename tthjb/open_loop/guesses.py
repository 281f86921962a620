"""First guesses for the optimiser. Each is a sine of random size and pace, and then a feedback.

The feedback is the given law, or LQR's Kx rescaled to w = (1 + q/q₀)^(p - 1) Kx. There q is LQR's
value, and the knee q₀ a share of the initial state's q.
"""

from typing import Literal, NamedTuple

import numpy as np

from ..paper.equation import Batched
from ..tensor.linalg import Array, Indices
from .flow import OptimiserFlow
from .grid import rollout
from .trajectories import Trajectories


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
    thresholds = flow.thresholds.guess
    problem, (horizon, kind, span, *_) = flow.problem, attempt
    x, place = initial_states.repeat(count, 0), np.tile(np.arange(count), len(initial_states))
    n = len(x)
    m = problem.inputs
    first = flow.lqr.value(problem.wrap(x)) + 1e-300
    steps = int(thresholds.steps * horizon) + thresholds.spare_steps

    with_law = ((place % 2 == 0) | (kind == "warm")) & (law is not None)
    rank = place  # among the guesses that end with LQR
    if law is not None:
        rank = np.where(
            with_law, len(thresholds.plain), place // 2 + (count < thresholds.per_plain)
        )
    plain = rank < min(len(thresholds.plain), 1 + count // thresholds.per_plain)
    power = rng.choice(thresholds.strong_powers if kind == "strong" else thresholds.powers, n)
    knee = 10 ** rng.uniform(*thresholds.knee, n)
    power[plain], knee[plain] = np.array(thresholds.plain)[rank[plain]].T

    until = 2 + thresholds.longest_sine * min(steps, thresholds.steps) * rng.random(n) ** 2
    until[plain | (place == 0) | (kind == "strong")] = 0
    size = np.sqrt(problem.state_cost(x))[:, None] * 10 ** rng.uniform(
        *thresholds.amplitude, (n, m)
    )
    gentle = thresholds.gentle * np.sqrt(problem.state_cost(x) + 0.1)[:, None]
    reach = np.maximum(-problem.penalty.lower, problem.penalty.upper)
    # More time calls for less effort, unless a bound limits that already.
    calm = np.where(reach < gentle, 1, max(horizon, 1) ** -2)
    size, gentle = np.minimum(calm * size, 3 * reach), calm * gentle
    pace = 10 ** rng.uniform(*thresholds.frequency, (n, m))
    phase = rng.uniform(0, 2 * np.pi, (n, m))
    if kind == "push":
        usual = np.sqrt(1 + problem.state_cost(x))[:, None]  # a typical running cost is 1
        size = np.minimum(usual * 10 ** rng.uniform(*thresholds.push, (n, m)), 3 * reach)
        pace, phase = np.zeros((n, m)), rng.choice([-np.pi / 2, np.pi / 2], (n, m))
        until = 2 + thresholds.longest_sine * min(steps, thresholds.steps) * rng.random(n)

    def policy(x: Array, step: int) -> Array:
        x = problem.wrap(x)
        scale = (1 + flow.lqr.value(x) / (knee * first)) ** (power - 1)
        w = scale[:, None] * flow.lqr(x)
        w = np.where(power[:, None] < 1, np.clip(w, -gentle, gentle), w)
        if law is not None:
            w[with_law] = law(x[with_law])
        return np.where((step < until)[:, None], size * np.sin(pace * step + phase), w)

    until_time = min(thresholds.time_constants * horizon * flow.time_constant, span)
    levels, x, w = rollout(
        flow,
        policy,
        x,
        until_time,
        steps,
        np.abs(problem.wrap(x)),
        first,
        flow.thresholds.guesses_suited,
    )
    return Trajectories.guessed(levels, x, w, numbers.repeat(count))
