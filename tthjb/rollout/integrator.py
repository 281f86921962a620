"""One closed-loop run to a tight tolerance, by a method that switches to BDF where it is stiff."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import BDF, LSODA

from ..arguments import callbacks, checks
from ..paper.assembly import SolverWarning
from ..standard.differences import jacobian
from ..standard.problem import Standard
from ..tensor.linalg import Array
from ..threads import limit_threads
from .approach import Approach
from .controller import Control
from .endings import BEYOND_RETURN, MAX_STEPS, SLACK, escaped, left_box
from .run import Run, Times

_LARGE = 300  # states, from which on threads help, and BDF's reuse of its Jacobian
# At a jump of f, such as dry friction, a state comes to rest while the integrator creeps on. That
# is recognised when this many steps neither get anywhere in time nor leave the error tolerance.
_CREEP_STEPS, _CREEP_TOLERANCES = 500, 100
_WITHIN_A_STEP = np.linspace(0, 1, 9)[1:]  # where the limits on the state are checked


def integrate(problem: Standard, control: Control, x0: Array, times: Times, rtol: float) -> Run:
    """`control`, `x0` and `times` are in the user's units."""
    units, (t_final, wanted, samples) = problem.units, times
    z0 = units.standard_state(x0)

    def state(z: Array) -> Array:  # with the whole turns that x0 had
        return units.user_state(z) + turns

    turns = np.zeros_like(x0)
    turns[units.angles] = (x0 - units.user_state(z0))[units.angles]
    threads = None if problem.dim >= _LARGE else 1
    with np.errstate(all="ignore"), limit_threads(threads):
        u0 = units.standard_input(control(x0[None]))
        if not np.isfinite(problem.rate(z0[None], u0) + problem.running_cost(z0[None], u0)).all():
            raise ValueError(f"the closed loop is NaN or infinite at x0 = {checks.show(x0)}")
        path, held = _Path(problem, z0, u0, rtol, times), []
        if samples is None:
            path.advance(lambda z, t: units.standard_input(control(state(z), t)), t_final)
        else:
            for until in [*samples[1:], t_final]:
                held.append(control(state(path.y[-1][None, :-1]), path.t[-1])[0])
                if not path.advance(_constant(units.standard_input(held[-1])), until):
                    break
        t, y = np.array(path.t), np.array(path.y)
        verdict, accrued = path.ending()
        if wanted is not None:
            t, y = wanted[: len(path.recorded)], np.reshape(path.recorded, (-1, y.shape[1]))
        x = state(y[:, :-1])
        if samples is None:
            u = _along(control, t, x)
        else:  # a time that is a sample instant but for rounding has the new control
            u = np.array(held)[samples[: len(held)].searchsorted(t * (1 + 1e-12), "right") - 1]
        running = units.cost * problem.running_cost(y[:, :-1], units.standard_input(u))
    outside, distance = left_box(path.approach.peak), distance_of(problem, path.y[-1][:-1])
    return Run(
        t, x, u, running, accrued, verdict, outside, distance=distance, violation=path.violation
    )


def distance_of(problem: Standard, z: Array) -> float:
    return float(np.abs(problem.wrap(z)).max())


def _along(control: Control, t: Array, x: Array) -> Array:
    if not control.timed or not len(t):
        return callbacks.in_batches(control, x)
    return np.vstack([control(state[None], s) for s, state in zip(t, x, strict=True)])


def _constant(u: Array) -> Callable[[Array, float], Array]:
    return lambda z, t: u[None].repeat(len(z), axis=0)


