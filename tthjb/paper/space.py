"""The polynomials of eq. (3.1), and the Gauss quadrature for the integrals of eq. (3.12)."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from ..tensor.linalg import Array
from ..tensor.train import TT
from . import basis

MONOMIAL_LIMIT = 9  # for larger n, monomials are too ill-conditioned
_HIGHEST_DEGREE = 3  # it may count at most this many times as much as it does in L²


@dataclass(frozen=True, eq=False)
class Space:
    """Polynomials of degree below n in each of d variables, with q nodes in each. The paper has 2n.

    A train stands for a function in one of three ways: by its Legendre coefficients, by its values
    at the nodes, or by the unknowns that AMEn works on. In the paper, the unknowns are the Legendre
    coefficients. Another scheme may give a `change` (n, n) from those to its own, which must leave
    the constant alone.
    """

    d: int
    n: int
    q: int
    change: Array | None = None

    @cached_property
    def nodes(self) -> Array:
        return basis.quadrature(self.q)[0]

    @cached_property
    def weights(self) -> Array:
        return basis.quadrature(self.q)[1]

    @cached_property
    def from_legendre(self) -> Array:
        return np.eye(self.n) if self.change is None else self.change

    @cached_property
    def to_legendre(self) -> Array:
        return np.linalg.inv(self.from_legendre)

    @cached_property
    def at_nodes(self) -> Array:
        """From Legendre coefficients to values at the nodes, (q, n)."""
        return basis.polynomials(self.nodes, self.n)

    @cached_property
    def project(self) -> Array:
        """From values at the nodes to the unknowns of their L² projection, (n, q)."""
        return self.from_legendre @ (self.at_nodes.T * self.weights)

    @cached_property
    def one(self) -> TT:
        """The constant 1, as coefficients or as unknowns."""
        return TT.outer([np.eye(self.n)[0]] * self.d)

    def each(self, matrix: Array, train: TT) -> TT:
        """The matrix applied in each variable."""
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


def monomials(n: int) -> Array:
    """From Legendre coefficients to those of t^j / √(j!), suitably scaled. Not in the paper.

    In that (Fock) norm a symmetric linear drift gives a nearly symmetric matrix, where the Legendre
    one is far from normal. AMEn's local systems then stay stable at shifts ten times smaller, in a
    third of the steps. The Galerkin equations remain those of the Legendre basis.
    """
    powers, j = basis.monomials(n), np.arange(n)
    norms = np.sqrt([factorial(i) / 3**i for i in j])  # 1/3 is the variance of t
    shrink = min(1.0, (_HIGHEST_DEGREE / (norms[-1] * powers[-1, -1])) ** (1 / (n - 1)))
    return (norms * shrink**j)[:, None] * powers
