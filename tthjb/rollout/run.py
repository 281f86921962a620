"""A trajectory, as `simulate` and `open_loop` return it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..display import Tabular
from ..tensor.linalg import Array

ARRIVED = 1e-3  # of the path's largest distance from the equilibrium
ESCAPED = 1e6  # of the larger of the box and the start
MAX_STEPS = 50_000  # of the integrator, between two samples or in a whole run without sampling
SETTLING = 40  # time constants of LQR's slowest mode, for which a closed loop is run by default
_AT_REST = 1e-2  # the movement in the last tenth of the time, over the distance that is left


def outcome(t: Array, distance: Array, moved: float, resolution: float) -> str:
    """Of a run that reached its end. It `moved` so far in the last tenth of its time."""
    if distance[t >= 0.97 * t[-1]].max() <= ARRIVED * distance.max() + resolution:
        return "converged"
    return "stalled" if moved <= _AT_REST * distance[-1] else "unsettled"


@dataclass(frozen=True, repr=False)
class Run(Tabular):
    """A trajectory, in the problem's own coordinates. An angle is continuous, and counts turns.

    Attributes:
        t, x, u: times (T,), states (T, d) and controls (T, m).
        running_cost: l(x) plus the price of u at those times, undiscounted.
        accrued: the cost up to t[-1].
        outcome: "converged" to the equilibrium; "stalled" at rest somewhere else; "blew_up";
            or "unsettled", still moving at the end.
        left_box: whether the state was ever outside the problem's domain.
        reduced_order: if this is a run of a reduced model, lifted to the full state, its order.
        replayed: false if `open_loop` could not confirm its control in shorter steps.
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

    @property
    def stabilised(self) -> bool:
        return self.outcome == "converged"

    @property
    def cost(self) -> float:
        """The total cost: `accrued` if the run reached the equilibrium, and otherwise infinite."""
        return self.accrued if self.stabilised else float("inf")

    def _rows(self) -> dict[str, Any]:
        return {
            "outcome": self.outcome,
            "cost": self.cost,
            f"accrued by t = {self.t[-1]:.4g}": self.accrued,
            "final max |x|": float(np.abs(self.x[-1]).max()),
            "max |u|": float(np.abs(self.u).max()),
            "left the box": self.left_box,
            **({"from a reduced model of order": self.reduced_order} if self.reduced_order else {}),
            **({} if self.replayed else {"confirmed in shorter steps": False}),
        }
