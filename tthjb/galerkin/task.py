"""A problem with the settings of its solve, and what the schemes need to know of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..law.forms import Polynomial
from ..paper.assembly import Assembly
from ..paper.space import Space
from ..standard.differences import jacobian
from ..standard.problem import Standard
from ..streams import Purpose, stream
from ..tensor.linalg import Array, Indices
from ..tensor.train import TT
from . import ordering, spaces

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
    order: Indices | None = None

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
        if self.n > spaces.MONOMIAL_LIMIT:
            return self.in_legendre
        return self._assemble(spaces.monomials(self.n))

    def assembly(self, scheme: str) -> Assembly:
        return self.in_legendre if scheme == "paper" else self.in_monomials

    def _assemble(self, change: Array | None) -> Assembly:
        space = Space(self.problem.dim, self.n, spaces.nodes_needed(self.problem, self.n), change)
        return Assembly(self.problem, space, self.tol, self.rng("assembly"), self.rate)

    def rng(self, purpose: Purpose, *place: int) -> np.random.Generator:
        return stream(self.seed, purpose, *place)
