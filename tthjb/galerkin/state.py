"""What a Galerkin solve works with: its task, its space, and the state that each step hands on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import factorial
from typing import Any

import numpy as np

from ..arguments import checks
from ..checkpoint import STATE_FIELDS, Packed, Tag
from ..driver import State
from ..law.forms import Polynomial
from ..paper import basis
from ..paper.assembly import Assembly
from ..paper.space import Space
from ..paper.system import PolicyState
from ..standard.differences import jacobian
from ..standard.problem import Standard
from ..standard.units import Units
from ..streams import Purpose, stream
from ..tensor import amen
from ..tensor.cross import Pivots
from ..tensor.linalg import Array, Indices
from ..tensor.train import TT
from . import ordering

# A problem with the settings of its solve, and what the schemes need to know of it.


MAX_RANK = 400  # the default of max_rank
# The first shift is at least these multiples of the rates at which V grows and its control acts.
_OVER_GROWTH, _OVER_STEERING = 3, 6


@dataclass(frozen=True)
class Task:
    """The train's variables are the `given` problem's states, in the `order` if there is one."""

    given: Standard
    n: int
    tol: float
    seed: int
    max_rank: int
    max_memory: float  # in GB
    order: Indices | None = None

    @classmethod
    def read(
        cls, problem: Standard, n: Any, tol: Any, seed: int, max_rank: Any, max_memory: Any
    ) -> Task:
        """From the options of `solve`, which are checked here."""
        n = checks.integer("n", n, 3, checks.DEGREE)
        max_memory = checks.positive("max_memory", max_memory)
        tol = checks.positive("tol", tol, below=1)
        max_rank = checks.integer("max_rank", max_rank, 1, checks.RANK)
        # F at rank 6, and two maps of rank 2 per input at 2n nodes, each held in both directions.
        if (needed := 16e-9 * problem.dim * n**2 * (36 + 16 * problem.inputs)) > max_memory:
            raise ValueError(
                f"the operators alone would need about {needed:.2g} GB. Lower n, or raise "
                "max_memory"
            )
        return cls(problem, n, tol, seed, max_rank, max_memory)

    def lack_of_memory(self, needed: float) -> str:
        """Why a step that needs so many GB cannot be taken, or nothing."""
        if needed <= self.max_memory:
            return ""
        return f"the next step needs {needed:.2g} GB; raise max_memory or tol, or lower n"

    @property
    def lack_of_rank(self) -> str:
        return f"tol needs ranks above {self.max_rank}; raise max_rank or tol"

    @cached_property
    def problem(self) -> Standard:
        """The problem in the train's variables."""
        return ordering.reordered(self.given, self.order)

    def form(self, legendre: TT) -> Polynomial:
        """The V with these coefficients, as a function of the given states."""
        return Polynomial(legendre, np.ones(self.given.dim), self.order)

    @cached_property
    def rate(self) -> float:
        """A shift above the rates at which V changes when it starts from zero."""
        problem = self.problem
        x = 0.99 * problem.uniform(np.random.default_rng(0), 16)
        spectrum = np.linalg.eigvals(problem.drift_slope.value)
        growth = self.n * max(spectrum.real.max(), 0)
        # The first step gives V = l / μ, whose control must not yet outweigh l.
        push = problem.demand(x, jacobian(problem.state_cost, x, 1e-2))
        steering = np.sqrt(np.sum(push**2) / (problem.state_cost(x).sum() or 1))
        return float(
            max(_OVER_GROWTH * growth + _OVER_STEERING * steering, np.abs(spectrum).min()) or 1.0
        )

    @cached_property
    def in_legendre(self) -> Assembly:
        return self._assemble(None)

    @cached_property
    def in_monomials(self) -> Assembly:
        if self.n > MONOMIAL_LIMIT:
            return self.in_legendre
        return self._assemble(monomials(self.n))

    def assembly(self, scheme: str) -> Assembly:
        return self.in_legendre if scheme == "paper" else self.in_monomials

    def _assemble(self, change: Array | None) -> Assembly:
        space = Space(self.problem.dim, self.n, nodes_needed(self.problem, self.n), change)
        return Assembly(self.problem, space, self.tol, self.rng("assembly"), self.rate)

    def rng(self, purpose: Purpose, *place: int) -> np.random.Generator:
        return stream(self.seed, purpose, *place)


# The space that a solve works in: how many nodes it needs, and which unknowns suit it.


MONOMIAL_LIMIT = 9  # for larger n, monomials are too ill-conditioned
_HIGHEST_DEGREE = 3  # it may count at most this many times as much as it does in L²


def monomials(n: int) -> Array:
    """From Legendre coefficients to those of t^j / √(j!), suitably scaled.

    In that (Fock) norm a symmetric linear drift gives a nearly symmetric matrix, where the Legendre
    one is far from normal. AMEn's local systems then stay stable at shifts ten times smaller, in a
    third of the steps. The Galerkin equations remain those of the Legendre basis.
    """
    powers, j = basis.monomials(n), np.arange(n)
    norms = np.sqrt([factorial(i) / 3**i for i in j])  # 1/3 is the variance of t
    shrink = min(1.0, (_HIGHEST_DEGREE / (norms[-1] * powers[-1, -1])) ** (1 / (n - 1)))
    return (norms * shrink**j)[:, None] * powers


def nodes_needed(problem: Standard, n: int) -> int:
    """The paper's 2n Gauss nodes, or fewer where those are as exact.

    With a constant g and no bound, 3n/2 nodes integrate u² exactly; n + 2 or more do the same
    for f and l if these are at most quintic in each variable, which is tested along the axes.
    """
    if problem.penalty.bounded or not problem.actuator.constant:
        return 2 * n
    t, rng = np.cos(np.pi * (np.arange(9) + 0.5) / 9), np.random.default_rng(0)
    beyond_quintic = np.polynomial.chebyshev.chebvander(t, 8)[:, 6:].T
    for k, base in enumerate(problem.uniform(rng, problem.dim)):
        line = np.tile(base, (len(t), 1))
        line[:, k] = t
        values = np.column_stack([problem.drift(line), problem.state_cost(line)])
        if (np.abs(beyond_quintic @ values) > 1e-10 * np.abs(values).max(axis=0)).any():
            return 2 * n
    return max(n + 2, (3 * n - 1) // 2)


# The state of the Galerkin method, with its count of progress.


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
    slow_controls: list[Array] = field(default_factory=list)  # see steps.py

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
        "rank_limit choice work",
        renamed={
            "mark": "milestone",
            "waited": "idle",
            "margin": "tightening",
            "floor": "least_shift",
            "probed": "slow_controls",
        },
    ),
    "Choice": Tag(Choice, "iterate step radius costs", retired=("score", "scored")),
}
