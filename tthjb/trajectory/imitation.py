"""Fitting a neural-network policy to states and controls from optimal trajectories."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as sla

from ..open_loop.flow import (
    LEFT_OVER,
    OptimiserFlow,
    Trajectories,
    near_target,
    state_costs,
    weights,
)
from ..open_loop.grid import half_steps
from ..open_loop.ilqr import Linearisation, backward
from ..paper.penalty import Penalty
from ..tensor.linalg import Array, Indices
from .network import Branches, Features, random_network, softmax, train

# Training data for a neural-network policy: states on optimal paths, with the control to apply
# there.


_NUDGE = 0.06  # a perturbation of the state, as a share of the distance between two others
_LINEAR = 0.4  # the change of the control, over its natural size, up to which the gains are trusted
# An error at a state is measured against J^a V^(1 - a), with this a. J is the cost of the whole
# trajectory and V the cost from that state, so the end of a trajectory matters too.
_FLATTER = 0.6


@dataclass(frozen=True)
class Demonstrations:
    """To first order, a wrong control w costs Σ weight · |w - this w|² / size² of the total.

    Attributes:
        w: the unconstrained control.
        size: its natural size, which is about the root of the running cost.
    """

    x: Array
    w: Array
    size: Array
    weight: Array

    @classmethod
    def join(cls, parts: list[Demonstrations]) -> Demonstrations:
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def newest(self, entries: int) -> Demonstrations:
        return Demonstrations(
            *(part[-entries // self.x.shape[1] :] for part in vars(self).values())
        )

    @classmethod
    @np.errstate(all="ignore")
    def along(
        cls, model: Linearisation, batch: Trajectories, emphasis: Array, rng: np.random.Generator
    ) -> Demonstrations:
        """The middle of each step, and a state beside it whose control follows from the gains."""
        flow, penalty = model.flow, model.flow.problem.penalty
        _, gains, wanted = backward(model, batch)
        u = penalty.control(batch.w)
        x = flow.problem.wrap(half_steps(flow, batch.levels, batch.x[:-1], u))
        # Where a bound holds the control, the costate says how much more it would like to be.
        w = np.where(penalty.slope(batch.w) > 0, batch.w, wanted)
        w = np.where(penalty.control(w) == u, w, batch.w)
        h = weights(flow, batch.levels)[1][:, None]
        running = state_costs(flow, x) + penalty.cost(u).sum(axis=2)
        to_go = np.cumsum((h * running)[::-1], axis=0)[::-1]
        discount = h / flow.steps.length(batch.levels)[:, None]
        rate = np.minimum(running[0] / to_go[0], 1 / flow.time_constant)
        size = np.sqrt(running + rate * to_go / discount)
        weight = emphasis * h * size**2 / (to_go[0] ** _FLATTER * to_go ** (1 - _FLATTER))
        kept = np.isfinite(weight + w.sum(axis=2)) & np.isfinite(gains).all(axis=(2, 3))
        kept[2:] &= ~near_target(flow, batch)[:-3]
        x, w, gains, size, weight = (a[kept] for a in (x, w, gains, size, weight))

        # Two states of about the same size differ in the directions that matter at that size.
        order = np.argsort(flow.size(x))
        other = np.empty(len(x), dtype=np.intp)
        other[order] = order[
            np.clip(np.arange(len(x)) + rng.integers(-99, 99, len(x)), 0, len(x) - 1)
        ]
        nudge = _NUDGE * rng.standard_normal((len(x), 1)) * flow.problem.wrap(x - x[other])
        change = (gains @ model.reduce(nudge)[..., None])[..., 0]
        share = np.minimum(1, _LINEAR * size / (flow.size(change) + 1e-300))[:, None]
        beside = cls(x + share * nudge, w + share * change, size, weight / 2)
        return cls.join([cls(x, w, size, weight / 2), beside])


_BRANCHES = 3  # the number of controls that the network chooses between
_HIDDEN = [64, 64, 64]  # the widths of its hidden layers
_COORDINATES = 12, 24  # the fewest and the most principal components that a network sees
# Between those, it sees the components down to this share of the first. Fainter ones mostly show a
# fast mode's answer to the last control, which a network would learn to copy.
_LEAST_COMPONENT = 0.03
_LQR_ERROR = 0.1  # q₁ lies where LQR's error begins to exceed this fraction of the control's size
_SAME_BRANCH = 0.03  # τ in `imitate`: the squared relative distance at which two controls differ
# The loss asks for w up to this multiple of the bound, so that a saturated control has a margin.
_MARGIN = {"clip": 1.3, "tanh": 3.5}


def choose_features(flow: OptimiserFlow, x: Array, onset: float) -> Features:
    """Features that are of order one, and uncorrelated, on the states x."""
    units, d = flow.problem.units, flow.problem.dim
    radians = np.zeros(d)
    radians[units.angles] = units.scale[units.angles]
    matrix = sla.block_diag(flow.lqr.matrix, np.diag(np.diag(flow.lqr.matrix)[units.angles]))
    blank = Features(radians, matrix, matrix, matrix, np.array([onset]))
    xi, q = blank.embed(x)
    gain = np.pad(flow.lqr.gain.T, ((0, 0), (0, len(units.angles))))

    def axes(points: Array) -> Array:
        variances, vectors = np.linalg.eigh(points.T @ points / len(points))
        faint = _LEAST_COMPONENT**2 * variances[-1]
        count = np.clip(np.count_nonzero(variances > faint), *_COORDINATES)
        rows = (vectors / np.sqrt(variances + faint)).T[::-1][:count]
        spread = np.sqrt(np.mean((points @ gain.T) ** 2, axis=0))
        return np.vstack([rows, gain[spread > 0] / spread[spread > 0, None]])

    return replace(blank, far=axes(xi), near=axes(xi / np.sqrt(q + onset)[:, None]))


def untrained_law(flow: OptimiserFlow, data: Demonstrations, rng: np.random.Generator) -> Branches:
    rows = rng.choice(len(data.x), 5000, p=data.weight / data.weight.sum())
    x, size, q = data.x[rows], data.size[rows], flow.lqr.value(data.x[rows])
    control = flow.problem.penalty.control
    wrong = flow.size(control(x @ flow.lqr.gain) - control(data.w[rows])) > _LQR_ERROR * size
    usual = float(np.quantile(q, 0.7))
    onset = float(np.quantile(q[wrong], 0.02)) / 3 if wrong.any() else usual
    seen = choose_features(flow, x, float(np.clip(onset, LEFT_OVER * usual, 0.03 * usual)))
    widths = [seen.count, *_HIDDEN, _BRANCHES * (1 + flow.problem.inputs)]
    widest = (flow.problem.penalty.upper - flow.problem.penalty.lower).max()
    profile = np.array([min(np.quantile(size, 0.7), 2 * widest), usual])
    return Branches(seen, random_network(widths, rng), flow.lqr.gain, profile)


def imitate(
    law: Branches,
    penalty: Penalty,
    data: Demonstrations,
    steps: int,
    rate: float,
    rng: np.random.Generator,
) -> Branches:
    """Minimise  -τ Σ weight · log Σ_k π_k exp(-|w_k - w|² / (τ size²))  over the demonstrations.

    Where all controls nearby agree, this is least squares. Where they follow two different ways,
    each branch takes one, and the scores learn which is the more frequent. Controls are first cut
    a little past their bounds, so a saturated one only asks that w_k lie beyond. No size exceeds
    its input's range, since a weak input that pushes the wrong way wastes the whole running cost.
    """
    limit = replace(penalty.widened(_MARGIN[penalty.constraint]), constraint="clip")
    inputs, linear, factor = law.parts(data.x)
    # Demonstrations run along the last axis, where NumPy is quickest.
    sizes = np.minimum(data.size, (penalty.upper - penalty.lower)[:, None])
    table = np.vstack([linear.T, limit.control(data.w).T, sizes, factor.T]).astype(np.float32)
    k, m = law.count, linear.shape[1]
    lower, upper = (end[:, None].astype(np.float32) for end in (limit.lower, limit.upper))

    def slope(outputs: Array, rows: Indices) -> Array:
        batch = table.take(rows, axis=1)
        outputs = np.ascontiguousarray(outputs.T)
        linear, wanted, size = batch[:-1].reshape(3, m, -1)
        factor = batch[-1]
        scores = outputs[:k]
        demands = linear + factor * outputs[k:].reshape(k, m, -1)
        miss = (np.minimum(np.maximum(demands, lower), upper) - wanted) / size
        prior = softmax(scores)
        posterior = softmax(scores - (miss**2).sum(axis=1) / _SAME_BRANCH)
        by_demands = 2 * posterior[:, None] * miss.clip(-1, 1) * np.minimum(factor / size, 3)
        return np.vstack([_SAME_BRANCH * (prior - posterior), by_demands.reshape(k * m, -1)]).T

    network = train(law.network, inputs, data.weight, slope, steps, rate, rng)
    return replace(law, network=network)
