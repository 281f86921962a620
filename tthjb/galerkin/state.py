"""The state of the Galerkin method, with its count of progress."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..checkpoint import STATE_FIELDS, Packed, Tag
from ..driver import State
from ..paper.system import PolicyState
from ..standard.units import Units
from ..tensor import amen
from ..tensor.cross import Pivots
from ..tensor.linalg import Array, Indices
from ..tensor.train import TT
from .spaces import MONOMIAL_LIMIT, monomials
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
    score: float = 0.0  # see `selection.Simulations.score`. That of LQR is 0
    scored: int = 0  # the number of the last step whose iterate was simulated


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

    def reject(self, record: dict[str, Any], **changes: Any) -> GalerkinState:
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

    def steps_of_attempt(self) -> list[dict[str, Any]]:
        """The history of the present attempt, less any steps from a checkpoint before version 4."""
        return [step for step in self.history if step.get("attempt") == self.attempt]

    def record(self, task: Task) -> dict[str, Any]:
        shift = self.shift / task.problem.units.time
        return {"attempt": self.attempt, "scheme": self.scheme, "shift": shift}


def from_version_1(state: Packed, units: Units) -> Packed:
    """Besides the units: Algorithm 3.2 ran in monomials, and has replaced the scheme "cautious"."""
    x = TT(state["iterate"]["x"]["cores"])
    if state["scheme"] == "paper" and (n := x.shape[0]) <= MONOMIAL_LIMIT:
        x = x.map_modes([np.linalg.inv(monomials(n))] * len(x)).orthogonalise()

    def train(cores: list[Array]) -> Packed:
        return {"$class": "TT", "cores": [*cores[:-1], cores[-1] / units.value]}

    return state | {
        "scheme": state["scheme"].replace("cautious", "paper"),
        "iterate": state["iterate"] | {"x": train(x.cores)},
        "shift": state["shift"]["value"] * units.time,
        "floor": state["shift"]["floor"] * units.time,
        "accuracy": state["accuracy"]["level"],
        "margin": state["accuracy"]["margin"],
        "best": train(state["best"]["cores"]),
        "recent": [train(v["cores"]) for v in state["recent"]],
        "change": state["change"] / units.value,
        "defect": state["defect"] / units.cost,
    }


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
        "rank_limit choice",
        renamed={
            "mark": "milestone",
            "waited": "idle",
            "margin": "tightening",
            "floor": "least_shift",
            "probed": "slow_controls",
        },
    ),
    "Choice": Tag(Choice, "iterate step radius score scored"),
}
