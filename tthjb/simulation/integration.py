"""The steps of a closed-loop run: by Dormand and Prince, and by BDF once it is stiff.

SciPy's LSODA takes about two thirds of the time. But it is not re-entrant, so a feedback could not
call an integrator itself. It also leaks memory in SciPy 1.17, and refuses threads in 1.13.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
from scipy.integrate import BDF, RK45, OdeSolver

from .. import resources
from ..arguments import callbacks, nonfinite
from ..paper.assembly import SolverWarning
from ..standard.differences import jacobian
from ..standard.problem import Standard
from ..tensor.linalg import Array
from .approach import Approach
from .endings import BEYOND_RETURN, MAX_STEPS, escaped, relative_move
from .times import Times

Steer = Callable[[Array, float], Array]  # from standard states and a time to standard inputs
SAME_TIME = 1e-12  # two times count as equal if their relative difference is below this
_AT_ONCE = 1024  # the number of recorded states that are processed together
_ROOM = 0.7  # a step aims at this fraction of the longest move

_EXPLICIT_STEPS = 12  # the number of explicit steps between two tests for stiffness
_STIFF = 1.5  # a run is stiff if its step is this many time constants of its fastest mode
_POWERS = 8  # the steps of the power method that estimates that mode's rate
# BDF pays only if it saves this many explicit steps in the whole run, and this many before it must
# begin again.
_WORTHWHILE = 600, 40

# At a jump of f, such as dry friction, a state comes to rest while the integrator goes on in tiny
# steps. That is recognised when this many steps hardly advance the time, and move the state by less
# than `_CREEP_TOLERANCES` times the error tolerance.
_CREEP_STEPS = 500
_CREEP_TOLERANCES = 100
_IMPROVING = 0.02  # steps are growing, or a motion is dying out, if it changes by this fraction
# A run that moves outward in ever shorter steps, beyond this multiple of the box and of its initial
# state, is given up if it would need more steps than the second number.
_OUTSIDE, _RUNAWAY_STEPS = 3, MAX_STEPS // 10


def slices(start: int, stop: int) -> Iterator[slice]:
    return (slice(i, min(i + _AT_ONCE, stop)) for i in range(start, stop, _AT_ONCE))


def distance_of(problem: Standard, z: Array) -> float:
    return float(np.abs(problem.wrap(z)).max())


def _running_cost(solver: OdeSolver, y: Array) -> float:
    return solver.fun(solver.t, y)[-1]


class Integration:
    """The standard state with the cost so far appended, at the user's times `t`."""

    def __init__(self, problem: Standard, z0: Array, u0: Array, rtol: float, times: Times) -> None:
        self.problem, self.rtol, self.wanted = problem, rtol, times.wanted
        self.t, self.y, self.trouble = [0.0], [np.append(z0, 0)], ""
        self.approach = Approach(
            self.y[0], times, problem.wrap, problem.discount / problem.units.time
        )
        self.recorded = np.empty((0 if self.wanted is None else len(self.wanted), problem.dim))
        self.count = 0  # of the recorded states
        self.size = float(np.abs(z0).max()) or 1.0
        # No tolerance is finer than the plant's own rounding.
        units, noise = problem.units, problem.drift_noise
        self.resolution = float(
            max(10 * noise.max(), 1e-15 * abs(units.equilibrium / units.scale).max())
        )
        self.violation, self.stiff = 0.0, False
        self.step: float | None = None  # a length that suits the next step, in standard time
        self.limit = np.inf  # the length in which the state would move as far as it may
        self._check(z0[None])
        spent = problem.running_cost(z0[None], u0)[0] or self.size**2
        floor = np.maximum(1e-3 * rtol * min(self.size, 1), 0.1 * noise)
        self.atol = np.append(floor, max(1e-3 * rtol, self.resolution / 100) * spent)

    def ending(self) -> tuple[str, float]:
        """The outcome, and the cost in the user's units."""
        outcome, further = (self.trouble, 0.0) if self.trouble else self.verdict()
        spent, trusted = self.y[-1][-1] + further, self.approach.trusted_cost
        if outcome == "blew_up" or (outcome in ("stalled", "unsettled") and spent < trusted):
            spent = trusted
        return "violated" if self.violation else outcome, float(spent) * self.problem.units.value

    def verdict(self) -> tuple[str, float]:
        """The outcome of a run that has reached its final time, and any cost that is due then."""
        return self.approach.outcome(self.rtol, 10 * self.atol[:-1], self.resolution), 0.0

    def record(self) -> tuple[Array, Array]:
        """The times and the standard states that the run returns."""
        if self.wanted is None:
            return np.array(self.t), np.array(self.y)[:, :-1].copy()
        return self.wanted[: self.count], self.recorded[: self.count]

    def advance(self, control: Steer, until: float, longest: float = np.inf) -> bool:
        """Go on under `control` up to the time `until`, and say whether that was reached.

        No step is longer than `longest`, which is finite if the control depends on time.
        """
        self.control, self.longest = control, longest
        self.trouble = self._steps(until)
        if self.trouble == "unsettled":
            warnings.warn(
                f"the integrator stopped at t = {self.t[-1]:.4g}, as its steps had become too "
                f"short{nonfinite.undefined_cause()}. The law or the plant may switch rapidly: try "
                "sample_time, a larger rtol or a shorter run",
                SolverWarning,
                stacklevel=9,
            )
        return not self.trouble

    def _rates(self, t: float, z: Array) -> Array:
        """Of the states and of the cost. The standard time t counts from the solver's origin."""
        problem, unit = self.problem, self.problem.units.time
        u, rates = self.control(z, self.origin + t * unit), np.empty((len(z), problem.dim + 1))
        rates[:, :-1] = (problem.rate_past_constraints or problem.rate)(z, u)
        rates[:, -1] = problem.running_cost(z, u)
        if problem.discount:
            rates[:, -1] *= problem.discount_factor(self.origin / unit + t)
        return rates

    def _slopes(self, t: float, y: Array) -> Array:
        steps = 1e-6 * np.maximum(np.abs(y[:-1]), 1e-3 * self.size) + 10 * self.resolution
        slopes = jacobian(partial(self._rates, t), y[None, :-1], steps)[0]
        return np.pad(np.nan_to_num(slopes, posinf=0, neginf=0), ((0, 0), (0, 1)))

    def _solver(self, until: float) -> OdeSolver:
        """Its time starts at 0, so that it can take very short steps after a jump."""
        unit, self.origin = self.problem.units.time, self.t[-1]
        span = (until - self.origin) / unit
        return (partial(BDF, jac=self._slopes) if self.stiff else RK45)(
            lambda t, y: self._rates(t, y[None, :-1])[0],
            0.0,
            self.y[-1],
            span,
            first_step=min(self.step, span) if self.step and not self.stiff else None,
            max_step=min(self.limit, self.longest / unit),
            rtol=self.rtol,
            atol=self.atol,
        )

    def _is_stiff(self, solver: OdeSolver, until: float) -> bool:
        step = solver.step_size * self.problem.units.time
        if ((np.array([self.approach.final, until]) - self.t[-1]) / step < _WORTHWHILE).any():
            return False
        if solver.step_size >= solver.max_step * _ROOM:  # something else keeps the steps short
            return False
        slopes = self._slopes(solver.t, solver.y)[:-1, :-1] * solver.step_size / _STIFF
        mode = callbacks.pattern(1, len(slopes))[0]
        sizes = [np.linalg.norm(mode := slopes @ mode) for _ in range(_POWERS)]
        return not sizes[-1] <= sizes[_POWERS // 2 - 1]

    def _steps(self, until: float) -> str:
        unit, solver = self.problem.units.time, self._solver(until)
        allowed = MAX_STEPS + int((until - self.t[-1]) / self.longest)
        earlier = self.approach.steps
        for _ in range(allowed):
            resources.check_time()
            count = self.approach.steps - earlier + 1  # with this one, but without rejected ones
            before = solver.t
            solver.step()
            if self._moved_too_far(solver):
                solver = self._solver(until)
                continue
            stuck = solver.status == "failed" or solver.t == before
            if stuck and not self._steady([later := min(self.t[-1] * (1 + SAME_TIME), until)]):
                # The control jumps here, by more than the shortest step can resolve.
                self._rest(later, lambda y: 0.0)
                if until - later <= SAME_TIME * until:
                    return self._rest(until, lambda y: 0.0)
                solver = self._solver(until)
                continue
            if not np.isfinite(solver.y).all() or (stuck and not self._at_equilibrium()):
                return "blew_up"
            if stuck or (count % _CREEP_STEPS == 0 and self._creeping(until)):
                looks = int((until - self.t[-1]) / self.longest) + 2
                if self._steady(np.linspace(self.t[-1], until, looks)):
                    return self._rest(until, partial(_running_cost, solver))
                if stuck:
                    return "unsettled"
            if count % _CREEP_STEPS == 0 and (outcome := self._hopeless(until, allowed - count)):
                return outcome
            done = solver.status == "finished"
            t = until if done else self.origin + solver.t * unit
            self._add(t, solver.y.copy(), solver.dense_output)
            fading = self.problem.discount_factor(t / unit / 2)
            if escaped(fading * np.abs(solver.y[:-1]).max(), self.size, BEYOND_RETURN):
                return "blew_up"
            if done:
                return ""
            if not self.stiff and count % _EXPLICIT_STEPS == 0 and self._is_stiff(solver, until):
                self.stiff = True
                solver = self._solver(until)
        return "unsettled"

    def _moved_too_far(self, solver: OdeSolver) -> bool:
        """Whether the solver's last step must be taken again. This also limits its next one."""
        z = self.problem.wrap(self.y[-1][:-1])
        move = relative_move(z, (solver.y - self.y[-1])[:-1])
        matters = move > 0 and not escaped(np.abs(z).max(), self.size)
        self.limit = _ROOM * solver.step_size / move if matters else np.inf
        solver.max_step = min(self.limit, self.longest / self.problem.units.time)
        self.step = solver.h_abs
        return bool(matters and move > 1)

    def _steady(self, times: Iterable[float]) -> bool:
        """Whether the control of the last state is the same at these times as it is now."""
        if np.isinf(self.longest):
            return True
        z = self.y[-1][None, :-1]
        now = self.control(z, self.t[-1])
        return all(
            np.allclose(self.control(z, t), now, self.rtol, 0, equal_nan=True) for t in times
        )

    def _add(self, t: float, y: Array, interpolant: Callable[[], Callable[..., Array]]) -> None:
        unit, region, start = self.problem.units.time, self.problem.region, self.t[-1]

        def between(times: Array) -> Array:
            return interpolant()((times - self.origin) / unit).T

        def states(times: Array) -> Array:
            return between(times)[:, :-1]

        if region is not None:
            self._note(region.violation_along(states, start, t, self.rtol))
        self.t.append(t)
        self.y.append(y)
        self.approach.add(t, y, lambda s: between(np.array([s]))[0])
        if self.wanted is not None:
            for rows in slices(self.count, int(self.wanted.searchsorted(t, side="right"))):
                self.recorded[rows], self.count = states(self.wanted[rows]), rows.stop
                self._check(self.recorded[rows])
            if len(self.t) > 2 * _CREEP_STEPS:
                del self.t[:-_CREEP_STEPS], self.y[:-_CREEP_STEPS]

    def _check(self, z: Array) -> None:
        if self.problem.region is not None:
            self._note(self.problem.region.violation_at(z, self.rtol))

    def _note(self, broken: float) -> None:
        self.violation = float(np.maximum(self.violation, broken))  # which keeps a NaN

    def _at_equilibrium(self) -> bool:
        distance = distance_of(self.problem, self.y[-1][:-1])
        return bool(distance <= _CREEP_TOLERANCES * self.atol[:-1].max())

    def _hopeless(self, until: float, steps_left: int) -> str:
        """The outcome, if the last steps show that those which are left cannot reach the end.

        A fast transient takes short steps too, but they grow, or its motion dies out. A state that
        escapes may never get `BEYOND_RETURN`, as it spins ever faster or its law is noisy there.
        """
        times, states = self.t[-_CREEP_STEPS:], np.array(self.y[-_CREEP_STEPS:])[:, :-1]
        middle = len(times) // 2
        before, lately = times[middle] - times[0], times[-1] - times[middle - 1]
        first, second = states[:middle], states[middle:]
        distance = distance_of(self.problem, second)
        quickening = lately < (1 - _IMPROVING) * before
        runaway = quickening and distance > distance_of(self.problem, first)
        gone = escaped(distance, self.size)
        if gone and (runaway or lately < self.rtol * times[-1]):
            return "blew_up"
        needed = middle * (until - times[-1]) / (lately + 1e-300)  # at the present pace
        if runaway and escaped(distance, self.size, _OUTSIDE) and needed > _RUNAWAY_STEPS:
            return "unsettled"
        dying = (np.ptp(second, axis=0) < (1 - _IMPROVING) * np.ptp(first, axis=0)).any()
        if needed <= steps_left or dying or lately > (1 + _IMPROVING) * before:
            return ""
        return "blew_up" if gone else "unsettled"

    def _creeping(self, until: float) -> bool:
        recent = np.array(self.y[-_CREEP_STEPS:])[:, :-1]
        tolerance = self.atol[:-1] + self.rtol * np.abs(recent[-1])
        elapsed = self.t[-1] - self.t[-_CREEP_STEPS]
        slow = elapsed < min(_CREEP_STEPS / MAX_STEPS * (until - self.t[-1]), self.longest)
        still = (np.ptp(recent, axis=0) <= _CREEP_TOLERANCES * tolerance).all()
        # A state that slides along the jump moves little only because so little time passes.
        first, second = np.split(recent, 2)
        slides = np.abs(second.mean(axis=0) - first.mean(axis=0)) > np.ptp(recent, axis=0) / 4
        return bool(slow and still and (self._at_equilibrium() or not slides.any()))

    def _rest(self, until: float, running_cost: Callable[[Array], float]) -> str:
        """Stay where the state is. The cost goes on, unless that is at the equilibrium."""
        y = self.y[-1].copy()
        span = (until - self.t[-1]) / self.problem.units.time
        rho = self.problem.discount
        if not self._at_equilibrium():
            y[-1] += running_cost(y) * (-np.expm1(-rho * span) / rho if rho else span)
        self._add(until, y, lambda: lambda t: np.repeat(y[:, None], len(t), axis=1))
        return ""
