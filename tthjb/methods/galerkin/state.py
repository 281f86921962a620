"""What the schemes of the Galerkin method share: the task, the state, and the count of progress."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...paper.assembly import Assembly
from ...paper.space import MONOMIAL_LIMIT, Space, nodes_needed
from ...standard.differences import jacobian
from ...standard.problem import Standard
from ...tensor import amen
from ...tensor.cross import Pivots
from ...tensor.linalg import Array
from ...tensor.train import TT
from ..state import State

PROGRESS = 0.9  # the error must fall to this share of its last mark to count as progress
# Outcomes of one attempt, which `Galerkin` turns into the next attempt or into a final outcome.
FAILED, UNBOUNDED, UNCONTROLLED = "failed", "unbounded", "uncontrolled"


@dataclass(frozen=True)
class Task:
    """A problem with the settings of its solve."""

    problem: Standard
    n: int
    tol: float
    seed: int
    max_rank: int

    @cached_property
    def rate(self) -> float:
        """A shift above the rates at which V changes when it starts from zero."""
        problem = self.problem
        x = 0.99 * problem.uniform(np.random.default_rng(0), 16)
        spectrum = np.linalg.eigvals(problem.drift_slope.value)
        growth = self.n * max(spectrum.real.max(), 0)
        # The first step gives V = l / μ, whose control must not yet outweigh l.
        push = problem.unsaturated(x, jacobian(problem.state_cost, x, 1e-2))
        steering = np.sqrt(np.sum(push**2) / (problem.state_cost(x).sum() or 1))
        return float(max(3 * growth + 6 * steering, np.abs(spectrum).min()) or 1.0)

    @cached_property
    def modes(self) -> Array:
        """The linearisation's eigenvectors as rows, slowest first, scaled to the box's edge."""
        spectrum, vectors = np.linalg.eig(self.problem.drift_slope.value)
        shapes = (vectors.real + vectors.imag).T[np.argsort(-spectrum.real, kind="stable")]
        return shapes / np.abs(shapes).max(axis=1, keepdims=True)

    @cached_property
    def in_legendre(self) -> Assembly:
        return self._assemble(monomial=False)

    @cached_property
    def in_monomials(self) -> Assembly:
        return self._assemble(monomial=True) if self.n <= MONOMIAL_LIMIT else self.in_legendre

    def assembly(self, scheme: str) -> Assembly:
        return self.in_legendre if scheme == "paper" else self.in_monomials

    def _assemble(self, monomial: bool) -> Assembly:
        space = Space(self.problem.dim, self.n, nodes_needed(self.problem, self.n), monomial)
        return Assembly(self.problem, space, self.tol, self.rate, self.seed)

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])


@dataclass(frozen=True, kw_only=True)
class GalerkinState(State):
    """Sizes of V are L² norms without the mean. Trains are Legendre coefficients, but `iterate`."""

    attempt: int  # its place among the attempts; -1 for Newton's method, which comes before them
    scheme: str
    iterate: amen.Iterate  # V, in the scheme's coordinates
    shift: float  # μ
    best: TT
    best_error: float = np.inf
    mark: float = np.inf  # the error at the last progress
    waited: int = 0  # steps since then
    rejections: int = 0
    recent: list[TT] = field(default_factory=list)  # the last two V
    increment: float = np.inf  # |v⁺ - v| / |v⁺| in the last step
    defect: float = 0.0  # the constant in the residual, which no V can remove
    pivots: list[Pivots] = field(default_factory=list)  # of the last crosses, per bounded input
    speed: float = np.inf  # μ times the increment; the fast schemes divide it by V's own rate
    # Only the fast schemes use the rest.
    accuracy: float = 1.0  # of a step. It follows the increment down, so early steps are cheap
    margin: float = 1.0  # a factor on that, lowered when the iteration does not settle
    floor: float = 0.0  # μ stays above this, which remembers where steps failed
    change: float = np.inf  # |v⁺ - v|
    probed: list[Array] = field(default_factory=list)  # the last few controls on the slow modes

    def accept(self, v: TT, record: dict[str, Any], done: bool, **changes: Any) -> GalerkinState:
        """The state after a step to `v`. Its `record` has the increment and the error."""
        error = record["error"]
        progress = error < PROGRESS * self.mark
        news = {
            "history": [*self.history, {**record, "rank": max(v.ranks), "accepted": True}],
            "best": v if done or error < self.best_error else self.best,
            "best_error": min(error, self.best_error),
            "mark": error if progress else self.mark,
            "waited": 0 if progress else self.waited + 1,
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
