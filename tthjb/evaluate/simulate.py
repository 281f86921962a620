"""The closed loop in time."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import checks, limits
from ..arguments.matrices import ROUNDING
from ..methods import support
from ..problem.problem import Problem
from ..rollout.controller import Feedback
from ..rollout.run import Run, Times
from ..tensor.linalg import Array


def simulate(
    problem: Problem,
    law: Feedback,
    x0: ArrayLike,
    t_final: float = 30.0,
    *,
    times: ArrayLike | None = None,
    rtol: float | None = None,
    sample_time: float | None = None,
) -> Run:
    """Integrate the closed loop from `x0`, by a method that switches to BDF where it is stiff.

    A large sparse problem is run on its full plant, by a scheme that reuses sparse factorisations.

    Args:
        problem: the plant and its cost. It need not be the one that the law was designed for.
        law: a law, any function from (N, d) to (N, m), or None to hold the input at its trim.
        x0: the initial state.
        t_final: when to stop.
        times: where to record the run. By default, at the integrator's own steps.
        rtol: the integrator's relative tolerance: by default 1e-7, or 3e-4 if large and sparse.
        sample_time: if given, the law is evaluated this often, and its control held in between.
    """
    support.require_problem(problem)
    x0, t_final = checks.state("x0", x0, problem.dim), checks.positive("t_final", t_final)
    rtol = None if rtol is None else checks.positive("rtol", rtol, below=1)
    when = Times(t_final, _wanted(times, t_final), _sample_instants(sample_time, t_final))
    return problem.plant.run(law, x0, when, rtol)


def _wanted(times: ArrayLike | None, t_final: float) -> Array | None:
    if times is None:
        return None
    wanted = np.atleast_1d(checks.array("times", times))
    steps = np.diff(np.r_[0, wanted.ravel(), t_final])
    if wanted.ndim > 1 or not wanted.size or (steps < -ROUNDING * t_final).any():
        raise ValueError("times must rise from 0 or later to t_final or earlier")
    return np.maximum.accumulate(np.clip(wanted, 0, t_final))


def _sample_instants(sample_time: float | None, t_final: float) -> Array | None:
    if sample_time is None:
        return None
    count = t_final / checks.positive("sample_time", sample_time)
    if count > limits.SAMPLES:
        raise ValueError(
            f"t_final / sample_time = {count:.3g} samples is past the limit of {limits.SAMPLES}. "
            "Shorten t_final"
        )
    return float(sample_time) * np.arange(np.ceil(count * (1 - 1e-9)))
