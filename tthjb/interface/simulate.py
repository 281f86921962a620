"""The closed loop in time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import checks, limits, undefined
from ..arguments.matrices import ROUNDING
from ..extensions.setpoints import tracking
from ..extensions.setpoints.family import ProblemAt
from ..extensions.setpoints.laws import Schedule
from ..extensions.stochastic import noisy
from ..problem.problem import Problem
from ..simulation.controller import Feedback, controller, require_long_enough
from ..simulation.run import Run, Times
from ..standard.units import Units
from ..tensor.linalg import Array
from . import support

_USUAL = 30.0  # the length of a run
_FADING = 10  # a discount has faded by this exponent


def simulate(
    problem: Problem | ProblemAt,
    law: Feedback | Schedule,
    x0: ArrayLike,
    t_final: float | None = None,
    *,
    times: ArrayLike | None = None,
    rtol: float | None = None,
    sample_time: float | None = None,
    paths: int = 1000,
    seed: int = 0,
    setpoint: ArrayLike | Callable[[float], float] | None = None,
) -> Run:
    """Integrate the closed loop from `x0`, by a method that switches to BDF where it is stiff.

    A large sparse problem is run on its full plant, by a scheme that reuses sparse factorisations.
    With noise, the run holds many paths and their means. `cost` is then the mean cost up to
    `t_final`, and `cost_error` its standard error. The time step keeps its bias below that.

    Args:
        problem: the plant and its cost. It need not be the one that the law was designed for.
        law: a law, any function from (N, d) to (N, m), or None to hold the input at its trim. A
            function that needs a second argument gets the time, as law(x, t). No step is then
            longer than the spacing of `times`, or than a thousandth of the run.
        x0: the initial state.
        t_final: when to stop. By default the horizon, or else 30; with noise and a discount ρ,
            10 / ρ.
        times: where to record the run. By default, at the integrator's own steps.
        rtol: the integrator's relative tolerance: by default 1e-7, or 3e-4 if large and sparse.
        sample_time: if given, the law is evaluated this often, and its control held in between.
        paths, seed: of the noise. Two calls with the same ones meet the same noise, whatever their
            laws, so their `costs` can be compared path by path.
        setpoint: the s of a schedule: a number, pairs (time, value) for steps, or a function of
            time. `problem` may then be the schedule's `problem_at`. If it is one problem, that
            plant is run, with its cost moved to each equilibrium. The outcome is that at the last
            setpoint, unless a limit was broken before.

    Raises:
        ValueError: if the run reaches a state at which one of your functions is NaN or infinite.
    """
    rtol = None if rtol is None else checks.positive("rtol", rtol, below=1)
    if isinstance(law, Schedule) != (setpoint is not None):
        raise ValueError("a schedule needs a setpoint, and a setpoint needs a schedule as the law")
    if isinstance(law, Schedule):
        end = checks.positive("t_final", _USUAL if t_final is None else t_final)
        when = _times(end, times, sample_time, law.dim + law.inputs)
        work = partial(tracking.run, problem, law, setpoint, x0, when, rtol)
        return defined(law.laws[0].units, work)
    problem = support.require_problem(problem, x0=x0)
    x0, t_final = checks.state("x0", x0, problem.dim), final_time(problem, t_final)
    require_long_enough(law, t_final)
    paths, seed = checks.integer("paths", paths, 1, limits.PATHS), checks.integer("seed", seed, 0)
    when = _times(t_final, times, sample_time, problem.dim + problem.inputs)
    standard = problem.standard
    if problem.noise is None:
        return defined(standard.units, partial(problem.plant.run, law, x0, when, rtol))
    control = controller(standard, law, when.samples is not None)
    return noisy.run(standard, control, x0, when, paths, seed, rtol)


def defined(units: Units, work: Callable[[], Run]) -> Run:
    """The run, unless it ended because one of the user's functions is not finite on its way."""
    with undefined.watching(units) as watch:
        run = work()
    if run.outcome == "blew_up" or not np.isfinite(run.accrued + run.violation):
        watch.refuse()
    return run


def final_time(problem: Problem, given: float | None) -> float:
    if given is None:
        fades = problem.discount and problem.noise is not None
        return problem.horizon or (_FADING / problem.discount if fades else _USUAL)
    t_final = checks.positive("t_final", given)
    if problem.horizon is not None and t_final > problem.horizon * (1 + ROUNDING):
        raise ValueError(f"t_final = {t_final:g} is past the problem's horizon {problem.horizon:g}")
    at_horizon = problem.horizon is not None and t_final > problem.horizon * (1 - ROUNDING)
    return problem.horizon if problem.horizon and at_horizon else t_final


def _times(t_final: float, times: ArrayLike | None, sample_time: float | None, width: int) -> Times:
    """`width` is the number of states and inputs, which are recorded at each of the `times`."""
    samples = _sample_instants(sample_time, t_final)
    if times is None:
        return Times(t_final, None, samples)
    checks.require_room("times", np.size(times) * (width + 2))
    wanted = np.atleast_1d(checks.vector("times", times))
    steps = np.diff(wanted.ravel(), prepend=0, append=t_final)
    if wanted.ndim > 1 or not wanted.size or (steps < -ROUNDING * t_final).any():
        raise ValueError("times must rise from 0 or later to t_final or earlier")
    return Times(t_final, np.maximum.accumulate(np.clip(wanted, 0, t_final)), samples)


def _sample_instants(sample_time: float | None, t_final: float) -> Array | None:
    if sample_time is None:
        return None
    count = t_final / (period := checks.positive("sample_time", sample_time))
    if count > limits.SAMPLES:
        raise ValueError(
            f"t_final / sample_time = {count:.3g} samples is past the limit of {limits.SAMPLES}. "
            "Shorten t_final"
        )
    return period * np.arange(np.ceil(count * (1 - 1e-9)))
