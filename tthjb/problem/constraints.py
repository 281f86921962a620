"""The arguments `x_min`, `x_max` and `safe`, checked and scaled."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import callbacks, checks, nonfinite
from ..paper.equation import Batched
from ..standard import differences
from ..standard.problem import Controlled
from ..standard.region import Region
from ..standard.units import Units, wrap
from ..tensor.linalg import Array, Indices

_NEAREST = 16  # the slope of a constraint is measured at this many sampled states nearest to it
# A refined equilibrium may pass x_min or x_max by this many half-widths of the box.
_ROUNDING = 1e-9


def read_region(
    x_min: ArrayLike | None,
    x_max: ArrayLike | None,
    safe: Batched | None,
    centre: Array,
    domain: Array,
    angles: Indices,
) -> Region:
    """In the user's units."""
    lower = _end("x_min", x_min, -np.inf, centre)
    upper = _end("x_max", x_max, np.inf, centre)
    if (lower >= upper).any():
        k = np.argmax(lower >= upper)
        raise ValueError(
            f"x_min must be below x_max, but for state {k} they are {lower[k]:g} and {upper[k]:g}"
        )
    limited = np.isfinite(lower) | np.isfinite(upper)
    if limited[angles].any():
        k = angles[limited[angles].argmax()]
        raise ValueError(
            f"state {k} is in angles, so it has no least or largest value. Leave it out of angles, "
            "or constrain a periodic function of it with safe"
        )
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


def _end(name: str, given: ArrayLike | None, default: float, centre: Array) -> Array:
    ends = default if given is None else given
    return checks.numbers(name, ends, len(centre), "state", infinite=True)


def require_within(region: Region, target: Array, domain: Array) -> None:
    past = np.maximum(region.lower - target, target - region.upper)
    if (violated := past > _ROUNDING * domain).any():
        k = violated.argmax()
        raise ValueError(
            f"the equilibrium violates a constraint: its state {k} is {target[k]:g}, where x_min "
            f"is {region.lower[k]:g} and x_max is {region.upper[k]:g}"
        )
    if region.safe is not None and not (margins := region.safe(target[None])[0]).min() > 0:
        raise ValueError(
            f"safe must be positive at the equilibrium {checks.show(target)}, but is "
            f"{checks.show(margins)}. It should be negative only where a constraint is violated"
        )


def standard_region(region: Region, units: Units) -> Region:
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


def rate_past(region: Region, rate: Controlled) -> Controlled:
    """dx/dt from the user's functions, wherever they have a meaning.

    They have none where they fail, or below an x_min of zero, as for a level under a root.
    """
    floors = np.where(region.lower == 0, 0, -np.inf)
    above_zero = Region(region.centre, floors, np.full(len(floors), np.inf)).continued(rate)

    def beyond(x: Array, u: Array) -> Array:
        with suppress(Exception):  # the user's code may raise anything
            if np.isfinite(values := nonfinite.unwatched(above_zero, x, u)).all():
                return values
        return region.probed(region.continued(rate))(x, u)

    return beyond


_MOST_DRAWS = 2000  # the most states that are drawn to find one that satisfies the constraints


def feasible_draws(region: Region, draw: Callable[[int], Array], count: int) -> Array:
    """So many of the states that `draw` gives, passing over those that break a constraint."""
    if region.is_whole:
        return draw(count)
    feasible, drawn = np.zeros((0, len(region.centre))), 0
    while len(feasible) < count:
        if drawn > _MOST_DRAWS * max(count, 10):
            raise ValueError(
                "almost no initial state satisfies the state constraints. Shrink the domain, or "
                "pass initial_states that satisfy them"
            )
        x = draw(max(count, drawn))
        feasible, drawn = np.vstack([feasible, x[region.holds(x)]]), drawn + len(x)
    return feasible[:count]
