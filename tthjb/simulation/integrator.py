"""One closed-loop run to a tight tolerance, by a method that switches to BDF where it is stiff."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import BDF, LSODA

from .. import resources
from ..arguments import callbacks, checks
from ..paper.assembly import SolverWarning
from ..resources import limit_threads
from ..standard.differences import jacobian
from ..standard.problem import Standard
from ..tensor.linalg import Array
from .endings import BEYOND_RETURN, MAX_STEPS, Approach, escaped, left_box
from .run import Control, Run, Times

Steer = Callable[[Array, float], Array]  # from standard states and a time to standard inputs
_LARGE = 300  # from this many states on, threads help, and BDF is quicker than LSODA
# At a jump of f, such as dry friction, a state comes to rest while the integrator goes on in tiny
# steps. That is recognised when this many steps hardly advance the time, and move the state by less
# than `_CREEP_TOLERANCES` times the error tolerance.
_CREEP_STEPS = 500
_CREEP_TOLERANCES = 100
_AT_ONCE = 1024  # the number of recorded states that are processed together
_SAME_TIME = 1e-12  # two times count as equal if their relative difference is below this


def integrate(
    problem: Standard,
    control: Control,
    x0: Array,
    times: Times,
    rtol: float,
    kind: type[Integration] | None = None,
) -> Run:
    """`control`, `x0` and `times` are in the user's units."""
    units, samples = problem.units, times.samples
    z0 = units.standard_state(x0)

    def state(z: Array) -> Array:  # with the whole turns that x0 had
        return units.user_state(z) + turns

    def steer(z: Array, t: float) -> Array:
        return units.standard_input(control(state(z), t))

    turns = np.zeros_like(x0)
    turns[units.angles] = (x0 - units.user_state(z0))[units.angles]
    threads = None if problem.dim >= _LARGE else 1
    with np.errstate(all="ignore"), limit_threads(threads):
        u0 = units.standard_input(control(x0[None]))
        require_finite_at(problem, z0[None], u0)
        path, held = (kind or Integration)(problem, z0, u0, rtol, times), []
        if samples is None:
            for until, longest in _stretches(control, times):
                if not path.advance(steer, until, longest):
                    break
        else:
            for until in [*samples[1:], times.final]:
                held.append(control(state(path.y[-1][None, :-1]), path.t[-1])[0])
                if not path.advance(_constant(units.standard_input(held[-1])), until):
                    break
        verdict, accrued = path.ending()
        t, x = path.record()
        u, running = np.empty((len(t), problem.inputs)), np.empty(len(t))
        for rows in _slices(0, len(t)):  # in place, since the record may be very long
            z = x[rows].copy()
            x[rows] = state(z)
            if samples is None:
                u[rows] = _along(control, t[rows], x[rows])
            else:  # a time that is a sample instant but for rounding has the new control
                last = samples[: len(held)].searchsorted(t[rows] * (1 + 1e-12), "right") - 1
                u[rows] = [held[k] for k in last]
            running[rows] = units.cost * problem.running_cost(z, units.standard_input(u[rows]))
    return Run(
        t,
        x,
        u,
        running,
        accrued,
        verdict,
        left_box(path.approach.peak),
        distance=distance_of(problem, path.y[-1][:-1]),
        violation=path.violation,
        t_end=path.t[-1],
    )


def require_finite_at(problem: Standard, z: Array, u: Array) -> None:
    """The closed loop must be finite at the initial states z, where the inputs are u."""
    bad = ~np.isfinite(problem.rate(z, u).sum(axis=1) + problem.running_cost(z, u))
    if bad.any():
        x0 = checks.show(problem.units.user_state(z[bad][0]))
        raise ValueError(
            f"the closed loop is NaN or infinite at x0 = {x0}{callbacks.undefined_cause()}"
        )


def _stretches(control: Control, times: Times) -> list[tuple[float, float]]:
    """The end of each stretch of the run, and the longest step in it.

    A new one begins where the spacing of the recorded times changes by about a factor of two.
    """
    if not control.timed:
        return [(times.final, np.inf)]
    longest = control.longest_step * (times.whole or times.final)
    edges = np.concatenate([[0], [] if times.wanted is None else times.wanted, [times.final]])
    edges = edges[np.diff(edges, append=np.inf) > _SAME_TIME * times.final]
    spacing = np.minimum(np.diff(edges), longest)
    firsts = np.flatnonzero(np.diff(np.ceil(np.log2(longest / spacing) - 1e-6), prepend=-1))
    return list(zip(edges[[*firsts[1:], -1]], np.minimum.reduceat(spacing, firsts), strict=True))


def _slices(start: int, stop: int) -> Iterator[slice]:
    return (slice(i, min(i + _AT_ONCE, stop)) for i in range(start, stop, _AT_ONCE))


