"""Policy improvement: fit the correction T to what the law's own runs show.

At each visited state the runs give J, the law's cost from there, and its gradient. That gradient
asks for the unconstrained control w* = -g'DJ / 2, which is better than the law's own w. With the
damping θ, one step chooses the change δT that minimises

    Σ dwell · Σ_inputs effect · (δw - θ (w* - w))²
      + θ β Σ dwell · running · ((δV - θ (J - V)) / max(J, |V|))²

over the visited states. δw and δV are linear in δT. `dwell` is the discounted time spent near a
state, over the cost of its run. `effect` is the change of u for a change of w, which a bound
lowers. The first sum is then the share of the cost that a wrong control wastes. The second, with
the running cost and a small weight β, draws V towards J. V can still be far from J, so valuation.py
fits the V that a law reports.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arguments.callbacks import in_batches
from ..law.anchored import Anchored
from ..standard.problem import Standard
from ..tensor.linalg import Array
from .evaluation import Samples
from .least_squares import Rows, sweep, thin
from .thresholds import FitThresholds

_LEAST_EFFECT = 1e-3  # so that the first sum does not vanish if every visited state saturates


class _Improvement(NamedTuple):
    """What exact policy improvement would do at each visited state."""

    change: Array  # w* - w, cut to the length `trust`
    effect: Array
    trust: Array
    running: Array
    residual: float  # the share of the cost that it would save, to first order


def improve(
    problem: Standard,
    value: Anchored,
    samples: Samples,
    damping: float,
    rng: np.random.Generator,
    thresholds: FitThresholds,
) -> tuple[Anchored, float]:
    """V after one sweep on the objective above, and the residual before it."""
    v, gradient = in_batches(value, samples.x)
    wanted = _improvement(problem, samples, gradient, thresholds)
    unknowns = max(core.size for core in value.train.cores)
    count = int(
        np.clip(
            thresholds.rows_per_unknown * unknowns, thresholds.fewest_rows, thresholds.most_rows
        )
    )
    equations = Rows.join(
        _control_rows(problem, value, samples, wanted, damping, count, rng),
        _value_rows(
            value, samples, v, wanted.running, damping, thresholds.value_weight, count // 3, rng
        ),
    )
    return replace(value, train=sweep(value.train, equations)), wanted.residual


def _control_rows(
    problem: Standard,
    value: Anchored,
    samples: Samples,
    wanted: _Improvement,
    damping: float,
    count: int,
    rng: np.random.Generator,
) -> Rows:
    """The first sum. A row adds up the inputs with random signs, whose cross terms cancel."""
    m = problem.inputs
    weight = samples.weight[:, None] * wanted.effect
    at, unbias = thin(weight.sum(axis=1) * wanted.trust**2, count * min(m, 2), m, rng)
    mix = np.sqrt(weight[at] * unbias[:, None]) * rng.choice([-1.0, 1.0], (len(at), m))
    x, target = samples.x[at], damping * np.vecdot(mix, wanted.change[at])

    # mix·δw is the derivative of δV = envelope(q) δT(y) in this direction.
    direction, half = problem.actuator.apply(x, mix) / -2, x @ value.matrix
    _, _, envelope, widening = value.radial(np.abs(np.vecdot(half, x)))
    y, dy = value.squash(x)
    by_value = 2 * widening * np.vecdot(half, direction)
    by_gradient = envelope[:, None] * dy * (direction @ value.coordinates.T)
    return Rows(y, by_value, by_gradient, target, samples.fold[at])


def _value_rows(
    value: Anchored,
    samples: Samples,
    v: Array,
    running: Array,
    damping: float,
    beta: float,
    count: int,
    rng: np.random.Generator,
) -> Rows:
    """The second sum."""
    at, unbias = thin(samples.weight * running, count, 1, rng)
    x, cost, v = samples.x[at], samples.cost[at], v[at]
    root = np.sqrt(beta * damping * unbias * samples.weight[at] * running[at])
    root /= np.maximum(cost, np.abs(v))
    envelope = value.radial(np.abs(np.vecdot(x @ value.matrix, x)))[2]
    y = value.squash(x)[0]
    return Rows(y, root * envelope, np.zeros_like(y), damping * root * (cost - v), samples.fold[at])


def _improvement(
    problem: Standard, samples: Samples, gradient: Array, thresholds: FitThresholds
) -> _Improvement:
    penalty, x = problem.penalty, samples.x
    w = problem.unconstrained(x, gradient)
    better = problem.unconstrained(x, samples.gradient)
    u, change = penalty.control(w), better - w
    regret = (penalty.gain(better) + penalty.cost(u) - 2 * better * u).sum(axis=1)
    effect = np.ones_like(change)
    if penalty.bounded:  # little, where both ends saturate
        effect = np.abs(penalty.control(better) - u) / (np.abs(change) + 1e-300)
    # Near the edge of the basin the gradient is huge, and says more of direction than of size.
    running = problem.running_cost(x, u)
    usual = np.median(running / samples.cost) * samples.cost
    trust = thresholds.trust * np.sqrt(running + usual + np.vecdot(w, w))
    change *= np.minimum(1, trust / (np.linalg.norm(change, axis=1) + 1e-300))[:, None]
    residual = samples.weight @ np.minimum(regret, trust**2) / (samples.weight @ running)
    return _Improvement(change, effect + _LEAST_EFFECT, trust, running, float(residual))
