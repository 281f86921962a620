"""Constraints on the state: the arguments `x_min`, `x_max` and `safe`, checked and scaled."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...arguments import callbacks, checks
from ...paper.equation import Batched
from ...problem.box import Box
from ...standard import differences
from ...standard.problem import Controlled, OfRows
from ...standard.units import Units, wrap
from ...tensor.linalg import Array, Indices
from .region import Region

_NEAREST = 16  # the slope of a constraint is measured at this many sampled states nearest to it
# A refined equilibrium may pass x_min or x_max by this many half-widths of the box.
_ROUNDING = 1e-9


def constrained(box: Box, x_min: Any, x_max: Any, safe: Any) -> Box:
    region = _read(x_min, x_max, safe, box.centre, box.domain, box.angles)
    return (
        box if region is None else ConstrainedBox(box.centre, box.domain, box.angles, region, safe)
    )


@dataclass(frozen=True, eq=False)
class ConstrainedBox(Box):
    """The user's functions are probed, and initial states are drawn, only in its `region`."""

    safe: Batched | None = None  # as it was given
    beyond_lqr = ("state constraints",)

    def arguments(self) -> dict[str, Any]:
        lower, upper = self.region.lower, self.region.upper
        ends = {} if np.isinf([lower, upper]).all() else {"x_min": lower, "x_max": upper}
        return ends | {"safe": self.safe}

    def rows(self) -> dict[str, Any]:
        rows = {}
        if "x_min" in self.arguments():
            rows["bounds on x"] = (
                f"{checks.show(self.region.lower)} to {checks.show(self.region.upper)}"
            )
        return rows if self.safe is None else rows | {"further constraints": "safe(x) ≥ 0"}

    def refusal(self, method: str, problem: Any) -> str:
        if method != "galerkin":
            return ""
        remedy = "open_loop for one initial state" if problem.horizon else 'method="trajectory"'
        return super().refusal(method, problem) or (
            "the Galerkin method cannot enforce state constraints (x_min, x_max or safe), as its V "
            f"is one polynomial on the whole box. Use {remedy}"
        )

    def read_states(self, given: Any) -> Any:
        x = super().read_states(given)
        if x is None or callable(x) or (kept := self.region.holds(x)).all():
            return x
        if not kept.any():
            raise ValueError("every one of initial_states violates a state constraint")
        message = (
            f"{(~kept).sum()} of the {len(x)} initial_states violate a state constraint, and are "
            "left out"
        )
        warnings.warn(message, stacklevel=3)
        return x[kept]

    def draw(self, source: Any, rng: np.random.Generator, count: int) -> Array:
        return _kept(self.region, partial(super().draw, source, rng), count)

    def uniform(self, centre: Array, rng: np.random.Generator, count: int) -> Array:
        low = np.maximum(centre - self.domain, self.region.lower)
        high = np.minimum(centre + self.domain, self.region.upper)
        return _kept(self.region, lambda count: rng.uniform(low, high, (count, len(centre))), count)

    def make_feasible(self, x: Array) -> Array:
        return self.region.make_feasible(x)

    def continued(self, function: OfRows, least: float = -np.inf) -> OfRows:
        """It is not called beyond x_min and x_max, where it is extrapolated quadratically."""
        extrapolated = self.region.continued(function)
        return extrapolated if np.isinf(least) else lambda x: np.maximum(extrapolated(x), least)

    def probed(self, function: OfRows) -> OfRows:
        return self.region.probed(self.continued(function))

    def unconstrained(self, rate: Controlled) -> Controlled:
        """dx/dt from the user's functions, wherever they have a meaning.

        They have none where they fail, or below an x_min of zero, as for a level under a root.
        """
        floors = np.where(self.region.lower == 0, 0, -np.inf)
        above_zero = Region(self.centre, floors, np.full(len(floors), np.inf)).continued(rate)

        def beyond(x: Array, u: Array) -> Array:
            with suppress(Exception):  # the user's code may raise anything
                if np.isfinite(found := callbacks.unwatched(above_zero, x, u)).all():
                    return found
            return self.probed(rate)(x, u)

        return beyond

    def require_feasible(self, equilibrium: Array) -> None:
        require_within(self.region, equilibrium, self.domain)

    def standard_region(self, units: Units) -> Region:
        return _standard(self.region, units)


