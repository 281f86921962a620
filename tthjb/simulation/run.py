"""The result of a simulation."""

from dataclasses import dataclass

import numpy as np

from ..display import Tabular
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
            problem with a horizon or noise ran to its end. It is "discounted" if the state did not
            reach the equilibrium, but the discount leaves no further cost. `open_loop` may also
            give "unreachable" if it finds no stabilising control.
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

    def _rows(self) -> dict[str, object]:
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
