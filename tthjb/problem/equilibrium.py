"""Checking the operating point that the user typed, and refining it to full precision."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares, linprog

from ..arguments import checks
from ..paper.equation import Batched
from ..standard import differences
from ..tensor.linalg import Array
from .box import Box
from .dynamics import Dynamics

_OF_ITSELF = 1e-3  # a number that was typed to four digits may be off by this fraction of itself
_OF_ITS_RANGE = 1e-4  # and in addition by this fraction of its range, which matters near zero
_AT_REST = 1e-10  # a rate or a cost below this fraction of its typical size counts as zero
_NOISE_BAR = 5  # so does one within this many standard deviations of its rounding error
NEWTON_STEPS = 60  # the most steps of a search for the equilibrium
_PRINTED = 50  # a message prints the nearest equilibrium only if it has at most this many states
_STEP = 0.5  # the finite-difference step of that search, as a fraction of how far it may move


def leeway(typed: Array, extent: Array | float) -> Array:
    return _OF_ITSELF * np.abs(typed) + _OF_ITS_RANGE * extent


class NotAtRest(ValueError):
    """`equilibrium` and `trim` are the nearest point of rest, if one was found."""

    equilibrium: Array | None = None
    trim: Array | None = None


class RestPoint:
    """Finds where the plant rests, near the box's centre.

    `input_scale` is the usual size of each input.
    """

    def __init__(self, dynamics: Dynamics, box: Box, input_scale: Array) -> None:
        self.dynamics, self.x, self.domain = dynamics, box.centre, box.domain
        self.input_scale = input_scale
        self.g = dynamics.actuator_at(self.x[None])[0]
        usual = np.median(np.abs(dynamics.drift(box.states)), axis=0) + np.abs(self.g) @ input_scale
        self.usual = np.where(usual > 0, usual, self.domain * ((usual / self.domain).max() or 1))

    def settle(self, held: Array | None, movable: bool) -> tuple[Array, Array]:
        """The state and the trim. That is `held` if the user gave one, and is otherwise found.

        What the user is likelier to know exactly stays if it can: the trim if it was given, and
        otherwise the state. The state moves only if it is `movable`, and in its last digits.
        """
        x, zero = self.x, np.zeros(len(self.input_scale))
        if held is None and not movable and self._rests(x, zero):
            return x, zero
        trim = self._best_trim() if held is None else held
        if self._rests(x, trim):
            return x, trim
        room = np.append(self._state_leeway(), leeway(trim, self.input_scale))
        if held is None:
            room[len(x) :] = np.abs(trim) + self.input_scale
        start = np.append(x, trim)
        with np.errstate(all="ignore"):
            tried = self._candidates(start, room, held is not None)
            resting = [point for point in tried if self._rests(*np.split(point, [len(x)]))]
        for point in resting:
            if movable and (np.abs(point - start) <= room).all():
                return point[: len(x)], point[len(x) :]
        raise self._refusal(trim, held is None, movable, resting)

    def within(self, x: Array, trim: Array, lower: Array, upper: Array) -> Array:
        """A trim with the same effect that is well inside the bounds, if `trim` is not inside."""
        if ((lower < trim) & (trim < upper)).all():
            return trim
        g = self.dynamics.actuator_at(x[None])[0]
        idle = null_space(g * self.input_scale / self.usual[:, None], _AT_REST)
        # Maximise the margin t ≤ 1 that trim + input_scale · idle · move keeps to every bound.
        margin = np.minimum((upper - lower) / 2 / self.input_scale, 1)[:, None]
        rows = np.vstack([np.hstack([idle, margin]), np.hstack([-idle, margin])])
        slack = np.append(upper - trim, trim - lower) / np.tile(self.input_scale, 2)
        goal, bounded = -np.eye(rows.shape[1])[-1], np.isfinite(slack)
        ranges = [(None, None)] * idle.shape[1] + [(0, 1)]
        best = linprog(goal, rows[bounded], slack[bounded], bounds=ranges)
        return trim + self.input_scale * (idle @ best.x[:-1]) if best.success else trim

    def _best_trim(self) -> Array:
        scaled = self.g * self.input_scale / self.usual[:, None]
        drift = self.dynamics.drift(self.x[None])[0] / self.usual
        return -self.input_scale * np.linalg.lstsq(scaled, drift)[0]

    def _rests(self, x: Array, trim: Array) -> bool:
        residual = np.abs(self.dynamics.rate(x[None], trim)[0])
        allowed = _AT_REST * self.usual
        if (residual > allowed).any():
            allowed = allowed + _NOISE_BAR * self._rounding(trim)
        return bool((residual <= allowed).all())

    def _rounding(self, trim: Array) -> Array | float:
        """The rounding error of dx/dt."""
        rate = self.dynamics.rate
        return differences.noise(lambda z: rate(self.x + z * self.domain, trim), len(self.x))

    def _state_leeway(self) -> Array:
        return leeway(self.x, self.domain)

    def _candidates(self, start: Array, room: Array, hold_trim: bool) -> list[Array]:
        """States and trims, joined, that Newton's method finds from `start`."""
        rooms = [room * (np.arange(len(room)) < len(self.x)), room] if hold_trim else [room]
        return [nearest_rest(self.dynamics, start, free, self.usual) for free in rooms]

    def _refusal(self, trim: Array, fitted: bool, movable: bool, resting: list[Array]) -> NotAtRest:
        x = self.x
        residual = self.dynamics.rate(x[None], trim)[0]
        message = (
            f"the plant is not at rest at equilibrium = {checks.show(x)} with "
            f"{'the best ' if fitted else ''}trim = {checks.show(trim)}: the residual f + g·trim "
            f"is {checks.show(residual)}, and no change in the fourth digit removes it"
        )
        if not movable:
            size = np.abs(self.dynamics.drift(x[None])).max()
            message = (
                f"drift is {size:.3g} in size at the origin, and no input cancels it. Shift the "
                "equilibrium: pass equilibrium=x_eq and trim=u_eq with f(x_eq) + g(x_eq) u_eq = 0"
            )
        if not resting:
            return NotAtRest(message)
        extent = np.append(self.domain, self.input_scale)
        nearest = min(resting, key=lambda y: np.abs((y - np.append(x, trim)) / extent).max())
        state, held = np.split(nearest, [len(x)])
        where = f"equilibrium={_typed(state)}, trim={_typed(held)}"
        if len(x) > _PRINTED:
            where = "in this error's attributes `equilibrium` and `trim`"
        error = NotAtRest(f"{message}. The nearest equilibrium is {where}")
        error.equilibrium, error.trim = state, held
        return error


def _typed(values: Array) -> list[float]:
    return [float(f"{value:.12g}") + 0.0 for value in values]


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

    try:
        solution = least_squares(
            lambda move: residuals(move[None])[0],
            np.zeros(len(free)),
            lambda move: differences.jacobian(residuals, move[None], _STEP)[0],
            method="dogbox",  # whose Gauss-Newton steps are the shortest, where there is a choice
            gtol=None,
            max_nfev=NEWTON_STEPS,
        )
    except (ArithmeticError, ValueError):  # the search has left the states where f is defined
        return start
    return point(solution.x)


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
        gradient = differences.slope(near, len(x))
        q = differences.curvature(near, len(x))
        lowest = x - domain * np.linalg.lstsq(2 * q.value, gradient.value[0], 1e-10)[0]
        close = (np.abs(lowest - x) <= 2 * leeway(x, domain)).all()
        if close and vanishes(lowest, noise + _AT_REST * usual):
            return lowest
    raise ValueError(
        f"state_cost is {cost(x[None])[0]:.3g} at the equilibrium {checks.show(x)}, not 0. Shift "
        "the equilibrium, or write the cost in x - x_eq"
    )
