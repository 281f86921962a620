"""Nodes that a finite-element library has constrained or left without mass, found and named.

A Dirichlet condition is usually imposed by editing rows. That is exact for a stationary problem,
but gives the plant states that it does not have.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..arguments.checks import show
from ..arguments.matrices import ROUNDING
from ..standard.sparse import is_symmetric
from ..tensor.linalg import Array

# A diagonal entry of A is taken for a Dirichlet penalty if it is this many times the rest of its
# row, and of a typical row.
_PENALTY = 1e7
_MASSLESS = 1e-13  # a mass below this fraction of the largest is what rounding leaves of zero
_REMOVE = (
    "Remove such nodes from A, B, Q and the mass, as in A[free][:, free]; scikit-fem's "
    "condense does that"
)


def checked_mass(a: csr_array, mass: csr_array) -> csr_array:
    """The mass matrix, exactly symmetric."""
    if not is_symmetric(mass, ROUNDING):
        message = "mass must be symmetric positive definite, and is not symmetric"
        cleared = _beside_diagonal(mass) == 0
        if _beside_diagonal(mass.T)[cleared].any():
            message += f". Its rows for the {_named(cleared)} are cleared, as for a Dirichlet "
            message += f"condition. {_REMOVE}"
        raise ValueError(message)
    weights, stiffness = np.abs(mass.diagonal()), np.abs(a.diagonal())
    light = weights <= _MASSLESS * weights.max()
    if not light.all():  # a state in small units has a small row of A too
        usual_rate = np.median(stiffness[~light] / weights[~light])
        light &= _MASSLESS * stiffness >= 0.1 * usual_rate * weights
    if light.any():
        raise ValueError(
            f"mass must be positive definite, and is singular or indefinite: the {_named(light)} "
            f"have no mass (at most {weights[light].max():.1g}). Row sums do that to the vertices "
            "of quadratic triangles, so pass the consistent mass. If they have a Dirichlet "
            f"condition: {_REMOVE}"
        )
    return mass if is_symmetric(mass) else (mass + mass.T) / 2


def constrained(a: csr_array, mass: csr_array, b: Array, slopes: Callable[[], Array]) -> str:
    """Why no law should be designed for these matrices, or nothing. `slopes` are the reaction's."""
    diagonal, beside = np.abs(a.diagonal()), _beside_diagonal(a)
    if not (coupled := beside > 0).any():
        return ""
    penalised = coupled & (diagonal > _PENALTY * np.maximum(beside, np.median(beside[coupled])))
    if penalised.any():
        return (
            f"A holds a penalty of {diagonal[penalised].max():.1g} at the {_named(penalised)}, as "
            f"for a Dirichlet condition. {_REMOVE}"
        )
    # Such a row is harmless if its state dies out by itself, or is one that an input is there for.
    cleared = ~coupled & (diagonal == 1)
    if cleared.sum() == 1:
        cleared &= _beside_diagonal(a.T) > 0
    if not cleared.any():
        return ""
    driven, weights = b.any(axis=1), mass.diagonal()
    unstable = a.diagonal() / weights + slopes() > -ROUNDING
    harmful = (_beside_diagonal(mass) > 0) | (driven & (weights != 1))
    harmful |= unstable & (~driven | (cleared.sum() > b.shape[1]))
    if not (cleared & harmful).any():
        return ""
    return f"A has identity rows at the {_named(cleared)}, as for a Dirichlet condition. {_REMOVE}"


def _beside_diagonal(matrix: csr_array) -> Array:
    """The sum of the sizes of each row's other entries."""
    entries = matrix.tocoo()
    other = entries.row != entries.col
    return np.bincount(entries.row[other], np.abs(entries.data[other]), matrix.shape[0])


def _named(marked: Array) -> str:
    return f"{marked.sum()} nodes {show(np.flatnonzero(marked))}"
