"""The box of interest, and the states in it at which the user's functions are checked."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import optional
from ..arguments import callbacks, checks, matrices
from ..paper.equation import Batched
from ..standard import differences
from ..standard.problem import Controlled, OfRows
from ..standard.units import Units
from ..tensor.linalg import Array, Indices

# Any of these steps may confirm a derivative, since the best depends on the function's rounding.
_STEPS = (1e-6, 1e-4, 1e-3, 1e-2)
_AGREE = 2e-3  # the relative difference allowed between a given derivative and finite differences
_ROUNDING = 1e-12  # the relative rounding error that is assumed for the function's values
DEFAULT_DOMAIN = 3.0
STATE_CONSTRAINTS = "x_min", "x_max", "safe"  # the arguments of `Problem` that limit the state
_MANY_TURNS = 60  # radians. An angle's half-width of this size can only be in degrees


class Part:
    """A part of a problem's statement. An extension adds its arguments by subclassing one."""

    beyond_lqr: tuple[str, ...] = ()  # what it holds that `lqr` ignores, in words

    def arguments(self) -> dict[str, Any]:
        """Those of `Problem`, as checked."""
        return {}

    def rows(self) -> dict[str, Any]:
        """Further rows of the problem's table."""
        return {}

    def refusal(self, method: str, problem: Any) -> str:
        """Why the method cannot take the problem, or nothing. See docs/reference/limits.md."""
        return ""


@dataclass(frozen=True, eq=False)
class Box(Part):
    """The box around the equilibrium as it was typed. `domain` holds its half-widths."""

    centre: Array
    domain: Array
    angles: Indices
    region: Any = None  # the states that meet the state constraints, if there are any

    @staticmethod
    def of(dim: int, options: dict[str, Any]) -> Box:
        """From the keyword arguments of `Problem`."""
        domain = checks.positives("domain", options.get("domain", DEFAULT_DOMAIN), dim, "variable")
        angles = checks.indices("angles", options.get("angles"), dim)
        box = Box(matrices.target(options.get("equilibrium"), dim), domain, angles)
        constraints = [options.get(name) for name in STATE_CONSTRAINTS]
        if all(given is None for given in constraints):
            return box
        return optional.get("a state constraint")(box, *constraints)

    @cached_property
    def probes(self) -> callbacks.Probes:
        """A few states, to learn how to call a function."""
        probes = callbacks.Probes.of(self.centre, self.domain)
        return probes._replace(states=self.make_feasible(probes.states))

    @cached_property
    def states(self) -> Array:
        """Many states, to check a function's values."""
        return self.make_feasible(
            self.centre + self.domain * callbacks.box_sample(len(self.centre))
        )

    def refusal(self, method: str, problem: Any) -> str:
        if method != "galerkin" or not len(self.angles):
            return ""
        return (
            "the Galerkin method cannot take angles: its polynomials are not periodic. Use "
            'method="trajectory", or drop angles to solve within the box alone'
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

    def read_states(self, given: Any) -> Any:
        """The checked argument `initial_states`."""
        if given is None or callable(given):
            return given
        return checks.states("initial_states", given, len(self.centre))

    def draw(self, source: Any, rng: np.random.Generator, count: int) -> Array:
        """States from the user's array or sampler."""
        given = source(rng, count) if callable(source) else source
        x = checks.states("initial_states", given, len(self.centre))
        if len(x) == 0 or (callable(source) and len(x) != count):
            raise ValueError(f"initial_states gave {len(x)} states where {count} were asked for")
        return x if callable(source) else x[rng.choice(len(x), count, replace=count > len(x))]

    def uniform(self, centre: Array, rng: np.random.Generator, count: int) -> Array:
        return centre + rng.uniform(-1, 1, (count, len(centre))) * self.domain

    # Without state constraints, the following methods have nothing to do.

    def make_feasible(self, x: Array) -> Array:
        """Feasible states in place of any others."""
        return x

    def continued(self, function: OfRows, least: float = -np.inf) -> OfRows:
        """The function as a run may call it, with values that are no less than `least`."""
        return function

    def probed(self, function: OfRows) -> OfRows:
        """The function for states that no run has led to."""
        return function

    def unconstrained(self, rate: Controlled) -> Controlled | None:
        """dx/dt at infeasible states, if there are any."""
        return None

    def require_feasible(self, equilibrium: Array) -> None:
        pass

    def standard_region(self, units: Units) -> Any:
        return None
