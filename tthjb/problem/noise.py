"""The argument `noise`, which is σ in Itô's dx = (f(x) + g(x) u) dt + σ dW."""

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import callbacks, checks
from ..paper.equation import Batched
from ..standard.units import Units
from ..tensor.linalg import Array
from .box import Box

NOISE_SOURCES = 2**16  # the most columns of a noise matrix


Noise = Array | Batched  # a matrix (d, k), or the size of each state's own noise


def read_noise(given: ArrayLike | Batched, box: Box) -> Noise:
    if not box.region.is_whole:
        raise ValueError(
            "a problem with noise takes no state constraints, as no method can enforce them "
            "there. Add a penalty for violating them to state_cost"
        )
    d = len(box.domain)
    if callable(given):
        wanted = "(N, d), the size of each state's own noise. Only a constant noise can be a matrix"
        # A result (N, d, 1) would mean one source that all states share.
        sizes = callbacks.batched(
            "noise", given, box.probes, lambda s: s in ((d,), (1, d)) or (d, s) == (1, ()), wanted
        )

        def function(x: Array) -> Array:
            return sizes(x).reshape(len(x), d)

        box.finite("noise", function)
        callbacks.require_periodic("noise", function, box.probes.states, box.angles)
        return function
    sigma = checks.array("noise", given)
    if sigma.ndim == 2 and len(sigma) == d and sigma.size:
        checks.integer("the number of noise sources", sigma.shape[1], 1, NOISE_SOURCES)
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


def squared_speed(noise: Noise, box: Box) -> float:
    """Noise alone moves a state by a half-width in the time 1 / (variance / half-width²)."""
    variances = noise(box.states) ** 2 if callable(noise) else np.vecdot(noise, noise)
    return float(np.mean(variances / box.domain**2)) ** 2


def standard_noise(noise: Noise, units: Units) -> Noise:
    factors = np.sqrt(units.time) / units.scale
    if callable(noise):
        return lambda z: noise(units.user_state(z)) * factors
    return noise * factors[:, None]


def described(noise: Noise) -> str:
    if callable(noise):
        return "one for each state, depending on x"
    sizes = checks.show(np.linalg.norm(noise, axis=1))
    return f"{noise.shape[1]} sources, of size {sizes} in each state"
