"""What a law does on a problem: its closed loop in time, and its residual in the HJB equation."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from . import optional
from .arguments import callbacks, checks
from .arguments.callbacks import in_batches
from .law.law import Law
from .paper.assembly import SolverWarning
from .problem.problem import Problem, require_problem
from .simulation.plant import USUAL_LENGTH
from .simulation.run import Feedback, Run, read_times, require_long_enough
from .tensor.linalg import Array


def simulate(
    problem: Problem | Callable[[float], Problem],
    law: Feedback,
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
    if setpoint is not None:
        end = checks.positive("t_final", USUAL_LENGTH if t_final is None else t_final)
        return optional.get("a setpoint")(
            problem, law, setpoint, x0, (end, times, sample_time), rtol
        )
    problem = require_problem(problem, x0=x0)
    x0, t_final = checks.state("x0", x0, problem.dim), problem.plant.final_time(t_final)
    require_long_enough(law, t_final)
    paths, seed = checks.integer("paths", paths, 1, checks.PATHS), checks.integer("seed", seed, 0)
    when = read_times(t_final, times, sample_time, problem.dim + problem.inputs)
    return problem.plant.simulate(law, x0, when, rtol, paths, seed)


def residual(problem: Problem, law: Law, x: ArrayLike) -> Any:
    """The residual of the HJB equation for the law's V, in the units of the running cost:

        min over u of [(f + g u)·DV + l + penalty(u)] - discount·V.

    The minimum respects the bounds on u. The result is a number for one state (d,), and an array
    (N,) for a batch. It depends on `law.value` and `law.gradient` alone, and not on the control.
    The terms that noise or a horizon would add are left out, with a warning.
    """
    standard = require_problem(problem, x=x).standard
    if not isinstance(law, Law) or law.horizon:
        found = "a law with a horizon" if isinstance(law, Law) else type(law)
        raise ValueError(f"law must be a tthjb.Law whose V does not depend on time, not {found}")
    if law.dim != problem.dim:
        raise ValueError(f"law is for {law.dim} states, and problem has {problem.dim}")
    if refusal := problem._objective.refusal("residual", problem):
        raise ValueError(refusal)
    if not standard.comes_to_rest:
        message = "residual leaves out the terms of the problem's noise and horizon"
        warnings.warn(message, SolverWarning, stacklevel=2)
    units = standard.units

    def at(states: Array) -> Array:
        value, gradient = law.value(states), law.gradient(states) * units.scale
        z = units.standard_state(states)
        return standard.terms(z, value / units.value, gradient / units.value).sum(axis=0)

    with callbacks.watching(units) as watch:
        found = units.cost * in_batches(at, checks.states("x", x, problem.dim))
    watch.refuse()
    return found[0] if checks.is_one_state(x, problem.dim) else found
