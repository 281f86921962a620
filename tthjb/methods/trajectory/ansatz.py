"""Choosing the base, the coordinates and the scales of `Anchored` from the problem."""

from dataclasses import replace

import numpy as np

from ...law.anchored import Anchored
from ...rollout.flow import Flow, Paths
from ...tensor.linalg import Array, Indices, svd
from ...tensor.train import TT
from .adjoint import Samples

_MAX_COORDINATES = 10
_NEGLIGIBLE = 5e-3  # a direction's importance, relative to the first's
_MISFIT = 0.3  # the weight of an error in V, beside an excess of cost
_ONSET = 0.15  # the share of the visits that lie nearer the origin than q₁
# The power p, and q₀ as a share of a typical start's q.
_PROFILES = [(1.0, 1.0), *((0.0, share) for share in (1, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001))]
_PROFILES += [(0.5, 1), (0.5, 0.1), (0.5, 0.01), (1.5, 1), (2, 1), (1.5, 0.1), (2, 0.1), (2, 0.01)]


def bare(flow: Flow, power: float, knee: float) -> Anchored:
    """A base without a correction. It is LQR's V for power 1, and less or more for others."""
    zero, d = TT([np.zeros((1, 2, 1))]), flow.problem.dim
    return Anchored(flow.matrix, np.array([power, knee, knee]), np.zeros((1, d)), np.ones(1), zero)


def _try_bases(flow: Flow, starts: Array) -> tuple[list[Anchored], Paths]:
    """Bases that saturate or steepen from various sizes of q on, each run from every start."""
    power, knee = np.array(_PROFILES).T
    knee = knee * (np.median(flow.riccati_value(starts)) or 1.0)

    def demand(x: Array, rows: Indices) -> Array:
        which, half = rows // len(starts), x @ flow.matrix
        slope = (1 + np.abs(np.vecdot(half, x)) / knee[which]) ** (power[which] - 1)
        return flow.problem.demand(x, 2 * slope[:, None] * half)

    paths = flow.run(demand, np.tile(starts, (len(power), 1)))
    return [bare(flow, *pair) for pair in zip(power, knee, strict=True)], paths


def best_base(flow: Flow, starts: Array) -> tuple[Anchored, int]:
    """A base that steers well and whose V is near the true cost, and how many starts it loses.

    Under a bound a huge V steers well too, but as a bang-bang law that no fit can refine.
    """
    bases, paths = _try_bases(flow, starts)
    costs = paths.cost.reshape(len(bases), -1)
    saved = np.isfinite(costs.min(axis=0)) & (costs.min(axis=0) > 0)
    claims = np.array([base(starts)[0] for base in bases])[:, saved] + 1e-300
    misfit = np.abs(np.log(claims / costs.min(axis=0)[saved])).sum(axis=1) / len(starts)
    best = int((scores(costs) + _MISFIT * misfit).argmin())
    return bases[best], int(np.isinf(costs[best]).sum())


def scores(costs: Array) -> Array:
    """For each row of costs (policy, start), their mean logarithm: lower is better.

    A lost start counts as 20 times the worst that it cost under the other policies.
    """
    lost = ~np.isfinite(costs)
    logs = np.log(np.where(lost, 0, costs) + 1e-300)
    return np.where(lost, logs.max(axis=0) + 3, logs).mean(axis=1)


def choose(
    flow: Flow,
    base: Anchored,
    samples: Samples,
    coordinates: int | Array | None,
    scales: Array | None,
) -> Anchored:
    """`base` with coordinates and scales that suit the states it visits."""
    mass = samples.weight * samples.cost
    mass /= mass.sum()
    c = (
        coordinates
        if isinstance(coordinates, np.ndarray)
        else _balanced(flow, samples, coordinates)
    )
    if scales is None:
        scales = np.array([_quantile(np.abs(z), mass, 0.7) for z in c @ samples.x.T]) + 1e-12
    power, knee, _ = base.profile
    onset = _quantile(flow.riccati_value(samples.x), mass, _ONSET)
    knee = onset if power == 1 else knee
    zero = TT([np.zeros((1, 2, 1))] * len(c))
    return replace(
        base, profile=np.array([power, knee, onset]), coordinates=c, scales=scales, train=zero
    )


def _balanced(flow: Flow, samples: Samples, k: int | None) -> Array:
    """The directions in which the state moves most and the cost is most sensitive.

    They are rotated to the axes of the Riccati form, so that its valley lies along them.
    """
    d, root = flow.problem.dim, np.sqrt(samples.weight)[:, None]
    x, p = root * samples.x, root * samples.gradient
    size = np.abs(np.vecdot(samples.x, samples.gradient)) / samples.cost
    p /= np.maximum(1, size / np.quantile(size, 0.9))[:, None]  # a few gradients are huge
    reach, sense = _root(x), _root(p)
    left, values, right = svd(sense.T @ reach)
    if k is None:
        needed = np.count_nonzero(values > _NEGLIGIBLE * values[0])
        k = d if d <= 4 else int(np.clip(needed, 4, _MAX_COORDINATES))
    lift, project = reach @ right[:k].T, (sense @ left[:, :k] / values[:k]).T
    axes = np.linalg.eigh(lift.T @ flow.matrix @ lift)[1][:, ::-1]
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
