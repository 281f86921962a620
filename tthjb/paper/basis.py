"""Legendre polynomials on [-1, 1], and functions that are trains of their coefficients.

The polynomials φ_j of eq. (3.1) are scaled to be orthonormal under the uniform *probability*. So
φ_0 = 1, and the norm of a train of coefficients is the function's RMS in any dimension.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..tensor.linalg import Array
from ..tensor.train import TT

_NEEDS_NO_BOUNDARY = 6  # the largest n whose polynomials extrapolate harmlessly
_SHARPNESS = 8  # the power of the degree with which a spectral viscosity rises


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


def curvature(n: int, damped: bool = False) -> Array:
    """Like `derivative`, for the second derivative in a diffusion.

    Noise brings V in from outside the box, so it needs a boundary condition. Without one, a high
    degree extrapolates, and blows up. This matrix imposes V''' = 0 at both ends, weakly, which is
    exact for a quadratic V and changes only the two highest coefficients.

    If `damped`, V' at the ends is that of V's best quadratic instead. That is cruder, but safer,
    since it only dissipates all higher degrees.
    """
    first = derivative(n)
    second = first @ first
    if damped:
        return np.where(np.arange(n) <= 2, second, -first.T @ first)
    if n <= _NEEDS_NO_BOUNDARY:
        return second
    # V'' obeys the same equation, with reflecting ends. Their weak form differs by this much.
    inner = first[:-2, :-2]
    boundary = np.pad(-inner.T @ inner - inner @ inner, (0, 2))
    integral = np.linalg.pinv(first)
    return second + integral @ integral @ boundary @ second


def viscosity(n: int) -> Array:
    """Rates at which the highest degrees decay, for a flow that leaves the box at unit speed.

    Such a flow carries V in from outside, which a high degree extrapolates too. Quadratics stay.
    """
    return np.diag(n * (np.maximum(np.arange(n) - 2, 0) / max(n - 3, 1)) ** _SHARPNESS)


def mean_hessian(train: TT) -> Array:
    """The Hessian of the train's terms of total degree 2, which are its best quadratic in L²."""
    d, rights = len(train), [np.ones(1)]
    for core in train.cores[:0:-1]:
        rights.append(core[:, 0] @ rights[-1])
    # `once` has a row for each earlier variable that takes φ₁, while all the others take φ₀.
    hessian, left, once = np.zeros((d, d)), np.ones(1), np.zeros((0, 1))
    for k, (core, right) in enumerate(zip(train.cores, rights[::-1], strict=True)):
        hessian[k, :k] = hessian[:k, k] = 3 * once @ (core[:, 1] @ right)  # φ₁ = √3 t
        hessian[k, k] = 3 * np.sqrt(5) * (left @ core[:, 2:3].sum(axis=1) @ right)  # φ₂'' = 3√5
        left, once = left @ core[:, 0], np.vstack([once @ core[:, 0], left @ core[:, 1]])
    return hessian
