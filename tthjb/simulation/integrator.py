"""One closed-loop run to a tight tolerance, from the user's initial state to its `Run`."""

from functools import cache

import numpy as np

from ..arguments import checks, nonfinite
from ..standard.differences import at_origin
from ..standard.problem import Standard
from ..tensor.linalg import Array
from ..threads import limit_threads
from .control import Control
from .endings import left_box
from .integration import SAME_TIME, Integration, Steer, distance_of, slices
from .run import Run
from .times import Times

_LARGE = 300  # from this many states on, threads help
_MARGINAL = 1e-7  # a mode has no time constant if it is slower than the fastest by this factor


def integrate(
    problem: Standard,
    control: Control,
    x0: Array,
    times: Times,
    rtol: float,
    kind: type[Integration] = Integration,
) -> Run:
    """`control`, `x0` and `times` are in the user's units."""
    units = problem.units
    z0 = units.standard_state(x0)

    def state(z: Array) -> Array:  # with the whole turns that x0 had
        return units.user_state(z) + turns

    def steer(z: Array, t: float) -> Array:
        return units.standard_input(control(state(z), t))

    def reach(start: float, end: float) -> bool:
        """Go on between these times, and say whether the end was reached."""
        if times.period is None:
            stretches = _stretches(control, times, start, end)
            return all(path.advance(steer, until, longest) for until, longest in stretches)
        for k, until in times.holds(start, end):
            if k == len(held):
                held.append(control(state(path.y[-1][None, :-1]), k * times.period)[0])
            if not path.advance(_constant(units.standard_input(held[k])), until):
                return False
        return True

    @cache
    def time_constant() -> float:
        unseen = control.remembers or control.timed
        return _time_constant(problem, _constant(np.zeros(problem.inputs)) if unseen else steer)

    turns = np.zeros_like(x0)
    turns[units.angles] = (x0 - units.user_state(z0))[units.angles]
    threads = None if problem.dim >= _LARGE else 1
    with np.errstate(all="ignore"), limit_threads(threads):
        held = [control(x0[None])[0]]  # the control of each sample
        u0 = units.standard_input(held[0])[None]
        require_finite_at(problem, z0[None], u0)
        path = kind(problem, z0, u0, rtol, times)
        while reach(path.t[-1], path.approach.final):
            if path.violation or not path.approach.lengthen(path.verdict()[0], time_constant):
                break
        verdict, accrued = path.ending()
        t, x = path.record()
        u, running = np.empty((len(t), problem.inputs)), np.empty(len(t))
        for rows in slices(0, len(t)):  # in place, since the record may be very long
            z = x[rows].copy()
            x[rows] = state(z)
            if times.period is None:
                u[rows] = _along(control, t[rows], x[rows])
            else:  # a time that is a sample instant but for rounding has the new control
                last = np.minimum(t[rows] / times.period * (1 + SAME_TIME), len(held) - 1)
                u[rows] = [held[int(k)] for k in last]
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
            f"the closed loop is NaN or infinite at x0 = {x0}{nonfinite.undefined_cause()}"
        )


def _time_constant(problem: Standard, steer: Steer) -> float:
    """Of the closed loop's slowest mode at the equilibrium, and at least the unit of time."""
    slopes = at_origin(lambda z: problem.rate(z, steer(z, 0.0)), problem.dim, 1e-6)
    spectrum = np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))
    rates = np.abs(spectrum.real)
    return problem.units.time / rates[rates > _MARGINAL * np.abs(spectrum).max()].min(initial=1)


def _stretches(
    control: Control, times: Times, start: float, end: float
) -> list[tuple[float, float]]:
    """The end of each stretch of the run, and the longest step in it.

    A new one begins where the spacing of the recorded times changes by about a factor of two.
    """
    if not control.timed:
        return [(end, np.inf)]
    longest = control.longest_step * max(times.whole or 0, end)
    if start:  # the run has been lengthened, and is past its recorded times
        return [(end, longest)]
    edges = np.concatenate([[0], [] if times.wanted is None else times.wanted, [times.final]])
    edges = edges[np.diff(edges, append=np.inf) > SAME_TIME * times.final]
    spacing = np.minimum(np.diff(edges), longest)
    firsts = np.flatnonzero(np.diff(np.ceil(np.log2(longest / spacing) - 1e-6), prepend=-1))
    return list(zip(edges[[*firsts[1:], -1]], np.minimum.reduceat(spacing, firsts), strict=True))


def _along(control: Control, t: Array, x: Array) -> Array:
    if not control.timed:
        return control(x)
    return np.vstack([control(state[None], s) for s, state in zip(t, x, strict=True)])


def _constant(u: Array) -> Steer:
    return lambda z, t: u[None].repeat(len(z), axis=0)
