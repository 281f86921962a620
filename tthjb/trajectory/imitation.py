"""Fitting a neural-network policy to states and controls from optimal trajectories."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as sla

from ..law.network import Branches, Features, softmax
from ..open_loop.flow import LEFT_OVER, OptimiserFlow
from ..paper.penalty import Penalty
from ..tensor.linalg import Array, Indices
from .demonstrations import Demonstrations
from .soap import random_network, train

_BRANCHES = 3  # the number of controls that the network chooses between
_HIDDEN = [64, 64, 64]  # the widths of its hidden layers
_COORDINATES = 12, 24  # the fewest and the most principal components that a network sees
# Between those, it sees the components down to this share of the first. Fainter ones mostly show a
# fast mode's answer to the last control, which a network would learn to copy.
_LEAST_COMPONENT = 0.03
# A component is scaled as if its size were at least this share of the first one's. If faint ones
# were as large as the others, a network would fit them, and be wrong from states of another shape.
_LEAST_SCALE = 0.5
_LQR_ERROR = 0.1  # q₁ lies where LQR's error begins to exceed this fraction of the control's size
_SAME_BRANCH = 0.03  # τ in `imitate`: the squared relative distance at which two controls differ
# The loss asks for w up to this multiple of the bound, so that a saturated control has a margin.
_MARGIN = {"clip": 1.3, "tanh": 3.5}


def choose_features(flow: OptimiserFlow, x: Array, onset: float) -> Features:
    """Features that are uncorrelated, and at most of order one, on the states x."""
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
        rows = (vectors / np.sqrt(variances + _LEAST_SCALE**2 * variances[-1])).T[::-1][:count]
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
        controls = linear + factor * outputs[k:].reshape(k, m, -1)
        miss = (np.minimum(np.maximum(controls, lower), upper) - wanted) / size
        prior = softmax(scores)
        posterior = softmax(scores - (miss**2).sum(axis=1) / _SAME_BRANCH)
        by_controls = 2 * posterior[:, None] * miss.clip(-1, 1) * np.minimum(factor / size, 3)
        return np.vstack([_SAME_BRANCH * (prior - posterior), by_controls.reshape(k * m, -1)]).T

    network = train(law.network, inputs, data.weight, slope, steps, rate, rng)
    return replace(law, network=network)
