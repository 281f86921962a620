"""A run under a schedule whose setpoint changes in time, as a chain of ordinary runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import checks
from ...arguments.checks import Keywords
from ...law.schedule import Schedule
from ...plants import plant_of
from ...problem.problem import Problem
from ...simulation.control import Feedback
from ...simulation.plant import defined
from ...simulation.run import Run
from ...simulation.times import Times, read_times
from ...tensor.linalg import Array
from .family import ProblemAt, alike

_LOOKS = 4000  # a setpoint function is read at this many times, besides the recorded ones
_LEVELS = 128  # on a ramp, the plant and its cost follow s in this many steps over the whole range
_HALVINGS = 45  # the number of bisections that find the time of a change


def simulate(
    plant: Problem | ProblemAt,
    laws: object,
    setpoint: ArrayLike | Callable[[float], float],
    x0: ArrayLike,
    times: tuple[float, ArrayLike | None, float | None],
    rtol: float | None,
    open_ended: bool,
) -> Run:
    """For `tthjb.simulate`. `times` are its arguments t_final, times and sample_time."""
    if not isinstance(laws, Schedule):
        raise ValueError("a setpoint needs a schedule as the law")
    when = read_times(*times, laws.dim + laws.inputs)
    if open_ended and not callable(setpoint):  # it can go on once the setpoint has stopped changing
        when = when._replace(open_ended=_steps(setpoint)[-1, 0] < when.final)
    return defined(laws.laws[0].units, partial(_run, plant, laws, setpoint, x0, when, rtol))


def _run(
    plant: Problem | ProblemAt,
    laws: Schedule,
    setpoint: ArrayLike | Callable[[float], float],
    x0: ArrayLike,
    times: Times,
    rtol: float | None,
) -> Run:
    at, breaks, levels = _read(setpoint, laws, times)
    if (samples := times.samples) is not None:  # a controller learns of a change at its next sample
        instants = np.append(samples, times.final)
        breaks = instants[instants.searchsorted(breaks - 1e-12 * times.final)]
    problem_at = alike(_moving(plant, laws) if isinstance(plant, Problem) else plant, levels[0])
    x = checks.state("x0", x0, problem_at(levels[0]).dim)
    parts = []
    accrued = 0.0
    for start, end, s in zip(breaks[:-1], breaks[1:], levels, strict=True):
        if end <= start:
            continue
        problem, last = problem_at(s), end >= times.final
        wanted = _between(times.wanted, start, end, last)
        recorded = None if wanted is None else np.append(wanted, end - start)
        law = _law(laws, at, start, end)
        own = Times(end - start, recorded, times.period, times.final, times.open_ended and last)
        part = plant_of(problem).run(law, x, own, rtol)
        accrued += np.exp(-problem.discount * start) * part.accrued
        whole = len(part.t) > 0 and part.t[-1] >= end - start
        # The end of a part is the start of the next, and no time that the user asked for.
        kept = slice(None if not whole or (last and wanted is None) else -1)
        arrays = {name: getattr(part, name)[kept] for name in ("x", "u", "running_cost")}
        parts.append(replace(part, t=start + part.t[kept], t_end=start + part.t_end, **arrays))
        if not whole:
            break
        x = part.x[-1]
    joined: Keywords = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("t", "x", "u", "running_cost")
    }
    violation = float(np.max([part.violation for part in parts]))
    return replace(
        parts[-1],
        accrued=float(accrued),
        outcome="violated" if violation else parts[-1].outcome,
        left_box=any(part.left_box for part in parts),
        violation=violation,
        **joined,
    )


def _between(times: Array | None, start: float, end: float, with_end: bool) -> Array | None:
    if times is None:
        return None
    return times[(times >= start) & ((times < end) | with_end)] - start


def _law(laws: Schedule, at: Callable[[float], float], start: float, end: float) -> Feedback:
    """It reads the setpoint only within this part, whose ends may be jumps."""
    inside = start + (end - start) * np.linspace(1e-6, 1 - 1e-6, 9)
    if len({at(t) for t in inside}) == 1:
        return laws.at(at(inside[0]))
    law_at = lru_cache(maxsize=1)(laws.at)
    return lambda x, t: law_at(at(np.clip(start + t, inside[0], inside[-1])))(x)


def _moving(problem: Problem, laws: Schedule) -> ProblemAt:
    """The one plant, with its cost moved to each setpoint's equilibrium."""

    def problem_at(s: float) -> Problem:
        units = laws.at(s).units
        shift = problem.equilibrium - units.equilibrium
        return problem.replace(
            equilibrium=units.equilibrium,
            trim=units.trim,
            state_cost=lambda x: problem.state_cost(x + shift),
            initial_states=None,
        )

    if (problem.dim, problem.inputs) != (laws.dim, laws.inputs):
        raise ValueError(
            f"law has (states, inputs) = {laws.dim, laws.inputs}, problem has "
            f"{problem.dim, problem.inputs}"
        )
    return problem_at


def _read(
    setpoint: ArrayLike | Callable[[float], float], laws: Schedule, times: Times
) -> tuple[Callable[[float], float], Array, list[float]]:
    """s(t); the times from 0 to the end that part the run; and the plant's s in each part."""
    final = times.final
    if callable(setpoint):
        recorded = np.zeros(0) if times.wanted is None else times.wanted / final
        looks = final * np.unique(np.append(np.linspace(0, 1, _LOOKS + 1), recorded).round(9))
        return _of_function(lambda t: laws.within(setpoint(float(t))), laws, looks)
    steps = _steps(setpoint)
    switches, values = steps[steps[:, 0] < final].T
    levels = [laws.within(value) for value in values]
    return (
        lambda t: levels[switches.searchsorted(t, "right") - 1],
        np.append(switches, final),
        levels,
    )


def _steps(setpoint: ArrayLike) -> Array:
    """The checked pairs (time, value)."""
    steps = checks.array("setpoint", setpoint)
    steps = np.array([[0, steps.item()]]) if steps.size == 1 else steps
    if (
        steps.shape[1:] != (2,)
        or not len(steps)
        or steps[0, 0]
        or (np.diff(steps[:, 0]) <= 0).any()
    ):
        raise ValueError(
            "setpoint must be a number, a function of time, or pairs (time, value) whose times "
            "rise from 0"
        )
    return steps


def _of_function(
    at: Callable[[float], float], laws: Schedule, t: Array
) -> tuple[Callable[[float], float], Array, list[float]]:
    s, (low, high) = np.array([at(time) for time in t]), laws.values[[0, -1]]
    still = np.diff(s) == 0
    rounded = low + (high - low) * np.round((s - low) / (high - low) * _LEVELS) / _LEVELS
    levels = np.where(np.append(still, False) | np.append(False, still), s, rounded)
    changes, breaks = np.flatnonzero(np.diff(levels)), [0.0]
    for i in changes:
        before, after = t[i : i + 2]
        for _ in range(_HALVINGS):
            now = at(middle := (before + after) / 2)
            is_past = abs(now - levels[i]) > abs(now - levels[i + 1])
            before, after = (before, middle) if is_past else (middle, after)
        breaks.append(after)
    return at, np.append(breaks, t[-1]), levels[np.append(0, changes + 1)].tolist()
