"""The small dense factorisations that tensor trains are built from."""

from typing import Any

import numpy as np
import scipy.linalg as sla
from numpy.typing import NDArray

Array = NDArray[Any]
Indices = NDArray[np.intp]

# A Gram matrix squares the singular values, so it resolves them only down to about 1e-8.
_GRAM_LIMIT = 3e-7


def svd(a: Array) -> tuple[Array, Array, Array]:
    """Thin SVD, by the slower `gesvd` where `gesdd` does not converge."""
    try:
        return np.linalg.svd(a, full_matrices=False)
    except np.linalg.LinAlgError:
        return sla.svd(a, full_matrices=False, lapack_driver="gesvd")


def orthonormal(a: Array) -> Array:
    """Orthonormal columns whose span contains that of `a`."""
    work = 64 * a.shape[1]
    factored, reflectors, _, _ = sla.lapack.dgeqrf(a, lwork=work)
    return sla.lapack.dorgqr(factored[:, : min(a.shape)], reflectors, lwork=work)[0]


def dominant(a: Array, tol: float, max_rank: int | None = None) -> Array:
    """The fewest orthonormal columns U (at least one) with |a - U U'a| <= tol |a|."""
    scale = np.abs(a).max()
    if scale == 0:
        return np.eye(len(a), 1)
    a = a / scale
    if tol > _GRAM_LIMIT and a.shape[0] > a.shape[1]:
        squares, v = np.linalg.eigh(a.T @ a)
        rank = _rank(squares[::-1], tol, max_rank)
        u = a @ (v[:, ::-1][:, :rank] / np.sqrt(squares[::-1][:rank]))
        # One Cholesky-QR step restores the orthogonality that the Gram matrix lost.
        inverse = sla.lapack.dtrtri(np.linalg.cholesky(u.T @ u), lower=True)[0]
        return u @ inverse.T
    if tol > _GRAM_LIMIT:
        squares, u = np.linalg.eigh(a @ a.T)
        return np.ascontiguousarray(u[:, ::-1][:, : _rank(squares[::-1], tol, max_rank)])
    u, s, _ = svd(a)
    return u[:, : _rank(s**2, tol, max_rank)]


def _rank(squares: Array, tol: float, max_rank: int | None) -> int:
    tails = np.cumsum(np.maximum(squares, 0)[::-1])
    rank = max(1, int(np.count_nonzero(tails > tol**2 * tails[-1])))
    return min(rank, max_rank or rank)


def extend(u: Array, extra: Array) -> Array:
    """Append to the orthonormal columns `u` what the columns of `extra` add to their span."""
    size = np.abs(extra).max(axis=0, initial=0)
    extra = extra[:, size > 0] / size[size > 0]
    room = u.shape[0] - u.shape[1]
    if room == 0 or extra.size == 0:
        return u
    new, s, _ = svd(extra - u @ (u.T @ extra))
    new = new[:, s > 1e-12][:, :room]
    if new.size == 0:
        return u
    return np.hstack([u, orthonormal(new - u @ (u.T @ new))])


def maxvol(a: Array, bound: float = 1.05, max_swaps: int = 100) -> Indices:
    """Rows of the tall matrix `a` that span a submatrix of locally maximal volume.

    Every row of `a` is then a combination of them with coefficients of at most `bound`.
    The search starts from the unit triangular factor of `a`, so `a` may be rank deficient.
    """
    n, r = a.shape
    if n <= r:
        return np.arange(n)
    lu, pivots, _ = sla.lapack.dgetrf(a)
    order = np.arange(n)
    for i, j in enumerate(pivots):
        order[i], order[j] = order[j], order[i]
    # Coefficients of the rows left out in terms of the rows taken.
    b = sla.blas.dtrsm(1.0, lu[:r], lu[r:], side=1, lower=1, diag=1)
    for _ in range(max_swaps):
        j, i = divmod(int(sla.blas.idamax(b.ravel(order="F"))), n - r)
        pivot = b[i, j]
        if abs(pivot) <= bound:
            break
        column, row = b[:, j].copy(), b[i].copy()
        column[i] += 1
        row[j] -= 1
        b = sla.blas.dger(-1 / pivot, column, row, a=b, overwrite_a=True)
        order[j], order[r + i] = order[r + i], order[j]
    return order[:r]
