"""The limits on the state: checked, and then put in standard units."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...arguments import callbacks, checks
from ...standard import differences
from ...standard.units import Units, wrap
from ...tensor.linalg import Array, Indices
from .region import Region

_NEAREST = 16  # states of the box, nearest to a limit, at which its slope is measured
_ROUNDING = 1e-9  # of the box: by so much a refined equilibrium may pass the end that it lay on


def read(
    x_min: Any, x_max: Any, safe: Any, centre: Array, domain: Array, angles: Indices
) -> Region | None:
    """The `Region`, in the user's units; or None if nothing is limited."""
    lower, upper = _end("x_min", x_min, -np.inf, centre), _end("x_max", x_max, np.inf, centre)
    for k in np.flatnonzero(lower >= upper):
        raise ValueError(
            f"x_min must be below x_max, but for state {k} they are {lower[k]:g} and {upper[k]:g}"
        )
    limited = np.isfinite(lower) | np.isfinite(upper)
    for k in angles[limited[angles]]:
        raise ValueError(
            f"state {k} is in angles, so it has no least or largest value. Leave it out of angles, "
            "or limit a periodic function of it with safe"
        )
    if safe is None and not limited.any():
        return None
    region = Region(centre, lower, upper)
    require_within(region, centre, domain)
    if safe is None:
        return region
    probes = region.drawn_in(callbacks.probes(centre, domain))
    given = callbacks.batched(
        "safe",
        safe,
        probes,
        lambda shape: callbacks.is_vector(max((1, *shape)))(shape),
        "(N,) or (N, k)",
    )

    def clearance(x: Array) -> Array:
        return given(centre + wrap(x - centre, angles) if len(angles) else x).reshape(len(x), -1)

    x = np.vstack([centre, region.drawn_in(centre + domain * callbacks.box_sample(len(centre)))])
    with np.errstate(all="ignore"):
        callbacks.finite("safe", clearance(x), x)
    require_within(region := replace(region, safe=clearance), centre, domain)
    return region


def _end(name: str, given: Any, default: float, centre: Array) -> Array:
    ends = default if given is None else given
    return checks.numbers(name, ends, len(centre), "state", infinite=True)


def ends(region: Region | None) -> tuple[Array | None, Array | None]:
    """x_min and x_max, unless all are infinite."""
    if region is None or np.isinf([region.lower, region.upper]).all():
        return None, None
    return region.lower, region.upper


def require_within(region: Region, target: Array, domain: Array) -> None:
    past = np.maximum(region.lower - target, target - region.upper)
    for k in np.flatnonzero(past > _ROUNDING * domain):
        raise ValueError(
            f"the equilibrium breaks a limit: its state {k} is {target[k]:g}, where x_min is "
            f"{region.lower[k]:g} and x_max is {region.upper[k]:g}"
        )
    if region.safe is not None and not (found := region.safe(target[None])[0]).min() > 0:
        raise ValueError(
            f"safe must be positive at the equilibrium {checks.show(target)}, but is "
            f"{checks.show(found)}. It is the clearance, which is negative where a limit is broken"
        )


def standard(region: Region, units: Units) -> Region:
    """A clearance is then about the distance from its limit, in half-widths of the box."""
    both, centre = (region.lower, region.upper), np.zeros(len(units.scale))
    lower, upper = ((end - units.equilibrium) / units.scale for end in both)
    sizes = np.tile(units.scale, 2)[np.isfinite(np.append(*both))]
    boxed = Region(centre, np.minimum(lower, 0), np.maximum(upper, 0), None, sizes)
    if region.safe is None:
        return boxed
    given = region.continued(region.safe)

    def raw(z: Array) -> Array:
        return given(units.user_state(z))

    z = boxed.drawn_in(callbacks.box_sample(len(centre)))
    values = raw(z)
    slopes = np.empty(values.shape[1])
    for k, column in enumerate(values.T):
        near = z[np.argsort(np.abs(column))[:_NEAREST]]
        slopes[k] = np.median(np.linalg.norm(differences.jacobian(raw, near, 1e-4)[:, k], axis=1))
        if not slopes[k] > 0 and column.min() <= 0:
            raise ValueError(
                "safe is constant on each side of its limit, so it does not show the way back. "
                "Return a clearance that varies smoothly, such as a distance, and not true or false"
            )
    slopes[~(slopes > 0)] = 1
    return replace(boxed, safe=lambda z: raw(z) / slopes, sizes=np.append(sizes, slopes))
