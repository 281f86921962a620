"""Legendre polynomials on [-1, 1], and functions that are trains of their coefficients."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..tensor.linalg import Array
from ..tensor.train import TT


@cache
def recurrence(n: int) -> Array:
    """The b with t φ_j = b[j+1] φ_{j+1} + b[j] φ_{j-1}."""
    j = np.arange(1, n)
    return np.concatenate([[0], j / np.sqrt(4 * j**2 - 1)])


def polynomials(t: Array, n: int) -> Array:
    """φ_0, ..., φ_{n-1} at `t`, on a new last axis.

    They are orthonormal under the uniform *probability*, so φ_0 = 1 and the norm of a train of
    coefficients is the function's RMS, whatever the dimension and the size of the box.
    """
    b, out = recurrence(n), np.empty((n, *t.shape))
    out[0] = 1
    out[1] = t / b[1]
    for j in range(1, n - 1):
        out[j + 1] = (t * out[j] - b[j] * out[j - 1]) / b[j + 1]
    return np.moveaxis(out, 0, -1)


@cache
def derivative(n: int) -> Array:
    """The matrix that maps a polynomial's coefficients to those of its derivative."""
    j = np.arange(n)
    gap = j - j[:, None]
    return np.sqrt(np.outer(2 * j + 1, 2 * j + 1)) * ((gap > 0) & (gap % 2 == 1))


@cache
def monomials(n: int) -> Array:
    """The matrix that maps a polynomial's coefficients to those of 1, t, t², ..."""
    powers = np.array([np.pad(legendre.leg2poly(e), (0, n))[:n] for e in np.eye(n)]).T
    return powers * np.sqrt(2 * np.arange(n) + 1)


def check(train: TT, variables: int) -> None:
    """Refuse a train that is not of one degree in so many `variables`."""
    if len(train) != variables or len(set(train.shape)) > 1 or train.shape[0] < 2:
        raise ValueError(f"a train of shape {train.shape} does not fit {variables} variables")


def quadrature(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes, and weights that sum to 1."""
    nodes, weights = legendre.leggauss(count)
    return nodes, weights / 2


def evaluate(train: TT, t: Array) -> tuple[Array, Array]:
    """The value (N,) and gradient (N, d) of a train of coefficients, in O(d n r²) per point."""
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
