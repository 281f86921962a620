"""Checks on matrices, dense or sparse, and on the weights and the bounds of the inputs."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import SuperLU, splu

from ..tensor.linalg import Array
from . import checks, limits
from .checks import Keywords

Matrix: TypeAlias = Array | sp.csr_array
MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix

ROUNDING = 1e-6  # the relative error that is tolerated in numbers computed in single precision
EXACT = 1e-10  # the relative error that is tolerated in numbers computed in double precision
_SMALL = 100  # up to this size, a product with a dense matrix is quicker than with a sparse one


def square(name: str, value: Any, dim: int | None = None) -> Matrix:
    """A checked copy of a square matrix, left sparse if it was."""
    if sp.issparse(value):
        checks.integer(f"the size of {name}", value.shape[0], 1, limits.SPARSE_DIMENSION)
        checks.integer(f"the number of entries of {name}", value.nnz, 0, limits.SPARSE_ENTRIES)
        matrix = sp.csr_array(value, copy=True)  # SciPy sorts the indices in place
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


def couplings(value: Any, dim: int, inputs: int) -> list[Matrix]:
    """The matrices N of a bilinear system, one per input."""
    several = isinstance(value, list | tuple | np.ndarray) and np.ndim(value[0]) == 2
    single = isinstance(value, np.matrix) or not several
    matrices = [square("N", n, dim) for n in ([value] if single else value)]
    if len(matrices) != inputs:
        raise ValueError(f"N must be one matrix per column of B ({inputs}), not {len(matrices)}")
    return matrices


def target(equilibrium: ArrayLike | None, dim: int) -> Array:
    return np.zeros(dim) if equilibrium is None else checks.state("equilibrium", equilibrium, dim)


def semidefinite(name: str, value: MatrixLike, dim: int) -> Matrix:
    """A checked weight matrix. It is judged with a unit diagonal, so that units do not matter.

    If rounding has left it slightly indefinite, its diagonal is raised to make up for that.
    """
    q = square(name, value, dim)
    diagonal = np.abs(q.diagonal())
    diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
    scaled = sp.diags_array(diagonal**-0.5) @ q @ sp.diags_array(diagonal**-0.5)
    if abs(scaled - scaled.T).max() > ROUNDING:
        raise ValueError(f"{name} must be symmetric")
    q, scaled = (q + q.T) / 2, (scaled + scaled.T) / 2
    allowed = ROUNDING * max(abs(scaled).sum(axis=1).max(), 1)  # that sum bounds the eigenvalues
    if sp.issparse(q):
        if definite(scaled + 10 * EXACT * sp.eye_array(dim)) is not None:
            return q
        if definite(scaled + allowed * sp.eye_array(dim)) is None:
            raise ValueError(f"{name} must be positive semidefinite, but has a negative eigenvalue")
        return sp.csr_array(q + sp.diags_array(allowed * diagonal))
    lacking = -np.linalg.eigvalsh(scaled)[0]
    if lacking > allowed:
        lowest = np.linalg.eigvalsh(q)[0]
        raise ValueError(f"{name} must be positive semidefinite, but has eigenvalue {lowest:.3g}")
    return q + np.diag(lacking * diagonal) if lacking > EXACT else q


def quadratic_cost(q: Matrix, centre: Array) -> Keywords:
    q = dense(q) if len(centre) <= _SMALL else q
    return {
        "state_cost": lambda x: np.vecdot((x - centre) @ q, x - centre),
        "cost_gradient": lambda x: 2 * ((x - centre) @ q),
    }


def factorise(matrix: Matrix, pivoting: float = 0.01) -> SuperLU:
    """An LU factorisation, in the ordering that suits a nearly symmetric pattern."""
    options = {"SymmetricMode": True}
    return splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", pivoting, options=options)


def definite(matrix: Matrix) -> SuperLU | None:
    """The factors of a symmetric matrix if it is positive definite, and otherwise None.

    Without pivoting, the signs of the pivots are those of the eigenvalues.
    """
    try:
        factors = factorise(matrix, 0.0)
    except RuntimeError:  # exactly singular
        return None
    pivots = factors.U.diagonal()[factors.perm_c]
    unpivoted = (factors.perm_r == factors.perm_c).all()
    return factors if unpivoted and (pivots > 1e-11 * np.abs(matrix.diagonal())).all() else None


def input_weights(gamma: ArrayLike, inputs: int) -> Array:
    """R if `gamma` is that matrix. From a number, or one for each input, only its diagonal."""
    r = checks.vector("gamma", gamma)
    if r.ndim < 2:
        return checks.positives("gamma", gamma, inputs, "input")
    if r.shape != (inputs, inputs):
        raise ValueError(f"gamma as a matrix must have shape ({inputs}, {inputs}), not {r.shape}")
    root = np.sqrt(checks.positives("gamma", np.diag(r), inputs, "input"))
    correlation = r / np.outer(root, root)
    if np.abs(correlation - correlation.T).max() > ROUNDING:
        raise ValueError("gamma must be symmetric")
    if np.linalg.eigvalsh(correlation)[0] <= 1e-12:
        raise ValueError("gamma must be positive definite")
    return (r + r.T) / 2


def usual_input(r: Array, cost: float) -> Array:
    """For each input, the size that has this `cost`. `r` is from `input_weights`."""
    return np.sqrt(cost / (r if r.ndim == 1 else r.diagonal()))


def input_bounds(
    u_min: ArrayLike | None, u_max: ArrayLike | None, inputs: int
) -> tuple[Array, Array]:
    """One lower and one upper bound per input, infinite where there is none."""

    def read(name: str, value: ArrayLike) -> Array:
        return checks.numbers(name, value, inputs, "input", infinite=True)

    upper = read("u_max", np.inf if u_max is None else u_max)
    if u_min is None and (upper <= 0).any():
        raise ValueError(f"u_max must be positive, not {u_max!s}, unless u_min is given too")
    lower = -upper if u_min is None else read("u_min", u_min)
    if (lower >= upper).any():
        raise ValueError(f"u_min must be below u_max, but they are {lower} and {upper}")
    return lower, upper


def input_mixing(r: Array, bounded: Array) -> tuple[Array, Array | None]:
    """T such that u = T v costs |v|² + v'Cv, and that C, or None if it is zero.

    A bounded input is only scaled, so that its bounds remain bounds. The free inputs take up every
    coupling but that between two bounded ones, which is left in C.
    """
    if r.ndim == 1:
        return np.diag(1 / np.sqrt(r)), None
    root = np.sqrt(np.diag(r))
    r, free, t = r / np.outer(root, root), ~bounded, np.eye(len(r))
    among_free = r[np.ix_(free, free)]
    t[np.ix_(free, free)] = np.linalg.inv(np.linalg.cholesky(among_free)).T
    t[np.ix_(free, bounded)] = -np.linalg.solve(among_free, r[np.ix_(free, bounded)])
    t /= np.sqrt(np.diag(t.T @ r @ t))
    coupling = t.T @ r @ t - np.eye(len(r))
    return t / root[:, None], coupling if np.abs(coupling).max() > 1e-9 else None