def _read(
    x_min: Any, x_max: Any, safe: Any, centre: Array, domain: Array, angles: Indices
) -> Region | None:
    """The `Region`, in the user's units; or None if nothing is limited."""
    lower = _end("x_min", x_min, -np.inf, centre)
    upper = _end("x_max", x_max, np.inf, centre)
    for k in np.flatnonzero(lower >= upper):
        raise ValueError(
            f"x_min must be below x_max, but for state {k} they are {lower[k]:g} and {upper[k]:g}"
        )
    limited = np.isfinite(lower) | np.isfinite(upper)
    for k in angles[limited[angles]]:
        raise ValueError(
            f"state {k} is in angles, so it has no least or largest value. Leave it out of angles, "
            "or constrain a periodic function of it with safe"
        )
    if safe is None and not limited.any():
        return None
    region = Region(centre, lower, upper)
    require_within(region, centre, domain)
    if safe is None:
        return region
    probes = callbacks.Probes.of(centre, domain)
    given = callbacks.batched(
        "safe",
        safe,
        probes._replace(states=region.make_feasible(probes.states)),
        lambda shape: callbacks.is_vector(max((1, *shape)))(shape),
        "(N,) or (N, k)",
    )

    def clearance(x: Array) -> Array:
        return given(centre + wrap(x - centre, angles) if len(angles) else x).reshape(len(x), -1)

    x = np.vstack(
        [centre, region.make_feasible(centre + domain * callbacks.box_sample(len(centre)))]
    )
    with np.errstate(all="ignore"):
        callbacks.finite("safe", clearance(x), x)
    require_within(region := replace(region, safe=clearance), centre, domain)
    return region


def _end(name: str, given: Any, default: float, centre: Array) -> Array:
    ends = default if given is None else given
    return checks.numbers(name, ends, len(centre), "state", infinite=True)


def require_within(region: Region, target: Array, domain: Array) -> None:
    past = np.maximum(region.lower - target, target - region.upper)
    for k in np.flatnonzero(past > _ROUNDING * domain):
        raise ValueError(
            f"the equilibrium violates a constraint: its state {k} is {target[k]:g}, where x_min "
            f"is {region.lower[k]:g} and x_max is {region.upper[k]:g}"
        )
    if region.safe is not None and not (found := region.safe(target[None])[0]).min() > 0:
        raise ValueError(
            f"safe must be positive at the equilibrium {checks.show(target)}, but is "
            f"{checks.show(found)}. It should be negative only where a constraint is violated"
        )


def _standard(region: Region, units: Units) -> Region:
    """A clearance is then about the distance from its constraint, in half-widths of the box."""
    both, centre = (region.lower, region.upper), np.zeros(len(units.scale))
    lower, upper = ((end - units.equilibrium) / units.scale for end in both)
    sizes = np.tile(units.scale, 2)[np.isfinite(np.append(*both))]
    boxed = Region(centre, np.minimum(lower, 0), np.maximum(upper, 0), None, sizes)
    if region.safe is None:
        return boxed
    given = region.continued(region.safe)

    def raw(z: Array) -> Array:
        return given(units.user_state(z))

    z = boxed.make_feasible(callbacks.box_sample(len(centre)))
    values = raw(z)
    slopes = np.empty(values.shape[1])
    for k, column in enumerate(values.T):
        near = z[np.argsort(np.abs(column))[:_NEAREST]]
        slopes[k] = np.median(np.linalg.norm(differences.jacobian(raw, near, 1e-4)[:, k], axis=1))
        if not slopes[k] > 0 and column.min() <= 0:
            raise ValueError(
                "safe is constant on each side of the constraint, so it has no useful gradient. "
                "Return a number that varies smoothly, such as a distance, and not true or false"
            )
    slopes[~(slopes > 0)] = 1
    return replace(boxed, safe=lambda z: raw(z) / slopes, sizes=np.append(sizes, slopes))


_MOST_DRAWS = 2000  # the most states that are drawn to find one that satisfies the constraints


def _kept(region: Region, draw: Callable[[int], Array], count: int) -> Array:
    """So many of the states that `draw` gives, passing over those that break a constraint."""
    found, drawn = np.zeros((0, len(region.centre))), 0
    while len(found) < count:
        if drawn > _MOST_DRAWS * max(count, 10):
            raise ValueError(
                "almost no initial state satisfies the state constraints. Shrink the domain, or "
                "pass initial_states that satisfy them"
            )
        x = draw(max(count, drawn))
        found, drawn = np.vstack([found, x[region.holds(x)]]), drawn + len(x)
    return found[:count]
