"""What a law does on a problem: its closed loop in time, and its residual in the HJB equation."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .arguments import checks, limits, nonfinite
from .arguments.callbacks import in_batches
from .extensions.setpoints import tracking
from .law.law import Law
from .paper.assembly import SolverWarning
from .plants import plant_of
from .problem.problem import Problem, require_problem
from .problem.refusals import COUPLED
from .simulation.control import Feedback, require_long_enough
from .simulation.run import Run
from .simulation.times import USUAL_LENGTH, read_times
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
    """Simulate the closed loop from the initial state `x0`, and compute its cost.

    The integrator switches to an implicit method where the system is stiff. A large sparse problem
    is simulated on its full plant. For a problem with noise, the result holds many sample paths:
    its `cost` is then their mean cost up to `t_final`, and `cost_error` is the standard error.

    Args:
        problem: The plant and its cost. It need not be the problem that the law was designed for.
        law: A `Law`, any function from states (N, d) to inputs (N, m), or None to hold the input at
            its trim. A function also gets the time if it requires a second argument, or has an
            optional one named `t` or `time`. No step is then longer than the spacing of `times`,
            or than a thousandth of the simulation.
        x0: The initial state.
        t_final: The final time. The default is the problem's horizon if it has one, and 10/ρ if it
            has noise and a discount rate ρ. Otherwise it is 30, and without noise an unsettled run
            is then doubled in length until it has lasted 40 time constants of the closed loop's
            slowest mode, and for as long as it still nears the equilibrium.
        times: The times at which to record the state. The default is the integrator's own steps.
        rtol: The integrator's relative tolerance. The default is 1e-7, or 3e-4 for a large sparse
            problem.
        sample_time: If this is given, the law is evaluated only at multiples of it, and the control
            is held constant in between. Without noise, a function is called once for each sample,
            in order and with a batch (1, d), so it may have a memory.
        paths: The number of sample paths, for a problem with noise.
        seed: The seed of the noise. Two calls with the same `paths` and `seed` meet the same
            noise, so the `costs` of two laws can be compared path by path.
        setpoint: The setpoint s, if `law` is a schedule. It is a number, a list of pairs
            (time, value) for steps, or a function of time. `problem` may then be the function
            from s to a problem. If it is one problem, that plant is simulated, and its cost is
            measured from the equilibrium of each setpoint. The outcome is that of the last
            setpoint, unless a state constraint was violated earlier.

    Returns:
        A :class:`~tthjb.Run`, which holds the trajectory, its outcome and its cost. With noise it
        is a :class:`~tthjb.NoisyRun`, which also holds each sample path.

    Raises:
        ValueError: If the trajectory reaches a state at which one of your functions is not defined.
    """
    rtol = None if rtol is None else checks.positive("rtol", rtol, below=1)
    open_ended = t_final is None and not (isinstance(law, Law) and law.horizon)
    if setpoint is not None:
        end = checks.positive("t_final", USUAL_LENGTH if t_final is None else t_final)
        return tracking.simulate(
            problem, law, setpoint, x0, (end, times, sample_time), rtol, open_ended
        )
    problem = require_problem(problem, law, x0=x0)
    x0 = checks.state("x0", x0, problem.dim)
    t_final = plant_of(problem).final_time(t_final)
    require_long_enough(law, t_final)
    paths = checks.integer("paths", paths, 1, limits.PATHS)
    seed = checks.integer("seed", seed, 0)
    when = read_times(t_final, times, sample_time, problem.dim + problem.inputs)
    when = when._replace(open_ended=open_ended and problem.standard.comes_to_rest)
    return plant_of(problem).simulate(law, x0, when, rtol, paths, seed)


def residual(problem: Problem, law: Law, x: ArrayLike) -> Any:
    """Evaluate the residual of the HJB equation for the law's value function V.

    With W for the control penalty and ρ for the discount rate, the residual is::

        min over u of [(f + g u)·DV + l + W(u)] - ρV.

    It has the units of the running cost, and the minimum respects the input constraints. It
    depends only on `law.value` and `law.gradient`, and not on the law's control. The terms that
    noise or a horizon would add are left out, with a warning.

    Args:
        problem: The problem that defines the equation.
        law: A law that does not depend on time.
        x: One state (d,) or a batch (N, d).

    Returns:
        A number for one state, or an array (N,) for a batch.
    """
    standard = require_problem(problem, law, x=x).standard
    if not isinstance(law, Law) or law.horizon:
        given = "a law with a horizon" if isinstance(law, Law) else type(law)
        raise ValueError(f"law must be a tthjb.Law whose V does not depend on time, not {given}")
    if law.dim != problem.dim:
        raise ValueError(f"law is for {law.dim} states, and problem has {problem.dim}")
    if standard.coupling is not None:
        raise ValueError(COUPLED)
    if not standard.comes_to_rest:
        message = "residual leaves out the terms of the problem's noise and horizon"
        warnings.warn(message, SolverWarning, stacklevel=2)
    units = standard.units

    def at(states: Array) -> Array:
        value, gradient = law.value(states), law.gradient(states) * units.scale
        z = units.standard_state(states)
        return standard.terms(z, value / units.value, gradient / units.value).sum(axis=0)

    with nonfinite.watching(units) as watch:
        given = units.cost * in_batches(at, checks.states("x", x, problem.dim))
    watch.refuse()
    return given[0] if checks.is_one_state(x, problem.dim) else given
