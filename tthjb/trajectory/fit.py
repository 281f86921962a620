"""Policy improvement: fit the correction T to what the law's own runs show.

At each visited state the runs give J, the law's cost from there, and its gradient. That gradient
asks for the unconstrained control w* = -g'DJ / 2, which is better than the law's own w. With the
damping θ, one step chooses the change δT that minimises

    Σ dwell · Σ_inputs effect · (δw - θ (w* - w))²
      + θ β Σ dwell · running · ((δV - θ (J - V)) / max(J, |V|))²

over the visited states. δw and δV are linear in δT. `dwell` is the discounted time spent near a
state, over the cost of its run. `effect` is the change of u for a change of w, which a bound
lowers. The first sum is then the share of the cost that a wrong control wastes. The second, with
the running cost and a small weight β, keeps V near J.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as sla

from .. import resources
from ..arguments.callbacks import in_batches
from ..open_loop.flow import OptimiserFlow
from ..paper import basis
from ..simulation.batch import Paths
from ..standard.problem import Standard
from ..tensor.linalg import Array, Indices, orthonormal
from ..tensor.train import TT
from .anchored import Anchored

_VALUE_WEIGHT = 1e-2  # β in the objective above
# Added to the effect, so that an unconstrained control that a bound hides still counts.
_SATURATED = 1e-3
_TRUST = 2.0  # the longest w* - w, over the unconstrained control's natural size
# The first sum is sampled at this many rows for each unknown of a core, within the next two limits.
# The second sum gets a third as many.
_ROWS_PER_UNKNOWN = 20
_FEWEST_ROWS = 4000
_MOST_ROWS = 12000


class _Improvement(NamedTuple):
    """What exact policy improvement would do at each visited state."""

    change: Array  # w* - w, cut to the length `trust`
    effect: Array
    trust: Array
    running: Array
    residual: float  # the share of the cost that it would save, to first order


def improve(
    problem: Standard, value: Anchored, samples: Samples, damping: float, rng: np.random.Generator
) -> tuple[Anchored, float]:
    """V after one sweep on the objective above, and the residual before it."""
    v, gradient = in_batches(value, samples.x)
    wanted = _improvement(problem, samples, gradient)
    unknowns = max(core.size for core in value.train.cores)
    count = int(np.clip(_ROWS_PER_UNKNOWN * unknowns, _FEWEST_ROWS, _MOST_ROWS))
    equations = Rows.join(
        _demand_rows(problem, value, samples, wanted, damping, count, rng),
        _value_rows(value, samples, v, wanted.running, damping, count // 3, rng),
    )
    return replace(value, train=sweep(value.train, equations)), wanted.residual


def _demand_rows(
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
    weight = samples.weight[:, None] * (wanted.effect + _SATURATED)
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
    count: int,
    rng: np.random.Generator,
) -> Rows:
    """The second sum."""
    at, unbias = thin(samples.weight * running, count, 1, rng)
    x, cost, v = samples.x[at], samples.cost[at], v[at]
    root = np.sqrt(_VALUE_WEIGHT * damping * unbias * samples.weight[at] * running[at])
    root /= np.maximum(cost, np.abs(v))
    envelope = value.radial(np.abs(np.vecdot(x @ value.matrix, x)))[2]
    y = value.squash(x)[0]
    return Rows(y, root * envelope, np.zeros_like(y), damping * root * (cost - v), samples.fold[at])


def _improvement(problem: Standard, samples: Samples, gradient: Array) -> _Improvement:
    penalty, x = problem.penalty, samples.x
    w = problem.demand(x, gradient)
    better = problem.demand(x, samples.gradient)
    u, change = penalty.control(w), better - w
    regret = (penalty.gain(better) + penalty.cost(u) - 2 * better * u).sum(axis=1)
    effect = np.ones_like(change)
    if penalty.bounded:  # little, where both ends saturate
        effect = np.abs(penalty.control(better) - u) / (np.abs(change) + 1e-300)
    # Near the edge of the basin the gradient is huge, and says more of direction than of size.
    running = problem.running_cost(x, u)
    usual = np.median(running / samples.cost) * samples.cost
    trust = _TRUST * np.sqrt(running + usual + np.vecdot(w, w))
    change *= np.minimum(1, trust / (np.linalg.norm(change, axis=1) + 1e-300))[:, None]
    residual = samples.weight @ np.minimum(regret, trust**2) / (samples.weight @ running)
    return _Improvement(change, effect, trust, running, float(residual))


# Policy evaluation: the cost-to-go and its gradient along closed-loop trajectories.


@dataclass(frozen=True)
class Samples:
    """Visited states with what the policy costs from there."""

    x: Array
    cost: Array
    gradient: Array
    weight: Array  # discounted time spent near x, over its trajectory's cost
    fold: Array  # whether its trajectory is among the quarter that validates a fit

    @classmethod
    def join(cls, parts: list[Samples]) -> Samples:
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def __getitem__(self, rows: Array) -> Samples:
        return Samples(*(column[rows] for column in vars(self).values()))


@np.errstate(all="ignore")
def evaluate(flow: OptimiserFlow, value: Anchored, paths: Paths, chosen: Indices) -> Samples:
    """Integrate -dλ/dt = (∂F/∂x - ρ)'λ + ∂L/∂x back along the `chosen` trajectories.

    F and L are the closed loop's dynamics and running cost, so λ is the gradient of the cost.
    """
    count = paths.count[chosen]
    order = np.argsort(-count, kind="stable")
    chosen, count = chosen[order], count[order]
    # Longest first, and aligned at their ends: the live ones are always a leading slice.
    x = paths.x[count, chosen]
    cost, p = flow.lqr.value(x), 2 * x @ flow.lqr.matrix
    source = _source(flow, value, x)(p)
    h = flow.steps.length(paths.levels[:, chosen]) * (np.arange(len(paths.x))[:, None] < count)
    dwell = (
        (h + np.vstack([0 * h[:1], h[:-1]]))
        / 2
        * flow.problem.discount_factor(np.cumsum(h, axis=0) - h)
    )
    parts = []
    for back in range(1, count[0] + 1):
        n = np.count_nonzero(count >= back)
        at, rows, p, source = count[:n] - back, chosen[:n], p[:n], source[:n]
        x = paths.x[at, rows]
        discount = flow.problem.discount_factor(h[at, np.arange(n)])
        levels, closed = paths.levels[at, rows], paths.closed[at, rows]
        here = _source(flow, value, x)
        p, source = p * discount[:, None], source * discount[:, None]
        p = flow.step_each(levels, closed, p, source, here, transposed=True)[0]
        source, cost = here(p), paths.spent[at, rows] + discount * cost[:n]
        weight = dwell[at, np.arange(n)] / paths.cost[rows]
        parts.append(Samples(x, cost, p, weight, rows % 4 == 0))
    samples = Samples.join(parts)
    return samples[np.isfinite(samples.gradient).all(axis=1) & (samples.cost > 0)]


def _source(flow: OptimiserFlow, value: Anchored, x: Array) -> Callable[[Array], Array]:
    """λ -> the right side of the adjoint equation at x, less A'λ."""
    problem, derivatives = flow.problem, flow.derivatives
    g, gradient = problem.actuator, value(x)[1]
    w = problem.demand(x, gradient)
    u, slope = problem.penalty.control(w), problem.penalty.slope(w)
    drift = derivatives.drift_pullback(x)
    actuator = derivatives.actuator_pullback(x)
    own, reach = derivatives.cost_gradient(x), 1e-6 * flow.size(x) + 1e-300

    def source(p: Array) -> Array:
        # The Hamiltonian's sensitivity to w, over -2. It vanishes for an optimal policy.
        e = slope * (problem.demand(x, p) - w)
        direct = own + drift(p) + actuator(p, u)
        direction = g.apply(x, e)
        step = (reach / (flow.size(direction) + 1e-300 + reach * 1e-12))[:, None]
        curvature = (value(x + step * direction)[1] - gradient) / step  # V's Hessian times it
        return direct + curvature + actuator(gradient, e)

    return source


