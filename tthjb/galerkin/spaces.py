"""The space that a solve works in: how many nodes it needs, and which unknowns suit it."""

from math import factorial

import numpy as np

from ..paper import basis
from ..standard.problem import Standard
from ..tensor.linalg import Array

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
