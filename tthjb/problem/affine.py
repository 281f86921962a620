"""Dynamics given as f(x, u), or as a python-control system, split into drift and actuator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arguments import callbacks, checks, limits, matrices, pricing
from ..standard import differences
from ..standard.actuator import Actuator
from ..tensor.linalg import Array
from . import systems

_AFFINE = 1e-9  # the misfit that counts as rounding, relative to the terms of f
_NOISE_BAR = 30  # likewise, in standard deviations of f's own rounding error
_TRIAL_INPUTS = (0.1, -0.1, 1.0, -1.0, 30.0, -30.0)  # times the usual input, within the bounds


def split(
    f: Any, dim: int, inputs: int, state_cost: Any, options: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of `Problem` for dx/dt = f(x, u), which must be affine in u."""
    d, m = checks.integer("dim", dim, 1, limits.DIMENSION), checks.integer("inputs", inputs, 1)
    if not callable(f):
        raise ValueError(f"f must be a function of states and inputs, not {type(f)}")
    centre = matrices.target(options.get("equilibrium"), d)
    domain = checks.positives("domain", options.get("domain", 3.0), d, "variable")
    x = centre + domain * callbacks.box_sample(d)[::4]
    cost = systems.state_cost(state_cost, d, centre)
    cost["state_cost"] = callbacks.read_cost(cost["state_cost"], callbacks.probes(centre, domain))

    # f is called only at inputs within the bounds, and of the size that the cost makes usual.
    lower, upper = pricing.bounds(options.get("u_min"), options.get("u_max"), m)
    usual = np.abs(callbacks.finite("state_cost", cost["state_cost"](x), x)).mean() or 1.0
    span = np.sqrt(usual / np.diag(pricing.weights(options.get("gamma", 0.1), m)))
    span = np.minimum(span, (upper - lower) / 4)
    trim = options.get("trim")
    middle = np.zeros(m) if trim is None else checks.numbers("trim", trim, m, "input")
    middle = np.clip(middle, lower + span, upper - span)
    pairs = callbacks.probes(np.append(centre, middle), np.append(domain, span), avoid=(d, m))
    joined = callbacks.read_drift(lambda y: f(y[..., :d], y[..., d:]), pairs, "f(x, u)", d)

    def rate(x: Array, u: Array) -> Array:
        return joined(np.hstack([x, np.broadcast_to(u, (len(x), m))]))

    def actuator(x: Array) -> Array:
        moves = [differences.along(partial(rate, x), middle, step) for step in np.diag(span)]
        return np.stack(moves, axis=2) / span

    noise = _NOISE_BAR * differences.noise(lambda z: rate(centre + domain * z, middle), d)

    def misfit(g: Callable[[Array], Array], x: Array) -> Array | None:
        """An input at which f(x, middle) + g(x)(u - middle) is not f(x, u), if there is one."""
        rng, base, slopes = np.random.default_rng(0), rate(x, middle), g(x)
        for size in _TRIAL_INPUTS:
            u = np.clip(middle + size * span * rng.uniform(0.5, 2, m), lower, upper)
            terms = np.abs(base) + np.abs(slopes) @ (np.abs(u) + np.abs(middle) + span)
            allowed = _AFFINE * (terms + np.median(terms, axis=0)) + noise * (1 + abs(size)) * 30
            if (np.abs(rate(x, u) - base - slopes @ (u - middle)) > allowed).any():
                return u
        return None

    callbacks.finite("f(x, u)", actuator(x), x)
    if (u := misfit(actuator, x)) is not None:
        raise ValueError(
            f"the dynamics are not affine in the input (at u = {checks.show(u)}). For a "
            "saturating input, remove the saturation and pass u_max. Otherwise make u a state, "
            "and its rate of change the input"
        )
    g = _simplest(actuator, centre, domain, lambda g, x: misfit(g, x) is None, x)

    def drift(x: Array) -> Array:
        return rate(x, middle) - (g(x) if callable(g) else g) @ middle

    return {"dim": d, "drift": drift, "actuator": g, **cost}


def _simplest(
    g: callbacks.Batched, centre: Array, domain: Array, fits: Callable[..., bool], x: Array
) -> Any:
    """A constant or affine g if one `fits`, in the box and around it. Differences blur both."""
    affine = Actuator.through_axes(lambda z: g(centre + domain * z), len(centre))
    for form in (Actuator(affine.offset), affine):

        def candidate(x: Array, form: Actuator = form) -> Array:
            return form((x - centre) / domain)

        try:
            with np.errstate(all="ignore"):
                if all(fits(candidate, centre + reach * (x - centre)) for reach in (1, 5, 30)):
                    return form.offset if form.constant else candidate
        except (ArithmeticError, ValueError):  # not defined so far out
            break
    return g


def from_control(system: Any, state_cost: Any, options: dict[str, Any]) -> dict[str, Any]:
    if not hasattr(system, "dynamics") or not getattr(system, "nstates", 0) or not system.ninputs:
        raise ValueError(
            "system must be a python-control state-space or nonlinear system that declares "
            "its states and inputs (convert a transfer function with control.ss)"
        )
    if system.isdtime(strict=True):
        raise ValueError("system is in discrete time, and the HJB equation needs continuous time")
    d, m = system.nstates, system.ninputs
    centre = matrices.target(options.get("equilibrium"), d)
    if hasattr(system, "A"):
        plant = systems.from_matrices(system.A, None, system.B, None, centre)
        return plant | {"cost_gradient": None} | systems.state_cost(state_cost, d, centre)

    def rate(x: Array, u: Array, t: float = 0.0) -> Array:
        rows = [system.dynamics(t, *pair) for pair in zip(x, u, strict=True)]
        return np.array(rows, dtype=float).reshape(x.shape)

    domain = checks.positives("domain", options.get("domain", 3.0), d, "variable")
    x = callbacks.probes(centre, domain)
    u = np.random.default_rng(0).uniform(0.5, 2, (len(x), m))
    if not all(np.array_equal(rate(x, u), rate(x, u, t), equal_nan=True) for t in (0.1, 1, 30)):
        raise ValueError("system depends on time, and the HJB equation here is stationary")
    return split(rate, d, m, state_cost, options)