# Alternating least squares for a train, from equations in its values and gradients.


_RIDGES = 10.0 ** np.arange(-6, 3)  # the ridges tried, over the mean of the Gram diagonal


class Rows(NamedTuple):
    """The equations  by_value · δT(y) + by_gradient · DδT(y) = target,  one to a row.

    `fold` marks the rows that choose the ridge.
    """

    y: Array
    by_value: Array
    by_gradient: Array
    target: Array
    fold: Array

    @classmethod
    def join(cls, *parts: Rows) -> Rows:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def thin(
    importance: Array, count: int, repeats: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """About `count` rows, each at most `repeats` times, with factors that undo the bias."""
    level = np.sqrt(importance)
    expected = np.minimum(count * level / level.sum(), repeats)
    rows = np.repeat(np.arange(len(level)), (expected + rng.random(len(level))).astype(int))
    return rows, 1 / expected[rows]


def sweep(train: TT, equations: Rows) -> TT:
    """T + δT, fitted core by core. Interfaces come in pairs: a value, and the row's derivative."""
    k = len(train)
    n = train.shape[0]
    rows = len(equations.y)
    miss = equations.target
    phi = basis.polynomials(equations.y.T, n)
    dphi = equations.by_gradient.T[:, :, None] * (phi @ basis.derivative(n))
    cores = train.reverse().orthogonalise().reverse().cores
    rights = [(np.ones((rows, 1)), np.zeros((rows, 1)))]
    for j in range(k - 1, 0, -1):
        rights.append(_advance(*rights[-1], cores[j].transpose(2, 1, 0), phi[j], dphi[j]))
    left, dleft = np.ones((rows, 1)), equations.by_value[:, None]
    for j in range(k):
        resources.check_time()
        right, dright = (side.astype(np.float32) for side in rights.pop())
        front = np.stack(
            [_outer(dleft, phi[j]) + _outer(left, dphi[j]), _outer(left, phi[j])], axis=2
        )
        scale = np.abs(front).max() or 1.0
        design = ((front / scale).astype(np.float32) @ np.stack([right, dright], axis=1)).reshape(
            rows, -1
        )
        r, n, s = cores[j].shape
        rough = np.broadcast_to((1 + np.arange(n)[:, None] ** 2), (r, n, s)).ravel()
        step = _regress(design, (miss / scale).astype(np.float32), equations.fold, rough)
        miss = miss - scale * (design @ step.astype(np.float32))
        cores[j] = cores[j] + step.reshape(r, n, s)
        if j < k - 1:
            u = orthonormal(cores[j].reshape(r * n, s))
            cores[j + 1] = np.tensordot(u.T @ cores[j].reshape(r * n, s), cores[j + 1], 1)
            cores[j] = u.reshape(r, n, -1)
            left, dleft = _advance(left, dleft, cores[j], phi[j], dphi[j])
    return TT(cores)


def _regress(design: Array, miss: Array, fold: Array, rough: Array) -> Array:
    """Least squares, with the ridge that best predicts the trajectories in `fold` from the rest.

    The step stays short where the data say little, and more so where `rough` is large.
    """
    parts = [(design[rows], miss[rows]) for rows in (~fold, fold)]
    root = rough**-0.5
    grams = [(m.T @ m) * np.outer(root, root) for m, _ in parts]
    pulls = [(m.T @ y) * root for m, y in parts]
    gram = grams[0] + grams[1]
    ridges = _RIDGES * (np.diag(gram) @ rough / len(gram) or 1)
    noise = np.diag(3e-6 * np.diag(gram))  # of single precision
    spectrum, vectors = np.linalg.eigh(grams[0] + noise)
    steps = vectors @ ((pulls[0] @ vectors)[:, None] / (np.abs(spectrum[:, None]) + ridges))
    loss = np.vecdot(steps.T, steps.T @ grams[1] - 2 * pulls[1])
    ridge = ridges[loss.argmin()]
    return root * sla.lu_solve(sla.lu_factor(gram + noise + ridge * np.eye(len(gram))), sum(pulls))


def _outer(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)


def _advance(
    side: Array, dside: Array, core: Array, phi: Array, dphi: Array
) -> tuple[Array, Array]:
    flat = core.reshape(-1, core.shape[2])
    return _outer(side, phi) @ flat, (_outer(dside, phi) + _outer(side, dphi)) @ flat
