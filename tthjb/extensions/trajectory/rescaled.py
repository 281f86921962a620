"""LQR with a gain that saturates or steepens: a law that costs little to find."""

import numpy as np

from ...simulation import batch
from ...simulation.batch import Paths
from ...tensor.linalg import Array, Indices
from ...tensor.train import TT
from ..open_loop.flow import SearchFlow
from .anchored import Anchored

_MISFIT = 0.3  # the weight of an error in V, beside an excess of cost
# The power p, and q₀ as a share of a typical start's q.
_PROFILES = [
    (1, 1),
    *((0, share) for share in (1, 0.3, 0.1, 0.03, 0.01)),
    (0.5, 0.1),
    (1.5, 1),
    (2, 0.1),
]
_LOST = 3  # added to the logarithm of a cost, which makes it 20 times as large


def bare(flow: SearchFlow, power: float, knee: float) -> Anchored:
    """A base without a correction. It is LQR's V for power 1, and less or more for others."""
    zero, d = TT([np.zeros((1, 2, 1))]), flow.problem.dim
    return Anchored(
        flow.lqr.matrix, np.array([power, knee, knee]), np.zeros((1, d)), np.ones(1), zero
    )


def _try_bases(flow: SearchFlow, starts: Array) -> tuple[list[Anchored], Paths]:
    """Bases that saturate or steepen from various sizes of q on, each run from every start."""
    power, knee = np.array(_PROFILES).T
    knee = knee * (np.median(flow.lqr.value(starts)) or 1.0)

    def demand(x: Array, rows: Indices) -> Array:
        which, half = rows // len(starts), x @ flow.lqr.matrix
        slope = (1 + np.abs(np.vecdot(half, x)) / knee[which]) ** (power[which] - 1)
        return flow.problem.demand(x, 2 * slope[:, None] * half)

    paths = batch.run(flow, demand, np.tile(starts, (len(power), 1)))
    return [bare(flow, *pair) for pair in zip(power, knee, strict=True)], paths


def best_base(flow: SearchFlow, starts: Array) -> Anchored:
    """A base that steers well and whose V is near the true cost.

    Under a bound a huge V steers well too, but as a bang-bang law that no fit can refine.
    """
    bases, paths = _try_bases(flow, starts)
    costs = paths.cost.reshape(len(bases), -1)
    saved = np.isfinite(costs.min(axis=0)) & (costs.min(axis=0) > 0)
    claims = np.array([base(starts)[0] for base in bases])[:, saved] + 1e-300
    misfit = np.abs(np.log(claims / costs.min(axis=0)[saved])).sum(axis=1) / len(starts)
    return bases[int((scores(costs) + _MISFIT * misfit).argmin())]


def gain(before: Array, after: Array) -> float:
    """The fall of the score from one policy's costs to another's."""
    return float(np.subtract(*scores(np.array([before, after]))))


def scores(costs: Array) -> Array:
    """For each row of costs (policy, start), their mean logarithm: lower is better.

    A lost start counts as 20 times the worst that it cost under the other policies.
    """
    lost = ~np.isfinite(costs)
    logs = np.log(np.where(lost, 0, costs) + 1e-300)
    return np.where(lost, logs.max(axis=0) + _LOST, logs).mean(axis=1)
