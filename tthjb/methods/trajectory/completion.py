"""The part of V that the control does not see.

A fit to the control leaves V free in the directions across g. For a constant g, a term that
depends on those directions alone makes V the true cost and leaves the control as it is.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from ...law.anchored import Anchored, Completed
from ...paper import basis
from ...rollout.flow import Flow
from . import ansatz, fit
from .adjoint import Samples


def complete(
    flow: Flow, value: Anchored, samples: Samples, rng: np.random.Generator
) -> Anchored | Completed:
    g, p = flow.problem.actuator, flow.matrix
    b, (d, m) = g.offset, g.offset.shape
    across = np.eye(d) - b @ np.linalg.pinv(b.T @ p @ b) @ b.T @ p
    if not g.constant or m >= d or np.linalg.norm(across @ b) > 1e-10 * np.linalg.norm(b):
        return value
    blind = copy(flow)
    blind.matrix = across.T @ p @ across
    seen = replace(samples, x=samples.x @ across.T, gradient=samples.gradient @ across)
    k = min(len(value.train), d - m)
    rest = ansatz.choose(blind, replace(value, matrix=blind.matrix), seen, k, None)
    rest = ansatz.enlarge(replace(rest, coordinates=rest.coordinates @ across), 7, 5, rng)

    mass = samples.weight * samples.cost
    rows, share = fit.thin(mass, 5000, 1, rng)
    x, cost, fold = samples.x[rows], samples.cost[rows], samples.fold[rows]
    hold, wanted = np.sqrt(share * mass[rows]) / cost, cost - value(x)[0]
    envelope = rest.radial(np.abs(blind.riccati_value(x)))[2]
    phi = basis.polynomials(rest.squash(x)[0].T, 7)
    for _ in range(5):
        miss = hold * (wanted - rest(x, based=False)[0])
        rest = replace(rest, train=fit.sweep(rest.train, phi, 0 * phi, hold * envelope, miss, fold))
    return Completed(value, rest)
