"""Checking the operating point that the user typed, and refining it to full precision."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from ..arguments import checks
from ..paper.equation import Batched
from ..standard import differences
from ..tensor.linalg import Array
from .box import Box
from .dynamics import Dynamics

# A number typed to four digits may be off by this share of itself, plus a share of its range.
_OF_ITSELF, _OF_ITS_RANGE = 1e-3, 1e-4
_AT_REST = 1e-10  # a rate or a cost, relative to its usual size in the box
_NOISE_BAR = 5  # standard deviations of a function's rounding error
_NEWTON_STEPS = 12
_STEP = 0.5  # of differences, in units of the room to move
_DRIFT_ADVICE = (
    "Shift the equilibrium: pass equilibrium=x_eq and trim=u_eq with f(x_eq) + g(x_eq) u_eq = 0"
)


def leeway(typed: Array, extent: Array | float) -> Array:
    return _OF_ITSELF * np.abs(typed) + _OF_ITS_RANGE * extent


def settle(
    dynamics: Dynamics,
    box: Box,
    u: Array | None,
    input_scale: Array,
    movable: bool,
    newton_step: Callable[[Array, Array, Array], Callable[[Array], Array]] | None = None,
) -> tuple[Array, Array]:
    """The (x, u) nearest to the box's centre and `u` at which the plant is at rest.

    u = None is to be found. What the user is likelier to know exactly is held if it can be: the
    trim if it was given, and otherwise the state. Nothing moves unless `movable`. A large plant
    gives its own `newton_step` for the state, and its trim is then held.
    """
    x, domain, drift, rate = box.centre, box.domain, dynamics.drift, dynamics.rate

    def near(trim: Array) -> Batched:
        return lambda z: rate(x + z * domain, trim)

    g = dynamics.actuator_at(x[None])[0]
    usual = np.median(np.abs(drift(box.states)), axis=0) + np.abs(g) @ input_scale
    usual = np.where(usual > 0, usual, domain * ((usual / domain).max() or 1))
    trim = u
    if trim is None:
        scaled = g * input_scale / usual[:, None]
        trim = -input_scale * np.linalg.lstsq(scaled, drift(x[None])[0] / usual)[0]
    residual = rate(x[None], trim)[0]
    allowed = _AT_REST * usual
    if (np.abs(residual) > allowed).any() and newton_step is None:
        allowed += _NOISE_BAR * differences.noise(near(trim), len(x))
    if (np.abs(residual) <= allowed).all():
        return x, trim
    if not movable:
        raise ValueError(
            f"drift is {np.abs(residual).max():.3g} in size at the origin, not 0. {_DRIFT_ADVICE}"
        )

    if newton_step is not None:
        step, moved = newton_step(x, trim, domain), x
        for _ in range(_NEWTON_STEPS):
            moved = moved + step(rate(moved[None], trim)[0])
        at_rest = (np.abs(rate(moved[None], trim)[0]) <= allowed).all()
        if at_rest and (np.abs(moved - x) <= leeway(x, domain) + leeway(np.abs(x).max(), 0)).all():
            return moved, trim
        raise _not_at_rest(x, trim, u is None, residual)
    start = np.append(x, trim)
    of_state, of_trim = leeway(x, domain), leeway(trim, input_scale)
    plans = [(of_state, np.abs(trim) + input_scale)]
    if u is not None:
        plans = [(of_state, 0 * of_trim), (of_state, of_trim)]
    for plan in plans:
        room = np.concatenate(plan)
        found = nearest_rest(dynamics, start, room, usual)
        at_rest = (np.abs(rate(found[None, : len(x)], found[len(x) :])[0]) <= allowed).all()
        if at_rest and (np.abs(found - start) <= room).all():
            return found[: len(x)], found[len(x) :]
    raise _not_at_rest(x, trim, u is None, residual)


def _not_at_rest(x: Array, trim: Array, fitted: bool, residual: Array) -> ValueError:
    return ValueError(
        f"the plant is not at rest at equilibrium = {checks.show(x)} with "
        f"{'the best ' if fitted else ''}trim = {checks.show(trim)}: the residual f + g·trim is "
        f"{checks.show(residual)}, and no change in the fourth digit removes it"
    )


def nearest_rest(dynamics: Dynamics, start: Array, room: Array, usual: Array) -> Array:
    """The state and input, joined, at which dx/dt / `usual` is least.

    The search takes the shortest steps in units of `room`. An entry without room stays.
    """
    d, free = len(usual), np.flatnonzero(room)

    def point(move: Array) -> Array:
        y = start.copy()
        y[free] += room[free] * move
        return y

    def residuals(moves: Array) -> Array:
        return np.array([dynamics.rate(y[None, :d], y[d:])[0] / usual for y in map(point, moves)])

    with np.errstate(all="ignore"):
        found = least_squares(
            lambda move: residuals(move[None])[0],
            np.zeros(len(free)),
            lambda move: differences.jacobian(residuals, move[None], _STEP)[0],
            method="dogbox",  # whose Gauss-Newton steps are the shortest, where there is a choice
            gtol=None,
            max_nfev=_NEWTON_STEPS,
        )
    return point(found.x)


def cost_centre(cost: Batched, x: Array, typed: Array, domain: Array, usual: float) -> Array:
    """The point where `cost` vanishes: the equilibrium `x`, or one that rounds to the same."""

    def near(z: Array) -> Array:
        return cost(x + z * domain)

    def vanishes(point: Array, noise: float = 0.0) -> bool:
        return bool(abs(cost(point[None])[0]) <= (_AT_REST * 1e-5) * usual + _NOISE_BAR * noise)

    for point in (x, typed):
        if vanishes(point):
            return point
    noise = float(differences.noise(near, len(x))[0])
    if vanishes(x, noise) or (not x.any() and vanishes(x, _AT_REST * usual / _NOISE_BAR)):
        return x
    if x.any():
        gradient, q = differences.slope(near, len(x)), differences.curvature(near, len(x))
        lowest = x - domain * np.linalg.lstsq(2 * q.value, gradient.value[0], 1e-10)[0]
        close = (np.abs(lowest - x) <= 2 * leeway(x, domain)).all()
        if close and vanishes(lowest, noise + _AT_REST * usual):
            return lowest
    raise ValueError(
        f"state_cost is {cost(x[None])[0]:.3g} at the equilibrium {checks.show(x)}, not 0. Shift "
        "the equilibrium, or write the cost in x - x_eq"
    )
