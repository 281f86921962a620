"""The part of V that the control does not see.

A fit to the control leaves V free in the directions across g. For a constant g, a term that
depends on those directions alone makes V the true cost and leaves the control as it is.
"""

from dataclasses import replace

import numpy as np

from ...law.anchored import Anchored, Completed
from ...rollout.flow import Flow
from . import ansatz, fit
from .adjoint import Samples
from .regression import sweep, thin

_SIZE = 7, 5  # n and rank of that term
_ROWS, _SWEEPS = 5000, 5


def complete(
    flow: Flow, value: Anchored, samples: Samples, rng: np.random.Generator
) -> Anchored | Completed:
    g, p = flow.problem.actuator, flow.lqr.matrix
    b, (d, m) = g.offset, g.offset.shape
    across = np.eye(d) - b @ np.linalg.pinv(b.T @ p @ b) @ b.T @ p
    if not g.constant or m >= d or np.linalg.norm(across @ b) > 1e-10 * np.linalg.norm(b):
        return value
    blind = replace(value, matrix=across.T @ p @ across)
    seen = replace(samples, x=samples.x @ across.T, gradient=samples.gradient @ across)
    k = min(len(value.train), d - m)
    rest = ansatz.choose(blind, seen, k, None)
    rest = ansatz.enlarge(replace(rest, coordinates=rest.coordinates @ across), *_SIZE, rng)

    # Minimise Σ weight · cost · ((V - cost) / cost)², on a sample of the states.
    mass = samples.weight * samples.cost
    at, unbias = thin(mass, _ROWS, 1, rng)
    x, cost, fold = samples.x[at], samples.cost[at], samples.fold[at]
    root, missing = np.sqrt(unbias * mass[at]) / cost, cost - value(x)[0]
    for _ in range(_SWEEPS):
        target = root * (missing - rest(x, based=False)[0])
        equations = fit.rows_for_values(rest, x, root, target, fold)
        rest = replace(rest, train=sweep(rest.train, equations))
    return Completed(value, rest)
