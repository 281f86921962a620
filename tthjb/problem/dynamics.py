"""The plant's half of a problem: checked, and then put in standard units.

A new term of the dynamics goes here, with its argument of `Problem` and its field of `Standard`.
"""

from typing import Any

import numpy as np

from ..arguments import callbacks
from ..paper.equation import Batched
from ..standard.actuator import Actuator
from ..standard.problem import Controlled
from ..standard.units import Units, scaled
from ..tensor.linalg import Array
from . import noise as noises
from .box import Box

_FEW = 16  # of the box's states, where a check needs no more


class Dynamics:
    """dx = (f(x) + g(x) u) dt + σ dW.

    `actuator` is g as it was given, and `actuator_at` is a function. `whole` is the user's f(x, u),
    if f and g were split off that.
    """

    def __init__(
        self,
        box: Box,
        drift: Any,
        actuator: Any,
        drift_jacobian: Batched | None,
        actuator_jacobian: Batched | None,
        noise: Any,
        whole: Controlled | None,
    ) -> None:
        self.whole, self.noise = whole, noises.read(noise, box)
        self.drift = callbacks.read_drift(drift, box.probes)
        self.actuator, self.actuator_at = callbacks.read_actuator(actuator, box.probes)
        for name, function in (("drift", self.drift), ("actuator", self.actuator_at)):
            box.finite(name, function)
            callbacks.require_periodic(name, function, box.states[:_FEW], box.angles)
        self.inputs = self.actuator_at(box.probes).shape[2]
        self.drift_jacobian = box.derivative("drift_jacobian", drift_jacobian, self.drift)
        self.actuator_jacobian = box.derivative(
            "actuator_jacobian", actuator_jacobian, self.actuator_at
        )

    def arguments(self) -> dict[str, Any]:
        """Those of `Problem`, as checked."""
        names = "drift", "actuator", "drift_jacobian", "actuator_jacobian", "noise"
        return {name: getattr(self, name) for name in names}

    def rate(self, x: Array, u: Array) -> Array:
        """Under one constant input."""
        if self.whole:
            return self.whole(x, u)
        return self.drift(x) + self.actuator_at(x) @ u if u.any() else self.drift(x)

    def time_unit(self, box: Box, units: Units) -> float:
        """The time in which a typical state moves by a half-width. `units` have the time 1."""
        with np.errstate(all="ignore"):
            rates = callbacks.finite("drift", self.rate(box.states, units.trim), box.states)
            pace = np.mean((rates / units.scale) ** 2)
        pace += np.mean(units.standard_actuator(self.actuator_at(box.states[:_FEW])) ** 2)
        pace += noises.rate(self.noise, box) ** 2
        return float(pace**-0.5) if pace else 1.0

    def standard(self, units: Units, simplify: bool, rests: bool) -> dict[str, Any]:
        """The fields of `Standard`. g is tested for being constant or affine if `simplify`.

        If the plant `rests` at the equilibrium, the rounding that is left there is taken out.
        """
        at, trim, scale = units.user_state, units.trim, units.scale
        per_time = units.time / scale
        left_over = rests * self.rate(units.equilibrium[None], trim)
        inexact, trimmed = left_over.any(), trim.any()

        def drift(z: Array) -> Array:
            rate = self.rate(at(z), trim) if trimmed or self.whole else self.drift(at(z))
            return scaled(rate - left_over if inexact else rate, per_time)

        def g(z: Array) -> Array:
            return units.standard_actuator(self.actuator_at(at(z)))

        def drift_jacobian(z: Array) -> Array:
            assert self.drift_jacobian
            slopes = self.drift_jacobian(at(z))
            if trimmed and self.actuator_jacobian:
                slopes = slopes + trim @ self.actuator_jacobian(at(z))
            return slopes * np.outer(per_time, scale)

        def actuator_jacobian(z: Array) -> Array:
            assert self.actuator_jacobian
            slopes = self.actuator_jacobian(at(z)).transpose(0, 3, 1, 2)  # (state, by, of, input)
            return units.standard_actuator(slopes).transpose(0, 2, 3, 1) * scale

        actuator = Actuator(units.standard_actuator(self.actuator_at(units.equilibrium[None])[0]))
        if callable(self.actuator):
            general = Actuator(actuator.offset, None, g)
            actuator = Actuator.recognise(g, len(scale)) if simplify else general
        # With a trim, the standard drift holds g too.
        known = self.drift_jacobian and (not trimmed or actuator.constant or self.actuator_jacobian)
        return {
            "drift": drift,
            "noise": noises.standard(self.noise, units),
            "actuator": actuator,
            "stated_rate": self._as_stated(units, rests)
            if self.whole or callable(self.actuator)
            else None,
            "rate_is_direct": bool(self.whole or actuator.function),
            "drift_jacobian": drift_jacobian if known else None,
            "actuator_jacobian": actuator_jacobian if self.actuator_jacobian else None,
        }

    def _as_stated(self, units: Units, rests: bool) -> Controlled:
        """dx/dt in standard units, straight from the user's functions."""

        def rate(z: Array, v: Array) -> Array:
            x, u = units.user_state(z), v @ units.mixing.T + units.trim
            if self.whole:
                return self.whole(x, u)
            return self.drift(x) + np.einsum("pdm,pm->pd", self.actuator_at(x), u)

        left_over = rests * rate(np.zeros((1, len(units.scale))), np.zeros((1, self.inputs)))
        per_time = units.time / units.scale
        if left_over.any():
            return lambda z, v: scaled(rate(z, v) - left_over, per_time)
        return lambda z, v: scaled(rate(z, v), per_time)
