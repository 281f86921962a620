"""The state of the Galerkin method, which each step hands on, with its count of progress."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..driver import State
from ..paper.system import PolicyState
from ..storage.archive import Content
from ..storage.checkpoint import STATE_FIELDS, Tag
from ..tensor import amen
from ..tensor.cross import Pivots
from ..tensor.linalg import Array, Indices
from ..tensor.train import TT
from .task import Task

PROGRESS = 0.9  # an error must fall to this share of the last milestone to count as progress
NEAR = 0.1  # an error at which an iterate is near a solution
# Outcomes of one attempt, which `Galerkin` turns into the next attempt or into a final outcome.
FAILED, UNBOUNDED, UNCONTROLLED = "failed", "unbounded", "uncontrolled"


@dataclass(frozen=True)
class Choice:
    """With `stabilise=True`: the iterate whose closed loop has cost least so far."""

    iterate: GalerkinState | None = None  # whose `best` it is; None while nothing has beaten LQR
    step: int = 0  # its number
    radius: float = 0.0  # of its LQR region
    costs: Array | None = None  # from the validation states that compare iterates


@dataclass(frozen=True, kw_only=True)
class GalerkinState(State, PolicyState):
    """Sizes of V are L² norms without the mean. Trains are Legendre coefficients, but `iterate`."""

    attempt: int  # its place among the attempts; -1 for Newton's method, which comes before them
    scheme: str
    best: TT
    best_error: float = np.inf
    order: Indices | None = None  # of the states in the trains; None is the given one
    # The best iterate of all attempts, by `measures.penalised_residual`. That is its `best_error`.
    fittest: GalerkinState | None = None
    rank_limit: int | None = None  # past which this attempt is given up; see `attempts.rank_limit`
    choice: Choice = Choice()
    milestone: float = np.inf  # the error at the last progress
    idle: int = 0  # steps since then
    rejections: int = 0
    work: float = 0.0  # so far, if it is bounded; see bounded.py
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

    def accept(self, v: TT, record: Content, done: bool, **changes: Any) -> GalerkinState:
        """The state after a step to `v`. Its `record` has the increment and the error."""
        error = record["error"]
        progress = error < PROGRESS * self.milestone
        # A large μ makes any increment small, so an iterate is judged by its residual too.
        worst = max(error, record.get("residual", 0))
        news = {
            "history": [*self.history, {**record, "rank": max(v.ranks), "accepted": True}],
            "best": v if done or worst < self.best_error else self.best,
            "best_error": min(worst, self.best_error),
            "milestone": error if progress else self.milestone,
            "idle": 0 if progress else self.idle + 1,
            "recent": [*self.recent[-1:], v],
            "increment": record["increment"],
            "outcome": "converged" if done else "",
        }
        return replace(self, **news | changes)

    def reject(self, record: Content, **changes: Any) -> GalerkinState:
        history = [*self.history, {**record, "accepted": False}]
        return replace(self, history=history, rejections=self.rejections + 1, **changes)

    def succeeding(self, earlier: GalerkinState) -> GalerkinState:
        """The first state of an attempt, with what outlasts the `earlier` one."""
        return replace(
            self, history=earlier.history, fittest=earlier.fittest, choice=earlier.choice
        )

    def holding(self, v: TT) -> GalerkinState:
        """A small copy that serves only to make a law of `v`, and to report on it."""
        kept = {name: getattr(self, name) for name in ("attempt", "scheme", "accuracy", "pivots")}
        unused = TT.outer([np.ones(1)])
        return GalerkinState(best=v, iterate=amen.Iterate(unused, unused), shift=0.0, **kept)

    def came_near(self) -> bool:
        """Whether a fast scheme has had an iterate near a solution, in any attempt."""
        steps = (step for step in self.history if step["scheme"] in ("implicit", "semi-implicit"))
        return any(step["accepted"] and step["error"] < NEAR for step in steps)

    @property
    def past_rank_limit(self) -> bool:
        return self.rank_limit is not None and self.history[-1].get("rank", 0) > self.rank_limit

    def steps_of_attempt(self) -> list[Content]:
        """The history of the present attempt, less any steps from a checkpoint before version 4."""
        return [step for step in self.history if step.get("attempt") == self.attempt]

    def record(self, task: Task) -> Content:
        shift = self.shift / task.problem.units.time
        return {"attempt": self.attempt, "scheme": self.scheme, "shift": shift}


# The names under which a checkpoint stores the parts of a policy step, and this state.
STEP_TAGS = {
    "TT": Tag(TT, "cores"),
    "Iterate": Tag(amen.Iterate, "x z backward krylov unsolved residual"),
    "Pivots": Tag(Pivots, "rows inverses backward"),
    "PolicyState": Tag(PolicyState, "iterate shift increment defect pivots"),
}
TAGS = STEP_TAGS | {
    "GalerkinState": Tag(
        GalerkinState,
        f"{STATE_FIELDS} attempt scheme iterate shift best best_error mark waited rejections "
        "recent increment defect pivots speed accuracy margin floor change probed order fittest "
        "rank_limit choice work",
        renamed={
            "mark": "milestone",
            "waited": "idle",
            "margin": "tightening",
            "floor": "least_shift",
            "probed": "slow_controls",
        },
    ),
    "Choice": Tag(Choice, "iterate step radius costs"),
}
