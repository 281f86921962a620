"""The plant's half of a problem: checked, and then put in standard units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import callbacks, checks, matrices
from ..paper.equation import Batched
from ..standard import differences
from ..standard.actuator import Actuator
from ..standard.problem import NOT_AFFINE, Controlled
from ..standard.units import Units
from ..tensor.linalg import Array
from .box import Box, Part

_FEW = 16  # the number of states for a check that needs only a few


class Dynamics(Part):
    """dx/dt = f(x) + g(x) u.

    `drift` and `actuator` are f and g as they were given, and `actuator_at` is a function. `whole`
    is the user's f(x, u), if f and g were split off that.
    """

    def __init__(
        self,
        box: Box,
        drift: Any,
        actuator: Any,
        drift_jacobian: Batched | None,
        actuator_jacobian: Batched | None,
        whole: Controlled | None,
    ) -> None:
        self.box, self.whole = box, whole
        self.drift = callbacks.read_drift(drift, box.probes)
        self.actuator, self.actuator_at = callbacks.read_actuator(actuator, box.probes)
        for name, function in (("drift", self.drift), ("actuator", self.actuator_at)):
            box.finite(name, function)
            callbacks.require_periodic(name, function, box.states[:_FEW], box.angles)
        self.inputs = self.actuator_at(box.probes.states).shape[2]
        self.drift_jacobian = box.derivative("drift_jacobian", drift_jacobian, self.drift)
        self.actuator_jacobian = box.derivative(
            "actuator_jacobian", actuator_jacobian, self.actuator_at
        )

    def arguments(self) -> dict[str, Any]:
        names = "drift", "actuator", "drift_jacobian", "actuator_jacobian"
        return {name: getattr(self, name) for name in names}

    def _rate(self, x: Array, u: Array) -> Array:
        """Under one input for all states, or one for each."""
        if self.whole:
            return self.whole(x, u)
        if u.ndim > 1:
            return self.drift(x) + np.einsum("pdm,pm->pd", self.actuator_at(x), u)
        return self.drift(x) + self.actuator_at(x) @ u if u.any() else self.drift(x)

    def rate(self, x: Array, u: Array) -> Array:
        """For a probe, which calls the user's functions within the limits only."""
        return self.box.probed(self._rate)(x, u)

    def squared_speed(self, units: Units) -> float:
        """Of a typical state, in half-widths of the box. The `units` have the time 1."""
        x = self.box.states
        with np.errstate(all="ignore"):
            rates = callbacks.finite("drift", self.rate(x, units.trim), x)
            free = np.mean((rates / units.scale) ** 2)
        return float(free + np.mean(units.standard_actuator(self.actuator_at(x[:_FEW])) ** 2))

    def standard(self, units: Units, simplify: bool, rests: bool) -> dict[str, Any]:
        """The fields of `Standard`. g is tested for being constant or affine if `simplify`.

        If the plant `rests` at the equilibrium, the rounding that is left there is taken out.
        """
        at, trim, scale = units.user_state, units.trim, units.scale
        per_time = units.time / scale
        left_over = rests * self.rate(units.equilibrium[None], trim)
        trimmed, continued = trim.any(), self.box.continued
        rate, actuator_at = continued(self._rate), continued(self.actuator_at)

        def drift(z: Array) -> Array:
            return (rate(at(z), trim) - left_over) * per_time

        def g(z: Array) -> Array:
            return units.standard_actuator(actuator_at(at(z)))

        def as_stated(function: Controlled) -> Controlled:
            def standard(z: Array, v: Array) -> Array:
                found = function(at(z), v @ units.mixing.T + trim)
                return (found - left_over) * per_time

            return standard

        def drift_jacobian(z: Array) -> Array:
            assert self.drift_jacobian
            slopes = continued(self.drift_jacobian)(at(z))
            if trimmed and self.actuator_jacobian:
                slopes = slopes + trim @ continued(self.actuator_jacobian)(at(z))
            return slopes * np.outer(per_time, scale)

        def actuator_jacobian(z: Array) -> Array:
            assert self.actuator_jacobian
            slopes = continued(self.actuator_jacobian)(at(z))
            slopes = slopes.transpose(0, 3, 1, 2)  # (state, by, of, input)
            return units.standard_actuator(slopes).transpose(0, 2, 3, 1) * scale

        actuator = Actuator(units.standard_actuator(self.actuator_at(units.equilibrium[None])[0]))
        if callable(self.actuator):
            probed, general = self.box.probed(self.actuator_at), Actuator(actuator.offset, None, g)
            if simplify:
                actuator = Actuator.recognise(
                    lambda z: units.standard_actuator(probed(at(z))), len(scale)
                )
            actuator = actuator if simplify and actuator.function is None else general
        beyond = self.box.unconstrained(self._rate)
        # With a trim, the standard drift holds g too.
        known = self.drift_jacobian and (not trimmed or actuator.constant or self.actuator_jacobian)
        return {
            "drift": drift,
            "actuator": actuator,
            "stated_rate": as_stated(rate) if self.whole or callable(self.actuator) else None,
            "rate_past_constraints": beyond and as_stated(beyond),
            "rate_is_direct": bool(self.whole or actuator.function),
            "drift_jacobian": drift_jacobian if known else None,
            "actuator_jacobian": actuator_jacobian if self.actuator_jacobian else None,
        }


# Dynamics given as f(x, u), split into drift and actuator.


