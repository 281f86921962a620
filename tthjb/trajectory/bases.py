"""LQR with a gain that saturates or steepens: a law that costs little to find."""

import numpy as np

from ..check.comparison import scores
from ..law.anchored import Anchored
from ..open_loop.flow import OptimiserFlow
from ..simulation import batch
from ..simulation.batch import Paths
from ..tensor.linalg import Array, Indices
from ..tensor.train import TT

_MISFIT = 0.3  # the weight of a base's error in V, where that of its cost is 1
# The power p, and q₀ as a share of a typical initial state's q.
_PROFILES = [
    (1, 1),
    *((0, share) for share in (1, 0.3, 0.1, 0.03, 0.01)),
    (0.5, 0.1),
    (1.5, 1),
    (2, 0.1),
]


def bare(flow: OptimiserFlow, power: float, knee: float) -> Anchored:
    """A base without a correction. It is LQR's V for power 1, and less or more for others."""
    zero, d = TT([np.zeros((1, 2, 1))]), flow.problem.dim
    return Anchored(
        flow.lqr.matrix, np.array([power, knee, knee]), np.zeros((1, d)), np.ones(1), zero
    )


def _try_bases(flow: OptimiserFlow, initial_states: Array) -> tuple[list[Anchored], Paths]:
    """Bases that saturate or steepen from various sizes of q on, each run from every state."""
    power, knee = np.array(_PROFILES).T
    knee = knee * (np.median(flow.lqr.value(initial_states)) or 1.0)

    def unconstrained(x: Array, rows: Indices) -> Array:
        which, half = rows // len(initial_states), x @ flow.lqr.matrix
        slope = (1 + np.abs(np.vecdot(half, x)) / knee[which]) ** (power[which] - 1)
        return flow.problem.unconstrained(x, 2 * slope[:, None] * half)

    paths = batch.run_batch(flow, unconstrained, np.tile(initial_states, (len(power), 1)))
    return [bare(flow, *pair) for pair in zip(power, knee, strict=True)], paths


def best_base(flow: OptimiserFlow, initial_states: Array) -> Anchored:
    """A base that steers well and whose V is near the true cost.

    Under a bound a huge V steers well too, but as a bang-bang law that no fit can refine.
    """
    bases, paths = _try_bases(flow, initial_states)
    costs = paths.cost.reshape(len(bases), -1)
    stabilised = np.isfinite(costs.min(axis=0)) & (costs.min(axis=0) > 0)
    claims = np.array([base(initial_states)[0] for base in bases])[:, stabilised] + 1e-300
    errors = np.abs(np.log(claims / costs.min(axis=0)[stabilised]))
    misfit = errors.sum(axis=1) / len(initial_states)
    return bases[int((scores(costs) + _MISFIT * misfit).argmin())]
