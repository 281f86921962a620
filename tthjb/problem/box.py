"""The box of interest, and the states in it at which the user's functions are checked."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import callbacks, checks, matrices
from ..arguments.checks import Keywords
from ..paper.equation import Batched
from ..standard import differences
from ..standard.problem import Sampler
from ..standard.region import OfRows, Region
from ..tensor.linalg import Array, Indices
from . import constraints

# Any of these steps may confirm a derivative, since the best depends on the function's rounding.
_STEPS = (1e-6, 1e-4, 1e-3, 1e-2)
_AGREE = 2e-3  # the relative difference allowed between a given derivative and finite differences
_ROUNDING = 1e-12  # the relative rounding error that is assumed for the function's values
DEFAULT_DOMAIN = 3.0
STATE_CONSTRAINTS = "x_min", "x_max", "safe"  # the arguments of `Problem` that limit the state
_MANY_TURNS = 60  # radians. An angle's half-width of this size can only be in degrees


@dataclass(frozen=True, eq=False)
class Box:
    """The box around the equilibrium as it was typed. `domain` holds its half-widths.

    The user's functions are probed, and initial states are drawn, only where it meets the `region`.
    """

    centre: Array
    domain: Array
    angles: Indices
    region: Region  # the states that meet the state constraints

    @staticmethod
    def of(dim: int, options: Keywords) -> Box:
        """From the keyword arguments of `Problem`."""
        domain = checks.positives("domain", options.get("domain", DEFAULT_DOMAIN), dim, "variable")
        angles = checks.indices("angles", options.get("angles"), dim)
        centre = matrices.target(options.get("equilibrium"), dim)
        x_min, x_max, safe = map(options.get, STATE_CONSTRAINTS)
        region = constraints.read_region(x_min, x_max, safe, centre, domain, angles)
        return Box(centre, domain, angles, region)

    @cached_property
    def probes(self) -> callbacks.Probes:
        """A few states, to learn how to call a function."""
        probes = callbacks.Probes.of(self.centre, self.domain)
        return probes._replace(states=self.region.make_feasible(probes.states))

    @cached_property
    def states(self) -> Array:
        """Many states, to check a function's values."""
        return self.region.make_feasible(
            self.centre + self.domain * callbacks.box_sample(len(self.centre))
        )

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
        x, values = self.probes.states, of(self.probes.states)
        shape = (*values.shape[1:], len(self.domain))
        function = callbacks.batched(
            name, given, self.probes, lambda s: np.prod(s) == np.prod(shape), f"N × {shape}"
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

    def read_states(self, given: ArrayLike | Sampler | None) -> Array | Sampler | None:
        """The checked argument `initial_states`."""
        if given is None or callable(given):
            return given
        x = checks.states("initial_states", given, len(self.centre))
        if (kept := self.region.holds(x)).all():
            return x
        if not kept.any():
            raise ValueError("every one of initial_states violates a state constraint")
        message = (
            f"{(~kept).sum()} of the {len(x)} initial_states violate a state constraint, and are "
            "left out"
        )
        warnings.warn(message, stacklevel=3)
        return x[kept]

    def draw(self, source: Array | Sampler, rng: np.random.Generator, count: int) -> Array:
        """Feasible states from the user's array or sampler."""

        def any_states(count: int) -> Array:
            given = source(rng, count) if callable(source) else source
            x = checks.states("initial_states", given, len(self.centre))
            if len(x) == 0 or (callable(source) and len(x) != count):
                raise ValueError(
                    f"initial_states gave {len(x)} states where {count} were asked for"
                )
            return x if callable(source) else x[rng.choice(len(x), count, replace=count > len(x))]

        return constraints.feasible_draws(self.region, any_states, count)

    def uniform(self, centre: Array, rng: np.random.Generator, count: int) -> Array:
        if self.region.is_whole:
            return centre + rng.uniform(-1, 1, (count, len(centre))) * self.domain
        low = np.maximum(centre - self.domain, self.region.lower)
        high = np.minimum(centre + self.domain, self.region.upper)
        return constraints.feasible_draws(
            self.region, lambda count: rng.uniform(low, high, (count, len(centre))), count
        )

    def probed(self, function: OfRows) -> OfRows:
        """The function for states that no run has led to."""
        return self.region.probed(self.region.continued(function))
