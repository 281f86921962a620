"""The TT ranks of a linear-quadratic value function, as in Theorem 3.1."""

import numpy as np
import scipy.linalg as sla
from numpy.typing import ArrayLike

from ...arguments.limits import SOLVER_DIMENSION
from ...paper.space import Space
from ...problem.fingerprint import Fingerprint, fingerprint_of_arrays
from ...standard import riccati
from ...storage.archive import Content
from ...tensor.exact import bilinear
from ...tensor.linalg import Array
from ...tensor.train import TT
from ..case import Declaration, Tolerance
from ..store import Store
from ..tables import power

# A rank has levelled off if it grows more slowly than d to this power. That of a random matrix
# grows like d.
LEVEL_POWER = 0.4
_RANK = Tolerance(absolute=1)  # a singular value can lie on the threshold


def levels_off(dimensions: ArrayLike, ranks: ArrayLike) -> bool:
    return power(dimensions, ranks) < LEVEL_POWER


def _heat_equation(d: int) -> tuple[Array, Array, Array]:
    """A, B / √γ and Q."""
    h = 2 / d
    nodes = -1 + h * (np.arange(d) + 0.5)
    difference = np.diff(np.eye(d), axis=0) / h
    a = np.eye(d) - 0.2 * difference.T @ difference
    b = np.clip((0.2 - nodes) / h + 0.5, 0, 1)
    b -= np.clip((-0.5 - nodes) / h + 0.5, 0, 1)  # the share of each cell in (-0.5, 0.2)
    return a, b[:, None] / np.sqrt(0.1), h * np.eye(d)


def _fingerprint(d: int) -> Fingerprint:
    a, b, q = _heat_equation(d)
    return fingerprint_of_arrays(drift=a, actuator=b, state_cost=q)


def _quadratic_form(p: Array) -> TT:
    """The Legendre coefficients of x'Px."""
    d = len(p)
    space = Space(d, 3, 3)
    return space.each(space.project, bilinear(p, [space.nodes] * d, [space.nodes] * d))


@Declaration("ranks", _fingerprint, {"ranks": _RANK, "blocks": _RANK})
def ranks(store: Store, d: int, tol: float) -> Content:
    """For x_t = 0.2 x_ξξ + x + χu by finite differences, where the theorem's M and r_b are 1.

    V is rounded to the relative L² accuracy `tol`. The blocks of Π get the same error per bond.
    """
    p = riccati.solve_riccati(*_heat_equation(d))[0]
    exact = _quadratic_form(p)
    # In the Legendre basis, 2 Π_ij x_i x_j has the coefficient 2 Π_ij / 3.
    allowed = 1.5 * tol * exact.norm() / np.sqrt(d - 1)
    tails = [np.sqrt(np.cumsum(sla.svdvals(p[k:, :k])[::-1] ** 2)) for k in range(1, d)]
    inner_ranks = np.array(exact.round(tol).ranks[1:-1])
    blocks = np.array([np.count_nonzero(tail > allowed) for tail in tails])
    k = np.arange(1, d)
    return {
        "ranks": inner_ranks,
        "blocks": blocks,
        "bounds": np.minimum(k, d - k) + 2,
        "rank": inner_ranks.max(),
        "block": blocks.max(),
    }


@Declaration("random_rank", compared={"rank": _RANK}, limits={"d": SOLVER_DIMENSION})
def random_rank(store: Store, d: int, tol: float, seed: int = 0) -> Content:
    """The largest rank for a random positive definite Π, which a test of the theorem must fail."""
    factor = np.random.default_rng(seed).standard_normal((d, d))
    return {"rank": max(_quadratic_form(factor @ factor.T).round(tol).ranks)}
