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


@cache
def _with_slopes(n: int) -> Array:
    """The matrix that maps Legendre's own polynomials to each φ_j, and then to each φ_j'."""
    return np.diag(_scales(n)) @ np.hstack([np.eye(n), derivative(n)])


def evaluate(train: TT, t: Array) -> tuple[Array, Array]:
    """The value (N,) and gradient (N, d) of eq. (3.2) at the states t, in O(d n r²) each."""
    (count, d), n = t.shape, train.cores[0].shape[1]
    phi = (legendre.legvander(t.T, n - 1) @ _with_slopes(n)).reshape(d, count, 2, n)
    left, slopes = np.ones((count, 1)), []
    for core, own in zip(train.cores, phi, strict=True):
        r, _, s = core.shape
        pair = own @ left.dot(core.reshape(r, n * s)).reshape(count, n, s)  # (N, 2, s)
        left = pair[:, 0]
        slopes.append(pair[:, 1])
    gradient, right = np.empty((d, count)), np.ones((count, 1))
    for k in reversed(range(d)):
        gradient[k] = np.vecdot(slopes[k], right)
        r, _, s = train.cores[k].shape
        pulled = right.dot(train.cores[k].reshape(r * n, s).T).reshape(count, r, n)
        right = (pulled @ phi[k, :, 0, :, None])[..., 0]
    return left[:, 0], gradient.T
