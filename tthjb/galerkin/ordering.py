"""The order of the states in the tensor train, chosen from the Riccati matrix Π.

By Theorem 3.1, the k-th TT rank of x'Πx is bounded through the block of Π that couples the first k
states with the others. With Π scaled to a unit diagonal, the predicted size of that rank is

    log det(I + C'C / ε²) = Σ log(1 + (σ / ε)²)

over the singular values σ of the block C. This is a smooth count of those above ε.
"""

from dataclasses import asdict, dataclass

import numpy as np

from ..paper.equation import Batched
from ..standard.actuator import Actuator
from ..standard.problem import Standard
from ..standard.units import Units
from ..tensor.linalg import Array, Indices

_NEGLIGIBLE = 1e-3  # ε, which is the default tolerance of a solve
# Π knows nothing of the nonlinear terms, which the given order may suit. So another order is taken
# only if its predicted size is below this share of the given one's.
_CLEARLY_LOWER = 0.8


def choose(riccati: Array) -> Indices | None:
    """The states in the order of the cores, or None to keep the given order."""
    size = np.sqrt(np.maximum(np.diag(riccati), 0))
    size = np.where(size > 0, size, 1)
    coupling = riccati / np.outer(size, size)
    _, given = _arrange(coupling, np.arange(len(coupling)))
    # A chain is best entered at one of its ends, and a first pass finishes at an end.
    first = _arrange(coupling, np.arange(0))
    order, predicted = min(
        first, _arrange(coupling, first[0][-1:]), key=lambda candidate: candidate[1]
    )
    # The 1 keeps rounding errors from deciding where the states are hardly coupled at all.
    return order if predicted + 1 < _CLEARLY_LOWER * given else None


def _arrange(coupling: Array, leading: Indices) -> tuple[Indices, float]:
    """An order that begins with the `leading` states, and the mean predicted size of its ranks.

    Each further state is the one that gives the next bond the least predicted size. Moving state j
    to the chosen ones removes column j from C and adds row j. Both change K = (I + C'C / ε²)⁻¹ by
    a matrix of rank one, so that no bond needs a decomposition of its own.
    """
    d, rows = len(coupling), coupling / _NEGLIGIBLE
    inverse, product = np.eye(d), rows.copy()  # K, and K times each row, as columns
    order, sizes = np.zeros(d, np.intp), np.zeros(d + 1)
    remaining = np.arange(d)
    for k in range(d):
        pivot = inverse.diagonal()[remaining]
        added = np.einsum("ij,ij->j", rows, product)[remaining]
        added -= product.diagonal()[remaining] ** 2 / pivot
        growth = np.log(pivot * (1 + np.maximum(added, 0)))
        place = np.searchsorted(remaining, leading[k]) if k < len(leading) else growth.argmin()
        order[k] = j = remaining[place]
        sizes[k + 1] = sizes[k] + growth[place]
        remaining = np.delete(remaining, place)

        column = inverse[:, j] / inverse[j, j]
        product -= np.outer(column, product[j])
        inverse -= np.outer(column, inverse[j])
        row = product[:, j] / np.sqrt(1 + max(added[place], 0))
        product -= np.outer(row, row @ rows)
        inverse -= np.outer(row, row)
    return order, float(sizes.mean())


@dataclass(frozen=True, kw_only=True)
class _ReorderedUnits(Units):
    """With these, an error message shows a state in the order in which the user gave it."""

    back: Indices

    def user_state(self, z: Array) -> Array:
        return super().user_state(z[..., self.back])


def reordered(problem: Standard, order: Indices | None) -> Standard:
    """The problem in the states x[order], as far as the Galerkin equations use it."""
    if order is None:
        return problem
    back = np.argsort(order)
    g = problem.actuator
    jacobian = problem.drift_jacobian

    def field(function: Batched) -> Batched:
        return lambda x: function(x[:, back])[:, order]

    return Standard(
        dim=problem.dim,
        drift=field(problem.drift),
        actuator=Actuator(g.offset[order], None, None if g.constant else field(g)),
        state_cost=lambda x: problem.state_cost(x[:, back]),
        penalty=problem.penalty,
        discount=problem.discount,
        units=_ReorderedUnits(**asdict(problem.units), back=back),
        draw=lambda rng, count: problem.draw(rng, count)[:, order],
        drift_jacobian=jacobian and (lambda x: field(jacobian)(x)[:, :, order]),
    )