_AFFINE = 1e-9  # f counts as affine in u if it is so to this accuracy, relative to its terms
_NOISE_BAR = 900  # it may also deviate by this many standard deviations of its rounding error
# That is tested at these multiples of a typical input, clipped to the input constraints.
_TRIAL_INPUTS = (0.1, -0.1, 1.0, -1.0, 30.0, -30.0)


@dataclass(frozen=True)
class Rate:
    """The user's f(x, u), for batches. u is one input for all states, or one for each."""

    joined: Batched
    inputs: int

    def __call__(self, x: Array, u: Array) -> Array:
        both = np.empty((len(x), x.shape[1] + self.inputs))
        both[:, : x.shape[1]], both[:, x.shape[1] :] = x, u
        return self.joined(both)


class _Trial:
    """Where f is called: in the box, at inputs within the bounds and of the size that is usual."""

    def __init__(self, m: int, arguments: dict[str, Any]) -> None:
        self.box = Box.of(arguments["dim"], arguments)
        self.x = x = self.box.states[::4]
        self.lower, self.upper = matrices.input_bounds(
            arguments.get("u_min"), arguments.get("u_max"), m
        )
        usual = np.abs(callbacks.finite("state_cost", arguments["state_cost"](x), x)).mean() or 1.0
        span = np.sqrt(usual / np.diag(matrices.input_weights(arguments.get("gamma", 0.1), m)))
        self.span = np.minimum(span, (self.upper - self.lower) / 4)
        trim = arguments.get("trim")
        middle = np.zeros(m) if trim is None else checks.numbers("trim", trim, m, "input")
        self.middle = np.clip(middle, self.lower + self.span, self.upper - self.span)


def read_rate(f: Any, m: int, arguments: dict[str, Any]) -> Rate:
    """`arguments` are those of `Problem`, but for the drift and the actuator."""
    if not callable(f):
        raise ValueError(f"f must be a function of states and inputs, not {type(f)}")
    d, trial = arguments["dim"], _Trial(m, arguments)
    centre = np.append(trial.box.centre, trial.middle)
    sizes = np.append(trial.box.domain, trial.span)
    pairs = callbacks.Probes.of(centre, sizes, avoid=(d, m))
    pairs.states[:, :d] = trial.box.make_feasible(pairs.states[:, :d])
    callbacks.require_state_first("f(x, u)", f)
    takes = f"states x (N, {d}) and inputs u (N, {m})"
    joined = callbacks.batched(
        "f(x, u)",
        lambda y: f(y[..., :d], y[..., d:]),
        pairs,
        callbacks.is_vector(d),
        "(N, d)",
        takes,
    )
    return Rate(lambda y: joined(y).reshape(len(y), d), m)


def split_rate(rate: Rate, arguments: dict[str, Any], simplify: bool) -> dict[str, Any]:
    """The drift and the actuator, which is tested for being constant or affine if `simplify`."""
    trial = _Trial(rate.inputs, arguments)
    centre, domain, middle, span = trial.box.centre, trial.box.domain, trial.middle, trial.span
    inputs = middle - span + np.vstack([0 * span, 2 * np.diag(span)])

    def actuator(x: Array) -> Array:
        rates = rate(np.tile(x, (len(inputs), 1)), inputs.repeat(len(x), axis=0))
        rates = rates.reshape(len(inputs), *x.shape)
        return np.moveaxis(rates[1:] - rates[0], 0, 2) / (2 * span)

    tried = trial.box.probed(rate)
    noise = differences.noise(lambda z: tried(centre + domain * z, middle), len(centre))

    def misfit(g: Batched, x: Array) -> Array | None:
        """An input at which f(x, middle) + g(x)(u - middle) is not f(x, u), if there is one."""
        x = trial.box.make_feasible(x)
        rng, base, slopes = np.random.default_rng(0), rate(x, middle), g(x)
        for size in _TRIAL_INPUTS:
            u = middle + size * span * rng.uniform(0.5, 2, len(span))
            u = np.clip(u, trial.lower, trial.upper)
            terms = np.abs(base) + np.abs(slopes) @ (np.abs(u) + np.abs(middle) + span)
            allowed = (
                _AFFINE * (terms + np.median(terms, axis=0)) + noise * (1 + abs(size)) * _NOISE_BAR
            )
            if (np.abs(rate(x, u) - base - slopes @ (u - middle)) > allowed).any():
                return u
        return None

    callbacks.finite("f(x, u)", actuator(trial.x), trial.x)
    if (u := misfit(actuator, trial.x)) is not None:
        raise ValueError(NOT_AFFINE.format(where=f"u = {checks.show(u)}"))
    g: Any = actuator
    if simplify:
        g = _simplest(actuator, trial.box, lambda g, x: misfit(g, x) is None, trial.x)

    def drift(x: Array) -> Array:
        return rate(x, middle) - (g(x) if callable(g) else g) @ middle

    return {"drift": drift, "actuator": g}


def _simplest(g: Batched, box: Box, fits: Callable[..., bool], x: Array) -> Any:
    """A constant or affine g if one `fits` at the states x. Differences blur both."""
    centre, domain = box.centre, box.domain
    affine = Actuator.through_axes(lambda z: box.probed(g)(centre + domain * z), len(centre))
    for form in (Actuator(affine.offset), affine):

        def candidate(x: Array, form: Actuator = form) -> Array:
            return form((x - centre) / domain)

        if fits(candidate, x):
            return form.offset if form.constant else candidate
    return g
