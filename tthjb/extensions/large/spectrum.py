"""The rightmost eigenvalues of a sparse plant, by Arnoldi's method, with and without feedback."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg as sla
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ...arguments.matrices import factorise
from ...standard.riccati import NotStabilisable
from ...standard.sparse import Solver, SparsePlant, multiply
from ...standard.spectrum import Spectrum
from ...tensor.linalg import Array

_BLOCK = 4  # Arnoldi's method adds this many vectors a step, so that multiple eigenvalues show
_LEAST = 48  # the fewest vectors in its basis
_MOST = 240  # the most vectors in its basis
_MARGINAL = 0.03  # a mode counts as not stable if it decays at below this times the plant's rate
_EXACT = 1e-9  # the Ritz residual that such a mode must reach
_ROUGH = 1e-3  # the Ritz residual that any other mode must reach
_OUT_OF_REACH = 1e-8  # a mode is unreachable if its Hautus singular value is below this


class Irreducible(ValueError):
    """No model of moderate order follows the plant."""


@dataclass(frozen=True)
class Modes:
    values: Array  # by falling real part
    unstable: Array  # rows that span the unstable and marginal modes
    complete: bool  # whether a stable eigenvalue was found behind those
    converged: bool  # whether no Ritz value that failed to converge is unstable


def rightmost(plant: SparsePlant, solve: Solver) -> Modes:
    """Block Arnoldi on y -> solve(M y), whose eigenvalues are 1 / (rate - λ).

    Besides the eigenvalues nearest the shift, this finds isolated ones far from it. SciPy's `eigs`
    follows one vector and must be told how many to find. Here that number is the question, and a
    symmetric mesh has multiple eigenvalues.
    """
    most = min(_MOST, plant.dim - _BLOCK) // _BLOCK * _BLOCK
    basis = np.empty((most + _BLOCK, plant.dim))
    h = np.zeros((most + _BLOCK, most))
    rng = np.random.default_rng(0)
    basis[:_BLOCK] = np.linalg.qr(rng.standard_normal((plant.dim, _BLOCK)))[0].T
    for k in range(_BLOCK, most + 1, _BLOCK):
        image = solve(multiply(plant.mass, basis[k - _BLOCK : k]))
        # Noise at the level of rounding supplies new directions where the image has none.
        new = image + 1e-14 * np.abs(image).max() * rng.standard_normal(image.shape)
        for _ in range(2):
            new = np.linalg.qr((new - (new @ basis[:k].T) @ basis[:k]).T)[0].T
        basis[k : k + _BLOCK] = new
        h[: k + _BLOCK, k - _BLOCK : k] = basis[: k + _BLOCK] @ image.T
        if k < min(_LEAST, most):
            continue
        inverse, vectors = sla.eig(h[:k, :k])
        values = plant.rate - 1 / inverse
        residual = np.linalg.norm(h[k : k + _BLOCK, :k] @ vectors, axis=0) / np.abs(inverse)
        slow = values.real > -_MARGINAL * plant.rate
        complete = bool((residual[~slow] <= _ROUGH).any() or not slow.any())
        if complete and (residual[slow] <= _EXACT).all():
            break
    accurate = residual <= max(_ROUGH, residual.min())
    span = vectors[:, slow & accurate]
    span = sla.orth(np.hstack([span.real, span.imag]), 1e-9) if span.size else span.real
    converged = bool(residual.min() <= _ROUGH and not (values[~accurate].real >= 0).any())
    ordered = values[accurate][np.argsort(-values[accurate].real)]
    return Modes(ordered, span.T @ basis[:k], complete, converged)


def closed_loop(plant: SparsePlant, gain: Array, fast: Frequencies) -> Spectrum:
    """The rightmost eigenvalues under v = gain·y, by the Woodbury formula."""
    solve = plant.resolvent(plant.rate)
    pushed = solve(plant.forcing.T)
    pushed = np.linalg.solve(np.eye(len(gain)) - pushed @ gain.T, pushed)

    def closed(b: Array) -> Array:
        y = solve(b)
        return y + (y @ gain.T) @ pushed

    slow = rightmost(plant, closed)
    values, doubt = fast_eigenvalues(plant, gain, fast)
    if not (slow.complete and slow.converged):
        doubt = "Arnoldi's method did not converge on the rightmost eigenvalues"
    new = np.abs(values[:, None] - slow.values).min(axis=1) > _ROUGH * plant.rate
    values = np.append(slow.values, values[new]) if new.any() else slow.values
    return Spectrum.of(values, "" if values.real.max() > 0 else doubt)


def unstable_modes(plant: SparsePlant, discount: float) -> Array:
    """Rows that span the right and left unstable modes. The inputs must reach them all."""
    right = left = rightmost(plant, plant.resolvent(plant.rate))
    if len(right.unstable) and not plant.symmetric:
        left = rightmost(plant, plant.resolvent(plant.rate, transposed=True))
    if len(w := left.unstable):
        w = np.linalg.solve(np.linalg.cholesky(multiply(plant.mass, w) @ w.T), w)
        a = multiply(plant.linear, w) @ w.T  # the transpose of the matrix that w M y obeys
        sizes = np.sqrt((plant.forcing**2).T @ (1 / plant.mass.diagonal()))
        b = w @ plant.forcing / np.where(sizes > 0, sizes, 1)
        for z in sorted(np.linalg.eigvals(a), key=lambda z: -z.real):
            mixes, sizes, _ = sla.svd(np.hstack([(a.T - z * np.eye(len(a))) / plant.rate, b]))
            if z.real >= discount / 2 - _EXACT * plant.rate and sizes[-1] <= _OUT_OF_REACH:
                shares = np.abs(mixes[:, -1].conj() @ w)
                zero = abs(z) <= _EXACT * plant.rate
                raise NotStabilisable.at(complex(z), sizes[-1], shares, zero)
    if not right.complete:
        raise Irreducible(
            f"the plant does not reduce: it has more than {len(right.values)} modes that are "
            "unstable or barely damped. Reduction needs a few slow modes, and damping of the others"
        )
    return right.unstable if left is right else np.vstack([right.unstable, left.unstable])


# Oscillations of a sparse plant that are too fast for Arnoldi's method to see from a real shift.
#
# Write J = S + K with S symmetric and K skew, and σ for the plant's rate, so that P = σM - S is
# positive definite. An eigenvalue λ with the vector y has |Im λ| / (σ - Re λ) = |y*Ky| / y*Py. So
# the fast, lightly damped modes lie near the dominant eigenvectors of P⁻¹K. A symmetric plant has
# none.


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
