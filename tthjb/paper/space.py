"""The polynomial space, and the coordinates in which AMEn works on it."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from ..standard.problem import Standard
from ..tensor.linalg import Array
from ..tensor.train import TT
from . import basis

MONOMIAL_LIMIT = 9  # for larger n, monomials are too ill-conditioned


@dataclass(frozen=True)
class Space:
    """Polynomials of degree below n in each of d variables, with a quadrature of q nodes.

    The Galerkin equations are always those of the Legendre basis. With `monomial`, their
    unknowns are coefficients of t^j / √(j!), suitably scaled. In that (Fock) norm a symmetric
    linear drift gives a nearly symmetric matrix, where the Legendre one is far from normal.
    AMEn's local systems then stay stable at shifts ten times smaller, in a third of the steps.
    """

    d: int
    n: int
    q: int
    monomial: bool

    @cached_property
    def nodes(self) -> Array:
        return basis.quadrature(self.q)[0]

    @cached_property
    def weights(self) -> Array:
        return basis.quadrature(self.q)[1]

    @cached_property
    def from_legendre(self) -> Array:
        n, j = self.n, np.arange(self.n)
        if not self.monomial:
            return np.eye(n)
        powers = basis.monomials(n)
        norms = np.sqrt([factorial(i) / 3**i for i in j])  # 1/3 is the variance of t
        # Let the highest degree count at most 3 times as much as it does in L².
        shrink = min(1.0, (3 / (norms[-1] * powers[-1, -1])) ** (1 / (n - 1)))
        return (norms * shrink**j)[:, None] * powers

    @cached_property
    def to_legendre(self) -> Array:
        return np.linalg.inv(self.from_legendre)

    @cached_property
    def at_nodes(self) -> Array:
        """From Legendre coefficients to values at the nodes, (q, n)."""
        return basis.polynomials(self.nodes, self.n)

    @cached_property
    def project(self) -> Array:
        """From values at the nodes to the coordinates of their L² projection, (n, q)."""
        return self.from_legendre @ (self.at_nodes.T * self.weights)

    @cached_property
    def one(self) -> TT:
        """The constant 1, in either coordinates."""
        return TT.outer([np.eye(self.n)[0]] * self.d)

    def each(self, matrix: Array, train: TT) -> TT:
        return train.map_modes([matrix] * self.d)

    def weigh(self, values: TT) -> TT:
        """Values at the nodes times √weight, whose Frobenius norm is the L² norm."""
        return self.each(np.diag(np.sqrt(self.weights)), values)

    def unweigh(self, values: TT) -> TT:
        return self.each(np.diag(1 / np.sqrt(self.weights)), values)

    def spread(self, v: TT) -> float:
        """The standard deviation over the box of a train of Legendre coefficients."""
        mean, square = v.dot(self.one), v.dot(v)
        size = np.sqrt(abs(square - mean**2))
        if size > 1e-4 * np.sqrt(abs(square)):
            return float(size)
        return (v - mean * self.one).norm()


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