def distance_of(problem: Standard, z: Array) -> float:
    return float(np.abs(problem.wrap(z)).max())


def _along(control: Control, t: Array, x: Array) -> Array:
    if not control.timed:
        return control(x)
    return np.vstack([control(state[None], s) for s, state in zip(t, x, strict=True)])


def _running_cost(solver: Any, y: Array) -> float:
    return solver.fun(solver.t, y)[-1]


def _constant(u: Array) -> Steer:
    return lambda z, t: u[None].repeat(len(z), axis=0)


class Integration:
    """The standard state with the cost so far appended, at the user's times `t`."""

    def __init__(self, problem: Standard, z0: Array, u0: Array, rtol: float, times: Times) -> None:
        self.problem, self.rtol, self.wanted = problem, rtol, times.wanted
        self.t, self.y, self.trouble = [0.0], [np.append(z0, 0)], ""
        self.approach = Approach(self.y[0], times.final, problem.wrap)
        self.recorded = np.empty((0 if self.wanted is None else len(self.wanted), problem.dim))
        self.count = 0  # of the recorded states
        self.size = float(np.abs(z0).max()) or 1.0
        # No tolerance is finer than the plant's own rounding.
        units, noise = problem.units, problem.drift_noise
        self.resolution = float(
            max(10 * noise.max(), 1e-15 * abs(units.equilibrium / units.scale).max())
        )
        self.violation = 0.0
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
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")
            self.trouble = self._steps(until)
        if self.trouble == "unsettled":
            warnings.warn(
                f"the integrator stopped at t = {self.t[-1]:.4g}, as its steps had become too "
                f"short{callbacks.undefined_cause()}. The law or the plant may switch rapidly: try "
                "sample_time, a larger rtol or a shorter run",
                SolverWarning,
                stacklevel=6,
            )
        return not self.trouble

    def _solver(self, until: float) -> Any:
        """Its time starts at 0, so that it can take very short steps after a jump."""
        problem, unit, self.origin = self.problem, self.problem.units.time, self.t[-1]
        rate = problem.rate_past_constraints or problem.rate

        def rates(t: float, z: Array) -> Array:
            u = self.control(z, self.origin + t * unit)
            spent = problem.discount_factor(self.origin / unit + t) * problem.running_cost(z, u)
            return np.column_stack([rate(z, u), spent])

        def slopes(t: float, y: Array) -> Array:
            steps = 1e-6 * np.maximum(np.abs(y[:-1]), 1e-3 * self.size) + 10 * self.resolution
            return np.pad(jacobian(lambda z: rates(t, z), y[None, :-1], steps)[0], ((0, 0), (0, 1)))

        return (LSODA if problem.dim < _LARGE else BDF)(
            lambda t, y: rates(t, y[None, :-1])[0],
            0.0,
            self.y[-1],
            (until - self.origin) / unit,
            max_step=self.longest / unit,
            rtol=self.rtol,
            atol=self.atol,
            jac=slopes,
        )

    def _steps(self, until: float) -> str:
        unit, solver = self.problem.units.time, self._solver(until)
        for count in range(1, MAX_STEPS + int((until - self.t[-1]) / self.longest) + 1):
            resources.check_time()
            before = solver.t
            solver.step()
            stuck = solver.status == "failed" or solver.t == before
            if stuck and not self._steady([later := min(self.t[-1] * (1 + _SAME_TIME), until)]):
                # The control jumps here, by more than the shortest step can resolve.
                self._rest(later, lambda y: 0.0)
                if until - later <= _SAME_TIME * until:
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
            if count % _CREEP_STEPS == 0 and (outcome := self._standstill()):
                return outcome
            done = solver.status == "finished"
            t = until if done else self.origin + solver.t * unit
            self._add(t, solver.y.copy(), solver.dense_output)
            if escaped(np.abs(solver.y[:-1]).max(), self.size, BEYOND_RETURN):
                return "blew_up"
            if done:
                return ""
        return "unsettled"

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
            for rows in _slices(self.count, int(self.wanted.searchsorted(t, side="right"))):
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

    def _standstill(self) -> str:
        """The outcome if the last steps were all but zero, and not growing as in a fast transient.

        A state that escapes in a finite time may never get `BEYOND_RETURN`, because rounding in a
        polynomial law shortens the steps on its way. It has blown up once they no longer change
        the time within its tolerance.
        """
        before, now = self.t[-_CREEP_STEPS], self.t[-1]
        gone = escaped(distance_of(self.problem, self.y[-1][:-1]), self.size)
        if gone and now - before < self.rtol * before:
            return "blew_up"
        stands = now - before < min(before, _SAME_TIME * self.problem.units.time)
        return "unsettled" if stands else ""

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
