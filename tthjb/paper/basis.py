"""Legendre polynomials on [-1, 1], and functions that are trains of their coefficients.

The polynomials φ_j of eq. (3.1) are scaled to be orthonormal under the uniform *probability*. So
φ_0 = 1, and the norm of a train of coefficients is the function's RMS in any dimension.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..tensor.linalg import Array
from ..tensor.train import TT


@cache
def _scales(n: int) -> Array:
    return np.sqrt(2 * np.arange(n) + 1)


def polynomials(t: Array, n: int) -> Array:
    """φ_0, ..., φ_{n-1} at `t`, on a new last axis."""
    values = legendre.legvander(t, n - 1)
    values *= _scales(n)
    return values


@cache
def derivative(n: int) -> Array:
    """The matrix that maps a polynomial's coefficients to those of its derivative."""
    return np.pad(legendre.legder(np.diag(_scales(n))), ((0, 1), (0, 0))) / _scales(n)[:, None]


@cache
def monomials(n: int) -> Array:
    """The matrix that maps a polynomial's coefficients to those of 1, t, t², ..."""
    powers = np.array([np.pad(legendre.leg2poly(e), (0, n))[:n] for e in np.eye(n)]).T
    return powers * _scales(n)


def quadrature(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes, and weights that sum to 1."""
    nodes, weights = legendre.leggauss(count)
    return nodes, weights / 2


def evaluate(train: TT, t: Array) -> tuple[Array, Array]:
    """The value (N,) and gradient (N, d) of eq. (3.2) at the states t, in O(d n r²) each."""
    n = train.shape[0]
    phi = polynomials(t.T, n)  # (d, N, n)
    both = np.stack([phi, phi @ derivative(n)], axis=2)  # (d, N, 2, n)
    left, slopes = np.ones((len(t), 1)), []
    for k in range(len(train)):
        pair = both[k] @ train.push(k, left)  # (N, 2, r)
        left = pair[:, 0]
        slopes.append(pair[:, 1])
    gradient, right = np.empty_like(t), np.ones((len(t), 1))
    for k in reversed(range(len(train))):
        gradient[:, k] = np.einsum("pr,pr->p", slopes[k], right)
        core = train.cores[k]
        pulled = (right @ core.reshape(-1, core.shape[2]).T).reshape(len(t), len(core), n)
        right = np.einsum("prn,pn->pr", pulled, phi[k])
    return left[:, 0], gradient
