"""Choosing the coordinates and the scales of `Anchored` from the states that runs visit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..law.anchored import Anchored
from ..tensor.linalg import Array, svd
from ..tensor.train import TT
from .evaluation import Samples
from .thresholds import FitThresholds


def choose_coordinates(
    base: Anchored,
    samples: Samples,
    coordinates: int | Array | None,
    scales: Array | None,
    thresholds: FitThresholds,
) -> Anchored:
    """`base` with coordinates and scales that suit the states it visits."""
    mass = samples.weight * samples.cost
    mass /= mass.sum()
    c = (
        coordinates
        if isinstance(coordinates, np.ndarray)
        else _balanced(base.matrix, samples, coordinates, thresholds)
    )
    if scales is None:
        scales = np.array(
            [_quantile(np.abs(z), mass, thresholds.resolved) for z in c @ samples.x.T]
        )
        scales = thresholds.wider * scales + 1e-12
    power, knee, _ = base.profile
    onset = _quantile(np.vecdot(samples.x @ base.matrix, samples.x), mass, thresholds.onset)
    knee = onset if power == 1 else knee
    zero = TT([np.zeros((1, 2, 1))] * len(c))
    return replace(
        base, profile=np.array([power, knee, onset]), coordinates=c, scales=scales, train=zero
    )


def _balanced(matrix: Array, samples: Samples, k: int | None, thresholds: FitThresholds) -> Array:
    """The directions in which the state moves most and the cost is most sensitive.

    They are rotated to the axes of the Riccati form, so that its valley lies along them.
    """
    d, root = len(matrix), np.sqrt(samples.weight)[:, None]
    x, p = root * samples.x, root * samples.gradient
    size = np.abs(np.vecdot(samples.x, samples.gradient)) / samples.cost
    p /= np.maximum(1, size / np.quantile(size, 0.9))[:, None]  # a few gradients are huge
    reach, sense = _root(x), _root(p)
    left, values, right = svd(sense.T @ reach)
    if k is None:
        needed = np.count_nonzero(values > thresholds.negligible * values[0])
        k = d if d <= 4 else int(np.clip(needed, 4, thresholds.most_coordinates))
    lift, project = reach @ right[:k].T, (sense @ left[:, :k] / values[:k]).T
    axes = np.linalg.eigh(lift.T @ matrix @ lift)[1][:, ::-1]
    return axes.T @ project


def _root(rows: Array) -> Array:
    """A definite L with L L' nearly rows' rows."""
    gram = rows.T @ rows
    return np.linalg.cholesky(gram + 1e-8 * (np.trace(gram) or 1) * np.eye(len(gram)))


def _quantile(values: Array, mass: Array, level: float) -> float:
    return float(np.quantile(values, level, weights=mass, method="inverted_cdf"))


def enlarge(value: Anchored, n: int, rank: int, rng: np.random.Generator) -> Anchored:
    """The same function, in a train of degree n - 1 with room up to `rank`."""
    k, train = len(value.train), value.train
    train = train.map_modes([np.eye(n, train.shape[0])] * k)
    extra = rank - max(train.ranks) + (train.dot(train) == 0)
    if extra > 0 and k > 1:
        # New directions are of low total degree, and have no weight until they are fitted.
        cores = (
            TT.random(train.shape, extra, rng).map_modes([np.diag(0.3 ** np.arange(n))] * k).cores
        )
        for core in cores:
            core[:, 0] = np.eye(*core.shape[::2])
        train = TT(cores) * 0.0 if train.dot(train) == 0 else train + TT(cores) * 0.0
    return replace(value, train=train)
