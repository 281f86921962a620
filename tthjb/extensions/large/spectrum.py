"""The rightmost eigenvalues of a sparse plant, by Arnoldi's method, with and without feedback."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla

from ...standard.riccati import NotStabilisable
from ...standard.sparse import Solver, SparsePlant, multiply
from ...standard.spectrum import Spectrum
from ...tensor.linalg import Array
from .oscillations import Frequencies, fast_eigenvalues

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
