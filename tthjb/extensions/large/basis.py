"""The reduced basis: unstable modes, and the responses to the inputs and to the initial states."""

from __future__ import annotations

import numpy as np

from ...standard.sparse import SparsePlant, multiply
from ...tensor.linalg import Array
from .stepper import shift_of

REDUCED_ORDER = 160  # the largest order of a reduced model

# The basis holds responses to implicit Euler steps of this level and the next two. The checks take
# steps of the same levels, so they reuse the factorisations.
_SLOW = 0
_FAST = -2
_FASTEST = -4
_LEFT_OUT = 2e-5  # the fraction of the snapshots' energy that the first basis may miss
_TIGHTER = 0.15  # multiplies that fraction in each further round
_DEPENDENT = 1e-10  # the squared length below which a unit vector adds no direction


def choose_basis(
    plant: SparsePlant, modes: Array, initial_states: Array, visited: Array, round_: int
) -> Array:
    """M-orthonormal rows. Each round takes more moments, and leaves out less.

    `visited` holds states of the full plant's runs, weighted as their share of the cost.
    """
    slow, fast = (shift_of(plant, level) for level in (_SLOW, _FAST))

    def moments(shift: float, b: Array, count: int, transposed: bool = False) -> list[Array]:
        """Implicit Euler steps of length 1 / shift, the first with the right side b."""
        solve, blocks = plant.resolvent(shift, transposed), []
        for _ in range(count):
            blocks.append(shift * solve(b))
            b = multiply(plant.mass, blocks[-1])
        return blocks

    pushed = moments(slow, plant.forcing.T, 3 + round_) + moments(fast, plant.forcing.T, 2 + round_)
    pushed += moments(shift_of(plant, _FASTEST), plant.forcing.T, 1)
    if not plant.symmetric or plant.weight is not plant.mass:  # the costates then differ
        pushed += moments(slow, multiply(plant.weight, pushed[0]), 2 + round_, transposed=True)
    basis = _principal(plant, _unit(plant, np.vstack([modes, *pushed])), _DEPENDENT)

    # A snapshot stands for the time that its step spans.
    sizes = plant.norm(initial_states)[:, None] + 1e-300
    early = moments(fast, multiply(plant.mass, initial_states / sizes), 2 + round_)
    late = moments(slow, multiply(plant.mass, early[0]), 1 + round_ // 2)
    if plant.nonlinear is not None:
        forcing = plant.nonlinear(initial_states) / sizes / fast
        response = moments(fast, multiply(plant.mass, forcing), 1)[0]
        early.append(response / np.maximum(plant.norm(response), 1)[:, None])
    snapshots = np.vstack([*(np.sqrt(slow / fast) * y for y in early), *late, visited])
    del early, late
    allowed = _LEFT_OUT * _TIGHTER**round_ * np.sum(plant.norm(snapshots) ** 2)
    snapshots -= (snapshots @ multiply(plant.mass, basis).T) @ basis
    more = _principal(plant, snapshots, allowed)[: max(REDUCED_ORDER - len(basis), 0)]
    return _principal(plant, np.vstack([basis, more]), _DEPENDENT)


def _unit(plant: SparsePlant, y: Array) -> Array:
    return y / (plant.norm(y)[:, None] + 1e-300)


def _principal(plant: SparsePlant, y: Array, left_out: float) -> Array:
    """The leading principal directions of the rows y, which miss at most this much energy."""
    energies, mixes = np.linalg.eigh(multiply(plant.mass, y) @ y.T)
    kept = np.cumsum(np.maximum(energies, 0)) > max(left_out, _DEPENDENT * energies[-1])
    return (mixes[:, kept] / np.sqrt(energies[kept])).T[::-1] @ y
