"""First guesses for the search. Each is a sine of random size and pace, and then a feedback.

The feedback is the given law, or LQR's Kx rescaled to w = (1 + q/q₀)^(p - 1) Kx. There q is LQR's
value, and the knee q₀ a share of the start's q.
"""

from typing import Literal, NamedTuple

import numpy as np

from ...paper.equation import Batched
from ...tensor.linalg import Array, Indices
from . import grid
from .flow import SearchFlow
from .plans import Plans

# A horizon of 1 is this many of LQR's time constants, or this many steps if that is shorter.
_TIME_CONSTANTS, _STEPS, _SPARE_STEPS = 10, 90, 8
_PLAIN = ((0, 0.01), (1, 1), (2, 0.1), (0, 0.2))  # (p, knee) of the first guesses, without a sine
_PER_PLAIN = 6  # guesses that a start must have for each of those after the first
_POWERS, _STRONG_POWERS = (0, 0, 0, 0, 0.5, 1), (1, 1.5, 2, 3)  # p is drawn from these
# The decades over which the knee is drawn, and a sine's size (in roots of the state cost) and pace
# (in radians a step).
_KNEE, _SIZE, _PACE = (-3, 0), (-0.5, 0.5), (-1.6, -0.4)
_LONGEST_SINE = 0.6  # of the steps; short ones are drawn more often
_GENTLE = 2  # caps a feedback with p < 1, in roots of the state cost, lest it throw the plant about


class Attempt(NamedTuple):
    """How long the guesses are, and of which kind.

    "mixed" guesses end in turn with the law and with a rescaled LQR. "warm" ones are warm starts,
    and all end with the law. "strong" ones have no sine and p ≥ 1, for a start from which every
    other guess escaped.

    A `span` is the time that the law's runs are known to take. Guesses then last no longer.
    The `pull` multiplies the terminal cost.
    """

    horizon: float
    kind: Literal["mixed", "warm", "strong"] = "mixed"
    span: float = np.inf
    pull: float = 1.0


def guessed(
    flow: SearchFlow,
    law: Batched | None,
    starts: Array,
    numbers: Indices,
    count: int,
    attempt: Attempt,
    rng: np.random.Generator,
) -> Plans:
    """`count` guesses for each start. If there is a law, the first is its own path."""
    problem, (horizon, kind, span, _) = flow.problem, attempt
    x, place = starts.repeat(count, 0), np.tile(np.arange(count), len(starts))
    n, m, first = len(x), problem.inputs, flow.lqr.value(problem.wrap(x)) + 1e-300
    steps = int(_STEPS * horizon) + _SPARE_STEPS

    with_law = ((place % 2 == 0) | (kind == "warm")) & (law is not None)
    rank = place  # among the guesses that end with LQR
    if law is not None:
        rank = np.where(with_law, len(_PLAIN), place // 2 + (count < _PER_PLAIN))
    plain = rank < min(len(_PLAIN), 1 + count // _PER_PLAIN)
    power = rng.choice(_STRONG_POWERS if kind == "strong" else _POWERS, n)
    knee = 10 ** rng.uniform(*_KNEE, n)
    power[plain], knee[plain] = np.array(_PLAIN)[rank[plain]].T

    until = 2 + _LONGEST_SINE * min(steps, _STEPS) * rng.random(n) ** 2
    until[plain | (place == 0) | (kind == "strong")] = 0
    size = np.sqrt(problem.state_cost(x))[:, None] * 10 ** rng.uniform(*_SIZE, (n, m))
    gentle = _GENTLE * np.sqrt(problem.state_cost(x) + 0.1)[:, None]
    reach = np.maximum(-problem.penalty.lower, problem.penalty.upper)
    # More time calls for less effort, unless a bound limits that already.
    calm = np.where(reach < gentle, 1, max(horizon, 1) ** -2)
    size, gentle = np.minimum(calm * size, 3 * reach), calm * gentle
    pace, phase = 10 ** rng.uniform(*_PACE, (n, m)), rng.uniform(0, 2 * np.pi, (n, m))

    def policy(x: Array, step: int) -> Array:
        x = problem.wrap(x)
        scale = (1 + flow.lqr.value(x) / (knee * first)) ** (power - 1)
        w = scale[:, None] * flow.lqr(x)
        w = np.where(power[:, None] < 1, np.clip(w, -gentle, gentle), w)
        if law is not None:
            w[with_law] = law(x[with_law])
        return np.where((step < until)[:, None], size * np.sin(pace * step + phase), w)

    until_time = min(_TIME_CONSTANTS * horizon * flow.time_constant, span)
    levels, x, w = grid.rollout(flow, policy, x, until_time, steps, np.abs(problem.wrap(x)), first)
    return Plans.guessed(levels, x, w, numbers.repeat(count))
