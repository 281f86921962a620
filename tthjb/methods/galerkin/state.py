"""The state of the Galerkin method, with its count of progress."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...paper.system import PolicyState
from ...tensor.linalg import Array
from ...tensor.train import TT
from ..state import State
from .task import Task

PROGRESS = 0.9  # an error must fall to this share of the last milestone to count as progress
# Outcomes of one attempt, which `Galerkin` turns into the next attempt or into a final outcome.
FAILED, UNBOUNDED, UNCONTROLLED = "failed", "unbounded", "uncontrolled"


@dataclass(frozen=True, kw_only=True)
class GalerkinState(State, PolicyState):
    """Sizes of V are L² norms without the mean. Trains are Legendre coefficients, but `iterate`."""

    attempt: int  # its place among the attempts; -1 for Newton's method, which comes before them
    scheme: str
    best: TT
    best_error: float = np.inf
    milestone: float = np.inf  # the error at the last progress
    idle: int = 0  # steps since then
    rejections: int = 0
    recent: list[TT] = field(default_factory=list)  # the last two V
    # μ times the increment: how fast V moves in pseudo-time, which is the residual that a step
    # sees. The fast schemes divide it by V's own rate.
    speed: float = np.inf
    # Only the fast schemes use the rest.
    accuracy: float = 1.0  # of a step. It follows the increment down, so early steps are cheap
    tightening: float = 1.0  # a factor on that, lowered when the iteration does not settle
    least_shift: float = 0.0  # μ stays above this, which remembers where steps failed
    change: float = np.inf  # |v⁺ - v|
    slow_controls: list[Array] = field(default_factory=list)  # see slow_modes.py

    def accept(self, v: TT, record: dict[str, Any], done: bool, **changes: Any) -> GalerkinState:
        """The state after a step to `v`. Its `record` has the increment and the error."""
        error = record["error"]
        progress = error < PROGRESS * self.milestone
        news = {
            "history": [*self.history, {**record, "rank": max(v.ranks), "accepted": True}],
            "best": v if done or error < self.best_error else self.best,
            "best_error": min(error, self.best_error),
            "milestone": error if progress else self.milestone,
            "idle": 0 if progress else self.idle + 1,
            "recent": [*self.recent[-1:], v],
            "increment": record["increment"],
            "outcome": "converged" if done else "",
        }
        return replace(self, **news | changes)

    def reject(self, record: dict[str, Any], **changes: Any) -> GalerkinState:
        history = [*self.history, {**record, "accepted": False}]
        return replace(self, history=history, rejections=self.rejections + 1, **changes)

    def record(self, task: Task) -> dict[str, Any]:
        return {"scheme": self.scheme, "shift": self.shift / task.problem.units.time}
