"""Theorem 3.1: the TT ranks of a linear-quadratic value function."""

import numpy as np
import scipy.linalg as sla

from ...core import riccati
from ...solvers.galerkin.space import Space
from ...tensor import forms
from ..store import Store
from .common import Data


def ranks(store: Store, d: int, tol: float) -> Data:
    """For x_t = 0.2 x_ξξ + x + χu by finite differences, where the theorem's M and r_b are 1.

    V is rounded to the relative L² accuracy `tol`. The blocks of Π get the same error per bond.
    """
    h = 2 / d
    nodes, difference = -1 + h * (np.arange(d) + 0.5), np.diff(np.eye(d), axis=0) / h
    a, b = np.eye(d) - 0.2 * difference.T @ difference, np.clip((0.2 - nodes) / h + 0.5, 0, 1)
    b -= np.clip((-0.5 - nodes) / h + 0.5, 0, 1)  # the share of each cell in (-0.5, 0.2)
    p = riccati.solve(a, b[:, None] / np.sqrt(0.1), h * np.eye(d))[0]
    space = Space(d, 3, 3, False)
    exact = space.each(space.project, forms.bilinear(p, [space.nodes] * d, [space.nodes] * d))
    # In the Legendre basis, 2 Π_ij x_i x_j has the coefficient 2 Π_ij / 3.
    allowed = 1.5 * tol * exact.norm() / np.sqrt(d - 1)
    tails = [np.sqrt(np.cumsum(sla.svdvals(p[k:, :k])[::-1] ** 2)) for k in range(1, d)]
    found = np.array(exact.round(tol).ranks[1:-1])
    blocks = np.array([np.count_nonzero(tail > allowed) for tail in tails])
    k = np.arange(1, d)
    return {
        "ranks": found,
        "blocks": blocks,
        "bounds": np.minimum(k, d - k) + 2,
        "rank": found.max(),
        "block": blocks.max(),
    }
