"""The plant's half of a problem: checked, and then put in standard units."""

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import callbacks
from ..arguments.checks import Keywords
from ..paper.equation import Batched
from ..standard.actuator import Actuator
from ..standard.problem import Controlled
from ..standard.units import Units
from ..tensor.linalg import Array
from .box import Box
from .constraints import rate_past

_FEW = 16  # the number of states for a check that needs only a few


class Dynamics:
    """dx/dt = f(x) + g(x) u.

    `drift` and `actuator` are f and g as they were given, and `actuator_at` is a function. `whole`
    is the user's f(x, u), if f and g were split off that.
    """

    def __init__(
        self,
        box: Box,
        drift: Batched,
        actuator: ArrayLike | Batched,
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

    def arguments(self) -> Keywords:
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

    def standard(self, units: Units, simplify: bool, rests: bool) -> Keywords:
        """The fields of `Standard`. g is tested for being constant or affine if `simplify`.

        If the plant `rests` at the equilibrium, the rounding that is left there is taken out.
        """
        at, trim, scale = units.user_state, units.trim, units.scale
        per_time = units.time / scale
        left_over = rests * self.rate(units.equilibrium[None], trim)
        trimmed, continued = trim.any(), self.box.region.continued
        rate, actuator_at = continued(self._rate), continued(self.actuator_at)

        def drift(z: Array) -> Array:
            return (rate(at(z), trim) - left_over) * per_time

        def g(z: Array) -> Array:
            return units.standard_actuator(actuator_at(at(z)))

        def as_stated(function: Controlled) -> Controlled:
            def standard(z: Array, v: Array) -> Array:
                rates = function(at(z), v @ units.mixing.T + trim)
                return (rates - left_over) * per_time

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
        beyond = None if self.box.region.is_whole else rate_past(self.box.region, self._rate)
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