class _Path:
    """The standard state with the cost so far appended, at the user's times `t`."""

    def __init__(self, problem: Standard, z0: Array, u0: Array, rtol: float, times: Times) -> None:
        self.problem, self.rtol, self.wanted = problem, rtol, times.wanted
        self.t, self.y, self.trouble = [0.0], [np.append(z0, 0)], ""
        self.approach = Approach(self.y[0], times.final, problem.wrap)
        self.recorded: list[Array] = []
        self.size = float(np.abs(z0).max()) or 1.0
        # No tolerance is finer than the plant's own rounding.
        units, noise = problem.units, problem.drift_noise
        self.resolution = float(
            max(10 * noise.max(), 1e-15 * abs(units.equilibrium / units.scale).max())
        )
        self.violation = (
            problem.region.violation(problem.region.clearance(z0[None]), SLACK)
            if problem.region
            else 0.0
        )
        spent = problem.running_cost(z0[None], u0)[0] or self.size**2
        floor = np.maximum(1e-3 * rtol * min(self.size, 1), 0.1 * noise)
        self.atol = np.append(floor, max(1e-3 * rtol, self.resolution / 100) * spent)

    def ending(self) -> tuple[str, float]:
        """The outcome, and the cost in the user's units."""
        problem, (z, spent) = self.problem, np.split(self.y[-1], [-1])
        verdict = self.trouble
        if not verdict and problem.horizon is None:
            verdict = self.approach.outcome(self.rtol, 10 * self.atol[:-1], self.resolution)
        elif not verdict:
            verdict = "completed" if problem.ends_at(self.t[-1]) else "unsettled"
        if verdict == "completed":
            spent = spent + problem.final_cost(z[None])
        return "violated" if self.violation else verdict, float(spent[0]) * problem.units.value

    def advance(self, control: Callable[[Array, float], Array], until: float) -> bool:
        """Go on under `control` up to the time `until`, and say whether that was reached."""
        problem, unit = self.problem, self.problem.units.time
        rate = problem.rate_past_limits or problem.rate

        def rates(t: float, z: Array) -> Array:
            u = control(z, t * unit)
            spent = problem.fade(t) * problem.running_cost(z, u)
            return np.column_stack([rate(z, u), spent])

        def slopes(t: float, y: Array) -> Array:
            steps = 1e-6 * np.maximum(np.abs(y[:-1]), 1e-3 * self.size) + 10 * self.resolution
            return np.pad(jacobian(lambda z: rates(t, z), y[None, :-1], steps)[0], ((0, 0), (0, 1)))

        solver = (LSODA if problem.dim < _LARGE else BDF)(
            lambda t, y: rates(t, y[None, :-1])[0],
            self.t[-1] / unit,
            self.y[-1],
            until / unit,
            rtol=self.rtol,
            atol=self.atol,
            jac=slopes,
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")
            self.trouble = self._steps(solver, until)
        if self.trouble == "unsettled":
            warnings.warn(
                f"the integrator stopped at t = {self.t[-1]:.4g} after {MAX_STEPS} steps. The law "
                "or the plant may switch rapidly: try sample_time, a larger rtol or a shorter run",
                SolverWarning,
                stacklevel=5,
            )
        return not self.trouble

    def _steps(self, solver: Any, until: float) -> str:
        unit = self.problem.units.time
        for count in range(1, MAX_STEPS + 1):
            before = solver.t
            solver.step()
            stuck = solver.status == "failed" or solver.t == before
            if not np.isfinite(solver.y).all() or (stuck and not self._arrived()):
                return "blew_up"
            if stuck or (count % _CREEP_STEPS == 0 and self._creeping(until)):
                return self._rest(until, lambda y: solver.fun(solver.t, y)[-1])
            done = solver.status == "finished"
            self._add(until if done else solver.t * unit, solver.y.copy(), solver.dense_output)
            if escaped(np.abs(solver.y[:-1]).max(), self.size, BEYOND_RETURN):
                return "blew_up"
            if done:
                return ""
        return "unsettled"

    def _add(self, t: float, y: Array, interpolant: Callable[[], Callable[..., Array]]) -> None:
        unit, region = self.problem.units.time, self.problem.region
        if region is not None:
            between = interpolant()((self.t[-1] + _WITHIN_A_STEP * (t - self.t[-1])) / unit)
            broken = region.violation(region.clearance(between[:-1].T), SLACK + 10 * self.rtol)
            self.violation = max(self.violation, broken)
        self.t.append(t)
        self.y.append(y)
        self.approach.add(t, y, lambda s: interpolant()(np.array([s / unit]))[:, 0])
        if self.wanted is not None:
            due = self.wanted[len(self.recorded) : self.wanted.searchsorted(t, side="right")]
            self.recorded.extend(interpolant()(due / unit).T if len(due) else [])

    def _arrived(self) -> bool:
        distance = distance_of(self.problem, self.y[-1][:-1])
        return bool(distance <= _CREEP_TOLERANCES * self.atol[:-1].max())

    def _creeping(self, until: float) -> bool:
        recent = np.array(self.y[-_CREEP_STEPS:])[:, :-1]
        tolerance = self.atol[:-1] + self.rtol * np.abs(recent[-1])
        progress = (self.t[-1] - self.t[-_CREEP_STEPS]) / (until - self.t[-1])
        still = (np.ptp(recent, axis=0) <= _CREEP_TOLERANCES * tolerance).all()
        # A state that slides along the jump moves little only because so little time passes.
        first, second = np.split(recent, 2)
        slides = np.abs(second.mean(axis=0) - first.mean(axis=0)) > np.ptp(recent, axis=0) / 4
        return bool(
            progress < _CREEP_STEPS / MAX_STEPS and still and (self._arrived() or not slides.any())
        )

    def _rest(self, until: float, running_cost: Callable[[Array], float]) -> str:
        """Stay where the state is. The cost goes on, unless that is at the equilibrium."""
        y, span = self.y[-1].copy(), (until - self.t[-1]) / self.problem.units.time
        rho = self.problem.discount
        if not self._arrived():
            y[-1] += running_cost(y) * (-np.expm1(-rho * span) / rho if rho else span)
        self._add(until, y, lambda: lambda t: np.repeat(y[:, None], len(t), axis=1))
        return ""
