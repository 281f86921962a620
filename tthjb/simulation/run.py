"""What a closed-loop run takes and returns: its times, its controller and its trajectory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import callbacks, checks
from ..arguments.matrices import ROUNDING
from ..display import Tabular
from ..law.law import Law
from ..standard.problem import Standard
from ..tensor.linalg import Array

_MEANINGS = {
    "converged": "it reached the target",
    "completed": "it ran to the end",
    "stalled": "it rests away from the target",
    "blew_up": "it escaped, or the integrator could not go on",
    "violated": "it violated a state constraint",
    "unsettled": "it had not come to rest by the end; a longer run may tell",
    "unreachable": "no control was found that reaches the target",
    "discounted": "its discounted cost is finite, but it does not reach the target",
}


class Times(NamedTuple):
    """When a run ends, where it is recorded, and when the control is sampled, if not always.

    If the run is a part of a longer one, `whole` is the length of that.
    """

    final: float
    wanted: Array | None = None
    samples: Array | None = None
    whole: float | None = None


@dataclass(frozen=True, repr=False)
class Run(Tabular):
    """A simulated trajectory, in the coordinates of its problem.

    Angles are continuous in time, so they count whole turns. Below, T is the number of recorded
    times.

    Attributes:
        t: The times, (T,).
        x: The states, (T, d).
        u: The controls, (T, m).
        running_cost: The state cost plus the control penalty at those times, without any discount.
        accrued: The cost up to `t_end`, including any terminal cost.
        outcome: "converged" if the state reached the equilibrium, "stalled" if it came to rest
            elsewhere, "blew_up" if it escaped, and "unsettled" if it was still moving at the end.
            It is "violated" if a state constraint was violated at any time, and "completed" if a
            problem with a horizon or noise ran to its end. `open_loop` may also give "unreachable"
            if it finds no stabilising control, or "discounted" if the discount makes it cheapest
            to stay away from the equilibrium.
        left_box: Whether the state was ever outside the problem's box.
        reduced_order: The order of the reduced model, if the trajectory comes from one.
        replayed: False if `open_loop` could not confirm its control with shorter time steps.
        searched: False if the optimisation of `open_loop` did worse than a feedback law. The
            trajectory is then that of the feedback, and its cost is only an upper bound.
        distance: The last distance from the equilibrium, in half-widths of the box.
        violation: The largest violation of a state constraint, in the units of that constraint.
        t_end: The time at which the simulation ended, which may be after the last recorded time.
    """

    t: Array
    x: Array
    u: Array
    running_cost: Array
    accrued: float
    outcome: str
    left_box: bool
    reduced_order: int | None = None
    replayed: bool = True
    searched: bool = True
    distance: float = float("nan")
    violation: float = 0.0
    t_end: float = float("nan")

    def __post_init__(self) -> None:
        if np.isnan(self.t_end):
            object.__setattr__(self, "t_end", float(self.t[-1]))

    @property
    def stabilised(self) -> bool:
        """Whether the state converged to the equilibrium."""
        return self.outcome == "converged"

    @property
    def cost(self) -> float:
        """The total cost. It equals `accrued` if no cost remains, and is otherwise infinite."""
        return (
            self.accrued
            if self.outcome in ("converged", "completed", "discounted")
            else float("inf")
        )

    @property
    def cost_error(self) -> float:
        """The standard error of `cost`, which is 0 without noise."""
        return 0.0

    @property
    def paths(self) -> Array:
        """The states of every path, (paths, T, d). Without noise there is one."""
        return self.x[None]

    @property
    def controls(self) -> Array:
        """The controls of every path, (paths, T, m)."""
        return self.u[None]

    def _rows(self) -> dict[str, Any]:
        distance = f"{self.distance:.2g} half-widths of the box"
        return {
            "outcome": f"{self.outcome}: {_MEANINGS.get(self.outcome, '')}",
            "cost": self.cost,
            f"accrued by t = {self.t_end:.4g}": self.accrued,
            **({} if self.outcome == "completed" else {"last distance from the target": distance}),
            **({"constraint violated by": self.violation} if self.violation else {}),
            "max |u|": float(np.abs(self.u).max(initial=0)),
            "left the box": self.left_box,
            **({"from a reduced model of order": self.reduced_order} if self.reduced_order else {}),
            **({} if self.replayed else {"confirmed in shorter steps": False}),
            **({} if self.searched else {"optimal": "not established: this is a feedback's run"}),
        }


def read_times(
    t_final: float, times: ArrayLike | None, sample_time: float | None, width: int
) -> Times:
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
    if count > checks.SAMPLES:
        raise ValueError(
            f"t_final / sample_time = {count:.3g} samples is past the limit of {checks.SAMPLES}. "
            "Shorten t_final"
        )
    return period * np.arange(np.ceil(count * (1 - 1e-9)))


# Whatever a user passes as a law, as one function of batches and the time.


Feedback = Callable[..., ArrayLike] | None  # of states, or of states and a time
# A function of time may hold a short pulse. So that no step passes over one, a step is at most this
# fraction of the run.
LONGEST_STEP = 1e-3
_LONGEST_UNDER_A_LAW = 1 / 16  # the same for a law with a horizon, which has no pulses


@dataclass(frozen=True)
class Control:
    function: Callable[[Array, float], Array]
    timed: bool = False  # whether it depends on the time
    longest_step: float = LONGEST_STEP  # if it does, as a share of a run

    def __call__(self, x: Array, t: float = 0.0) -> Array:
        return self.function(x, t)


def controller(problem: Standard, law: Feedback, sampled: bool = False) -> Control:
    """A law, a function or no control, as a batched function within the bounds.

    A function that is `sampled` is called once for each instant, so it may be random.
    """
    d, m, units = problem.dim, problem.inputs, problem.units
    if law is None:
        return Control(lambda x, t: np.tile(units.trim, (len(x), 1)))
    if refusal := getattr(law, "_not_a_feedback", ""):
        raise ValueError(refusal)
    timed = (
        bool(law.horizon) if isinstance(law, Law) else len(callbacks.required_arguments(law)) == 2
    )
    if isinstance(law, Law):
        if (law.dim, law.inputs) != (d, m):
            raise ValueError(
                f"law has (states, inputs) = {law.dim, law.inputs}, problem has {d, m}"
            )

        def function(x: Array, t: float) -> Array:
            z = law.units.standard_state(x)
            return law.units.user_input(law.standard_control(z, t / law.units.time))
    else:
        callbacks.require_state_first("law", law)
        now, probes = [0.0], callbacks.probes(units.equilibrium, units.scale)
        of_states = (lambda x: law(x, now[0])) if timed else law
        batched = callbacks.batched(
            "law", of_states, probes, callbacks.is_vector(m), "(N, m)", may_vary=sampled
        )

        def function(x: Array, t: float) -> Array:
            now[0] = t
            return batched(x)

    ends = units.u_min, units.u_max
    longest = _LONGEST_UNDER_A_LAW if isinstance(law, Law) else LONGEST_STEP
    return Control(lambda x, t: np.clip(function(x, t).reshape(len(x), m), *ends), timed, longest)


def require_long_enough(law: Feedback, t_final: float) -> None:
    if isinstance(law, Law) and law.horizon and t_final > law.horizon * (1 + 1e-9):
        raise ValueError(
            f"the law ends at its horizon {law.horizon:g}, and the run would go on to {t_final:g}"
        )
