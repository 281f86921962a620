"""Dense matrices, turned into the arguments of `Problem`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import checks, matrices
from ..tensor.linalg import Array


def state_cost(given: Any, dim: int, centre: Array) -> dict[str, Any]:
    """A function as it is, or the quadratic form of a matrix (default: I) in x - centre."""
    if callable(given):
        return {"state_cost": given}
    q = sp.eye_array(dim, format="csr") if given is None else matrices.semidefinite("Q", given, dim)
    return matrices.quadratic_cost(q, centre)


def from_matrices(A: Any, N: Any, B: Any, Q: Any, equilibrium: Any) -> dict[str, Any]:
    a = matrices.square("A", A)
    d = a.shape[0]
    b = checks.columns("B", B, d)
    actuator: Any = b
    if N is not None:
        ns = matrices.couplings(N, d, b.shape[1])
        actuator = lambda x: b + np.stack([x @ n.T for n in ns], axis=2)  # noqa: E731
    cost = state_cost(Q, d, matrices.target(equilibrium, d))
    return {"dim": d, "drift": lambda x: x @ a.T, "actuator": actuator, **cost}
