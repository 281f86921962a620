"""A problem with the settings of its solve, and what the schemes need to know of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arguments import checks, limits
from ..law.forms import Polynomial
from ..paper.assembly import Assembly
from ..paper.space import MONOMIAL_LIMIT, Space, monomials
from ..standard.differences import jacobian
from ..standard.problem import Standard
from ..standard.structure import is_at_most_quintic
from ..streams import Purpose, stream
from ..tensor.linalg import Array, Indices
from ..tensor.train import TT
from . import ordering
from .options import TrainOptions
from .thresholds import GalerkinThresholds

MAX_RANK = 400  # the default of max_rank


@dataclass(frozen=True)
class Task:
    """The train's variables are the `given` problem's states, in the `order` if there is one."""

    given: Standard
    n: int
    tol: float
    seed: int
    max_rank: int
    max_memory: float  # in GB
    thresholds: GalerkinThresholds
    order: Indices | None = None

    @classmethod
    def read(cls, problem: Standard, given: TrainOptions, seed: int) -> Task:
        """The options are checked here."""
        n = checks.integer("n", given.n, 3, limits.DEGREE)
        max_memory = checks.positive("max_memory", given.max_memory)
        tol = checks.positive("tol", given.tol, below=1)
        max_rank = MAX_RANK if given.max_rank is None else given.max_rank
        max_rank = checks.integer("max_rank", max_rank, 1, limits.RANK)
        # F at rank 6, and two maps of rank 2 per input at 2n nodes, each held in both directions.
        if (needed := 16e-9 * problem.dim * n**2 * (36 + 16 * problem.inputs)) > max_memory:
            raise ValueError(
                f"the operators alone would need about {needed:.2g} GB. Lower n, or raise "
                "max_memory"
            )
        return cls(problem, n, tol, seed, max_rank, max_memory, given.thresholds)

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
        thresholds = self.thresholds
        problem = self.problem
        x = 0.99 * problem.uniform(np.random.default_rng(0), 16)
        spectrum = np.linalg.eigvals(problem.drift_slope.value)
        growth = self.n * max(spectrum.real.max(), 0)
        # The first step gives V = l / μ, whose control must not yet outweigh l.
        push = problem.unconstrained(x, jacobian(problem.state_cost, x, 1e-2))
        steering = np.sqrt(np.sum(push**2) / (problem.state_cost(x).sum() or 1))
        return float(
            max(
                thresholds.over_growth * growth + thresholds.over_steering * steering,
                np.abs(spectrum).min(),
            )
            or 1.0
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


def nodes_needed(problem: Standard, n: int) -> int:
    """The paper's 2n Gauss nodes, or fewer where those are as exact.

    With a constant g and no bound, 3n/2 nodes integrate u² exactly; n + 2 or more do the same
    for f and l if these are at most quintic in each variable.
    """
    if problem.penalty.bounded or not problem.actuator.constant or not is_at_most_quintic(problem):
        return 2 * n
    return max(n + 2, (3 * n - 1) // 2)
