"""Matrices, turned into the arguments of `Problem`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..large.sparse import definite
from ..tensor.linalg import Array
from . import checks, limits


def square(name: str, value: Any, dim: int | None = None) -> Any:
    """A checked square matrix, left sparse if it was."""
    if sp.issparse(value):
        checks.integer(f"the size of {name}", value.shape[0], 1, limits.SPARSE_DIMENSION)
        checks.integer(f"the number of entries of {name}", value.nnz, 0, limits.SPARSE_ENTRIES)
        matrix = sp.csr_array(value)
        matrix.data = checks.array(name, matrix.data)
    else:
        checks.integer(
            f"the size of {name}", (getattr(value, "shape", ()) or (1,))[0], 1, limits.DIMENSION
        )
        matrix = np.atleast_2d(checks.array(name, value))
    size = dim or matrix.shape[0]
    if matrix.shape != (size, size):
        raise ValueError(f"{name} must have shape ({size}, {size}), not {matrix.shape}")
    return matrix


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def couplings(value: Any, dim: int, inputs: int) -> list[Any]:
    """The matrices N of a bilinear system, one per input."""
    several = isinstance(value, list | tuple | np.ndarray) and np.ndim(value[0]) == 2
    single = isinstance(value, np.matrix) or not several
    matrices = [square("N", n, dim) for n in ([value] if single else value)]
    if len(matrices) != inputs:
        raise ValueError(f"N must be one matrix per column of B ({inputs}), not {len(matrices)}")
    return matrices


def target(equilibrium: Any, dim: int) -> Array:
    return np.zeros(dim) if equilibrium is None else checks.state("equilibrium", equilibrium, dim)


def semidefinite(name: str, value: Any, dim: int) -> Any:
    """A checked weight matrix. It is judged with a unit diagonal, so that units do not matter."""
    q = square(name, value, dim)
    diagonal = np.abs(q.diagonal())
    root = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    scaled = sp.diags_array(1 / root) @ q @ sp.diags_array(1 / root)
    if abs(scaled - scaled.T).max() > 1e-8:
        raise ValueError(f"{name} must be symmetric")
    if sp.issparse(q):
        if definite(scaled + 1e-9 * sp.eye_array(dim)) is None:
            raise ValueError(f"{name} must be positive semidefinite, but has a negative eigenvalue")
    elif np.linalg.eigvalsh(scaled)[0] < -1e-10:
        lowest = np.linalg.eigvalsh(q)[0]
        raise ValueError(f"{name} must be positive semidefinite, but has eigenvalue {lowest:.3g}")
    return (q + q.T) / 2


def state_cost(given: Any, dim: int, centre: Array) -> dict[str, Any]:
    """A function as it is, or the quadratic form of a matrix (default: I) in x - centre."""
    if callable(given):
        return {"state_cost": given}
    q = sp.eye_array(dim, format="csr") if given is None else semidefinite("Q", given, dim)
    return quadratic_cost(q, centre)


def quadratic_cost(q: Any, centre: Array) -> dict[str, Any]:
    return {
        "state_cost": lambda x: np.vecdot((x - centre) @ q, x - centre),
        "cost_gradient": lambda x: 2 * ((x - centre) @ q),
    }


def from_matrices(A: Any, N: Any, B: Any, Q: Any, equilibrium: Any) -> dict[str, Any]:
    a = square("A", A)
    d = a.shape[0]
    b = checks.columns("B", B, d)
    actuator: Any = b
    if N is not None:
        ns = couplings(N, d, b.shape[1])
        actuator = lambda x: b + np.stack([x @ n.T for n in ns], axis=2)  # noqa: E731
    cost = state_cost(Q, d, target(equilibrium, d))
    return {"dim": d, "drift": lambda x: x @ a.T, "actuator": actuator, **cost}
