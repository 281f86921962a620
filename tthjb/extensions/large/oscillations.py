"""Oscillations of a sparse plant that are too fast for Arnoldi's method to see from a real shift.

Write J = S + K with S symmetric and K skew, and σ for the plant's rate, so that P = σM - S is
positive definite. An eigenvalue λ with the vector y has |Im λ| / (σ - Re λ) = |y*Ky| / y*Py. So
the fast, lightly damped modes lie near the dominant eigenvectors of P⁻¹K. A symmetric plant has
none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as sla
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ...arguments.matrices import factorise
from ...standard.sparse import SparsePlant
from ...tensor.linalg import Array

_FAST = 4  # the ratio above, from which Arnoldi's method may miss an eigenvalue
_BLOCKS = (6, 16, 48)  # the numbers of vectors that the subspace iteration tries
_POWERS = 5  # the number of its steps
_DAMPED = 0.25  # a mode that decays at more than this times σ needs no closer look
_RESTARTS = 30  # the most restarts of ARPACK
_TOLERANCE = 1e-9  # ARPACK's relative tolerance


class Frequencies(NamedTuple):
    values: Array
    complete: bool  # whether there are no more


def fast_frequencies(plant: SparsePlant) -> Frequencies:
    """Estimates, one for each fast and lightly damped pair."""
    if plant.symmetric:
        return Frequencies(np.zeros(0), True)
    skew = (plant.linear - plant.linear.T) / 2
    definite = plant.rate * plant.mass - (plant.linear - skew)
    factors, rng = factorise(definite), np.random.default_rng(0)
    for block in _BLOCKS:
        y = rng.standard_normal((plant.dim, min(block, plant.dim)))
        for _ in range(_POWERS):
            y = np.linalg.qr(factors.solve(skew @ y))[0]
        ratios, mixes = sla.eigh(1j * y.T @ (skew @ y), y.T @ (definite @ y))
        fast = ratios > _FAST
        if complete := 2 * fast.sum() < block:
            break
    y = y @ mixes[:, fast]
    linear, mass = (np.vecdot(y.T, (m @ y).T) for m in (plant.linear, plant.mass))
    values = linear / mass
    return Frequencies(np.abs(values.imag)[values.real > -_DAMPED * plant.rate], bool(complete))


def fast_eigenvalues(plant: SparsePlant, gain: Array, known: Frequencies) -> tuple[Array, str]:
    """The fast ones under v = gain·y, and why there may be more."""
    nearest = [_nearest(plant, gain, frequency) for frequency in known.values]
    values = np.array([value for value in nearest if value is not None], dtype=complex)
    doubt = "" if known.complete else "the plant has too many fast oscillations to examine them all"
    if len(values) < len(nearest):
        doubt = "Arnoldi's method did not converge on a fast oscillation"
    return np.append(values, values.conj()), doubt


def _nearest(plant: SparsePlant, gain: Array, frequency: float) -> complex | None:
    """The rightmost eigenvalue of about this frequency, or None if ARPACK does not converge."""
    shift = plant.rate + 1j * frequency
    factors = factorise(shift * plant.mass - plant.linear)
    pushed = factors.solve(plant.forcing.astype(complex))
    pushed = pushed @ np.linalg.inv(np.eye(len(gain)) - gain @ pushed)  # Woodbury's formula

    def inverse(y: Array) -> Array:
        y = factors.solve(plant.mass @ y.astype(complex))
        return y + pushed @ (gain @ y)

    operator = LinearOperator(plant.linear.shape, inverse, dtype=complex)
    first = np.random.default_rng(0).standard_normal(plant.dim)
    try:
        inverted = eigs(operator, 1, v0=first, maxiter=_RESTARTS, tol=_TOLERANCE)[0]
    except ArpackError:
        return None
    return complex(shift - 1 / inverted[0])
