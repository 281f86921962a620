"""The closed loop in time."""

from __future__ import annotations

from collections.abc import Callable

from numpy.typing import ArrayLike

from .. import optional
from ..arguments import checks, limits
from ..problem import support
from ..problem.problem import Problem
from ..simulation.controller import Feedback, require_long_enough
from ..simulation.plant import USUAL_LENGTH
from ..simulation.run import Run, read_times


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
    problem = support.require_problem(problem, x0=x0)
    x0, t_final = checks.state("x0", x0, problem.dim), problem.plant.final_time(t_final)
    require_long_enough(law, t_final)
    paths, seed = checks.integer("paths", paths, 1, limits.PATHS), checks.integer("seed", seed, 0)
    when = read_times(t_final, times, sample_time, problem.dim + problem.inputs)
    return problem.plant.simulate(law, x0, when, rtol, paths, seed)
