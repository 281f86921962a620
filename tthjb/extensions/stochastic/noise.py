"""The noise σ of dx = (f + g u) dt + σ dW, checked and put in standard units."""

from typing import Any

import numpy as np

from ...arguments import callbacks, checks, limits
from ...paper.equation import Batched
from ...problem.box import Box
from ...standard.units import Units
from ...tensor.linalg import Array

Noise = Array | Batched | None  # a matrix (d, k), or the size of each state's own noise


def read(given: Any, box: Box) -> Noise:
    d = len(box.domain)
    if given is None:
        return None
    if callable(given):
        wanted = "(N, d), the size of each state's own noise. Only a constant noise can be a matrix"
        # A result (N, d, 1) would mean one source that all states share.
        sizes = callbacks.batched(
            "noise", given, box.probes, lambda s: s in ((d,), (1, d)) or (d, s) == (1, ()), wanted
        )

        def function(x: Array) -> Array:
            return sizes(x).reshape(len(x), d)

        box.finite("noise", function)
        callbacks.require_periodic("noise", function, box.probes, box.angles)
        return function
    sigma = checks.array("noise", given)
    if sigma.ndim == 2 and len(sigma) == d and sigma.size:
        checks.integer("the number of noise sources", sigma.shape[1], 1, limits.NOISE_SOURCES)
        return sigma
    sigma = sigma.squeeze() if sigma.ndim == 2 else sigma
    if sigma.shape not in ((), (d,)):
        raise ValueError(
            f"noise must be a number, one per state ({d}), a matrix ({d}, k) or a function to "
            f"(N, {d}), not an array of shape {sigma.shape}"
        )
    if (sigma < 0).any():
        raise ValueError(f"noise must not be negative, not {checks.show(sigma)}")
    return np.diag(np.full(d, sigma))


def standard(noise: Noise, units: Units) -> Noise:
    factors = np.sqrt(units.time) / units.scale
    if callable(noise):
        return lambda z: noise(units.user_state(z)) * factors
    return None if noise is None else noise * factors[:, None]


def rate(noise: Noise, box: Box) -> float:
    """The inverse of the time in which noise alone moves a typical state by a half-width."""
    if noise is None:
        return 0.0
    variances = noise(box.states) ** 2 if callable(noise) else np.vecdot(noise, noise)
    return float(np.mean(variances / box.domain**2))
