"""Matrices and python-control systems, turned into the arguments of `Problem`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..tensor.linalg import Array
from . import checks, limits


def square(name: str, value: Any, dim: int | None = None) -> Any:
    """A checked square matrix, left sparse if it was."""
    if sp.issparse(value) and value.shape[0] <= limits.DIMENSION:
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


def columns(name: str, value: Any, dim: int) -> Array:
    """A vector (d,) or matrix (d, m), as a matrix."""
    b = np.atleast_1d(checks.array(name, value))
    if b.ndim > 2 or len(b) != dim or b.size == 0:
        raise ValueError(f"{name} must have shape ({dim},) or ({dim}, m), not {b.shape}")
    return b.reshape(dim, -1)


def couplings(value: Any, dim: int, inputs: int) -> list[Any]:
    """The matrices N of a bilinear system, one per input."""
    several = isinstance(value, list | tuple | np.ndarray) and np.ndim(value[0]) == 2
    single = isinstance(value, np.matrix) or not several
    matrices = [square("N", n, dim) for n in ([value] if single else value)]
    if len(matrices) != inputs:
        raise ValueError(f"N must be one matrix per column of B ({inputs}), not {len(matrices)}")
    return matrices


def quadratic_cost(Q: Any, dim: int) -> dict[str, Any]:
    q = sp.eye_array(dim, format="csr") if Q is None else square("Q", Q, dim)
    if abs(q - q.T).max() > 1e-8 * abs(q).max():
        raise ValueError("Q must be symmetric")
    q = (q + q.T) / 2
    if Q is not None:
        spectrum = np.linalg.eigvalsh(dense(q))
        if spectrum[0] < -1e-12 * np.abs(spectrum).max():
            raise ValueError(
                f"Q must be positive semidefinite, but has eigenvalue {spectrum[0]:.3g}"
            )
    return {
        "state_cost": lambda x: np.einsum("pd,pd->p", x @ q, x),
        "cost_gradient": lambda x: 2 * (x @ q),
    }


def from_matrices(A: Any, N: Any, B: Any, Q: Any) -> dict[str, Any]:
    a = square("A", A)
    d = a.shape[0]
    b = columns("B", B, d)
    actuator: Any = b
    if N is not None:
        ns = couplings(N, d, b.shape[1])
        actuator = lambda x: b + np.stack([x @ n.T for n in ns], axis=2)  # noqa: E731
    return {"dim": d, "drift": lambda x: x @ a.T, "actuator": actuator, **quadratic_cost(Q, d)}


def from_control(system: Any, state_cost: Any, domain: Any) -> dict[str, Any]:
    if not hasattr(system, "dynamics") or not getattr(system, "nstates", 0) or not system.ninputs:
        raise ValueError(
            "system must be a python-control state-space or nonlinear system that declares "
            "its states and inputs (convert a transfer function with control.ss)"
        )
    if system.isdtime(strict=True):
        raise ValueError("system is in discrete time, and the HJB equation needs continuous time")
    d, m = system.nstates, system.ninputs
    cost = {"state_cost": state_cost} if callable(state_cost) else quadratic_cost(state_cost, d)
    if hasattr(system, "A"):
        return {**from_matrices(system.A, None, system.B, None), "cost_gradient": None, **cost}

    def rate(x: Array, u: Array, t: float = 0.0) -> Array:
        return np.array([system.dynamics(t, row, u) for row in x], dtype=float).reshape(x.shape)

    def drift(x: Array) -> Array:
        return rate(x, np.zeros(m))

    def actuator(x: Array) -> Array:
        return np.stack([rate(x, u) for u in np.eye(m)], axis=2) - drift(x)[:, :, None]

    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (8, d)) * checks.positives("domain", domain, d, "variable")
    for size in (0.1, -1.0, 30.0):
        u = size * rng.uniform(0.5, 2, m)
        now = rate(x, u)
        slack = 1e-9 * np.abs(now).max()
        if np.abs(now - drift(x) - actuator(x) @ u).max() > slack:
            raise ValueError(
                f"system is not affine in its input (at u = {checks.show(u)}). For a saturating "
                "input, remove the saturation and pass u_max"
            )
        if np.abs(now - rate(x, u, abs(size))).max() > slack:
            raise ValueError("system depends on time, and the HJB equation here is stationary")
    return {"dim": d, "drift": drift, "actuator": actuator, **cost}
