"""The box of interest, and the states in it at which the user's functions are checked."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arguments import callbacks, checks, matrices
from ..extensions.constraints import state_limits
from ..extensions.constraints.region import OfRows
from ..paper.equation import Batched
from ..standard import differences
from ..tensor.linalg import Array

# Any of these steps may confirm a derivative, since the best depends on the function's rounding.
_STEPS = (1e-6, 1e-4, 1e-3, 1e-2)
_AGREE, _ROUNDING = 2e-3, 1e-12  # relative to the derivative, and to the function
DEFAULT_DOMAIN = 3.0
LIMITS = "x_min", "x_max", "safe"  # the arguments of `Problem` that limit the state
_MANY_TURNS = 60  # radians. An angle's half-width of this size can only be in degrees


class Box:
    """Around the equilibrium as it was typed.

    Attributes:
        region: of the states that keep the limits, if there are any.
        probes: a few such states, to learn how to call a function.
        states: many, to check its values.
    """

    def __init__(
        self, dim: int, domain: Any, equilibrium: Any, angles: Any, limits: Sequence[Any]
    ) -> None:
        """`limits` are x_min, x_max and safe."""
        self.domain = checks.positives("domain", domain, dim, "variable")
        self.angles = checks.indices("angles", angles, dim)
        self.centre = matrices.target(equilibrium, dim)
        x_min, x_max, safe = limits
        self.region = state_limits.read(x_min, x_max, safe, self.centre, self.domain, self.angles)
        self.probes = self.drawn_in(callbacks.probes(self.centre, self.domain))
        self.states = self.drawn_in(self.centre + self.domain * callbacks.box_sample(dim))

    @classmethod
    def of(cls, dim: int, options: dict[str, Any]) -> Box:
        """From the keyword arguments of `Problem`."""
        limits = [options.get(name) for name in LIMITS]
        domain = options.get("domain", DEFAULT_DOMAIN)
        return cls(dim, domain, options.get("equilibrium"), options.get("angles"), limits)

    def drawn_in(self, x: Array) -> Array:
        return x if self.region is None else self.region.drawn_in(x)

    def continued(self, function: OfRows) -> OfRows:
        """One that is not called beyond x_min and x_max."""
        return function if self.region is None else self.region.continued(function)

    def probed(self, function: OfRows) -> OfRows:
        """One that is not called beyond any limit."""
        return function if self.region is None else self.region.probed(self.continued(function))

    def require_radians(self) -> None:
        for k in self.angles:
            message = (
                f"angles lists state {k}, whose domain is {self.domain[k]:g}. Angles are in "
                "radians, so that is more than a whole turn each way. Convert any degrees, in the "
                "functions too"
            )
            if self.domain[k] >= _MANY_TURNS:
                raise ValueError(message)
            if self.domain[k] > 2 * np.pi:
                warnings.warn(message, stacklevel=3)

    def finite(self, name: str, function: Batched) -> tuple[Array, Array]:
        """The centre and the `states`, and the function there, which must be finite."""
        x = np.vstack([self.centre, self.states])
        with np.errstate(all="ignore"):
            return x, callbacks.finite(name, function(x), x)

    def derivative(self, name: str, given: Batched | None, of: Batched) -> Batched | None:
        """The user's derivative of the function `of`, checked along one direction at the probes."""
        if given is None:
            return None
        x, values = self.probes, of(self.probes)
        shape = (*values.shape[1:], len(self.domain))
        function = callbacks.batched(
            name, given, x, lambda s: np.prod(s) == np.prod(shape), f"N × {shape}"
        )
        direction = np.random.default_rng(1).uniform(-1, 1, len(self.domain)) * self.domain
        claimed = function(x).reshape(-1, *shape) @ direction
        confirmed = np.zeros(claimed.shape, dtype=bool)
        for step in _STEPS:
            change = differences.along(self.probed(of), x, step * direction) / step
            rounding = _ROUNDING * np.abs(values).max(axis=0) / step
            confirmed |= np.abs(claimed - change) <= _AGREE * np.abs(change).max(axis=0) + rounding
        if not confirmed.all():
            raise ValueError(f"{name} disagrees with finite differences at x = {checks.show(x[0])}")
        return lambda x: function(x).reshape(-1, *shape)
