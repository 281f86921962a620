"""Balanced truncation of bilinear systems, after Benner and Damm (2011)."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla
from scipy.sparse.linalg import LinearOperator, gmres

from ..arguments import checks, matrices
from ..arguments.matrices import MatrixLike
from ..display import Tabular
from ..tensor.linalg import Array, svd

_BLOCK = 64  # LAPACK's Sylvester solver is unblocked, and only quick up to about here
# The states are rescaled if the product of the largest rows of the two Gramians' factors exceeds
# the largest product for any one state by this factor. The Hankel singular values would otherwise
# lose digits.
_LOPSIDED = 100


@dataclass(frozen=True, repr=False)
class Reduction(Tabular):
    """A reduced bilinear system dz/dt = A z + Σ u_j N[j] z + B u, with the output y = C z.

    The reduced state is `z = project @ x`, and the full state is approximated by `lift @ z`.
    `hankel` holds the Hankel singular values of the full system, in decreasing order.
    """

    A: Array
    N: Array
    B: Array
    C: Array
    project: Array
    lift: Array
    hankel: Array  # the singular values of the full system, falling

    def _rows(self) -> dict[str, object]:
        order = len(self.A)
        return {
            "states": f"{len(self.lift)} to {order}",
            "last Hankel value kept": float(self.hankel[order - 1]),
        }


def balanced_truncation(
    A: MatrixLike, N: MatrixLike, B: MatrixLike, C: MatrixLike, order: int
) -> Reduction:
    """Reduce dx/dt = A x + Σ u_j N_j x + B u, y = C x to `order` states.

    The Gramians solve A P + P A' + Σ N_j P N_j' + B B' = 0 and its dual. They exist when A is
    stable and N is small enough. Matrices may be dense or sparse; `N` is one matrix, a list of
    one per input, or None for a linear system.
    """
    a = matrices.dense(matrices.square("A", A))
    d = len(a)
    b = checks.columns("B", B, d)
    c = checks.states("C", C, d)
    ns = [] if N is None else [matrices.dense(n) for n in matrices.couplings(N, d, b.shape[1])]
    order = checks.integer("order", order, 1, d)
    reach, observe = gramian_factors(a, ns, b, c)
    left, hankel, right = svd(observe.T @ reach)
    usable = int(np.count_nonzero(hankel > 1e-13 * hankel[0]))
    if order > usable:
        raise ValueError(f"order must be at most {usable}: further Hankel singular values vanish")
    scale = np.sign((observe @ left[:, :order]).T @ b[:, 0] + 1e-300) / np.sqrt(hankel[:order])
    project = (observe @ left[:, :order] * scale).T
    lift = reach @ right[:order].T * scale
    coupling = np.array([project @ n @ lift for n in ns] or np.zeros((b.shape[1], order, order)))
    return Reduction(project @ a @ lift, coupling, project @ b, c @ lift, project, lift, hankel)


def gramian_factors(a: Array, ns: list[Array], b: Array, c: Array) -> tuple[Array, Array]:
    """R and S, where R R' is the reachability Gramian and S S' the observability Gramian."""
    # The Gramians are found for the states x / s, so that the user's units cost no digits. The
    # first s evens out the matrices, and any later one the diagonals of the two Gramians.
    s = _evening(a, b, c)
    for _ in range(3):
        similar = np.outer(1 / s, s)
        reach, observe = _gramians(a * similar, [n * similar for n in ns], b / s[:, None], c * s)
        sizes = np.linalg.norm(reach, axis=1), np.linalg.norm(observe, axis=1)
        reach, observe = reach * s[:, None], observe / s[:, None]
        if sizes[0].max() * sizes[1].max() <= _LOPSIDED * (sizes[0] * sizes[1]).max():
            break
        p, q = (size + 1e-7 * size.max() for size in sizes)
        s = s * 2.0 ** np.round(np.log2(p / q) / 2)
    return reach, observe


def _evening(a: Array, b: Array, c: Array) -> Array:
    """Powers of two s that balance the system matrix of the states x / s."""
    s, rate = np.ones(len(a)), np.abs(np.linalg.eigvals(a)).max()
    for _ in range(4):
        ports = np.abs(b / s[:, None]).max(axis=1), np.abs(c * s).max(axis=0)
        sizes = np.pad(np.abs(a * np.outer(1 / s, s)), (0, 1))
        sizes[:-1, -1], sizes[-1, :-1] = (rate * port / (port.max() or 1) for port in ports)
        np.fill_diagonal(sizes, 0)
        change = sla.matrix_balance(sizes, permute=False, separate=True)[1][0]
        s = s * change[:-1] / change[-1]
    return s


def _gramians(a: Array, ns: list[Array], b: Array, c: Array) -> tuple[Array, Array]:
    """Factors of the reachability and observability Gramians."""
    t, u = sla.schur(a)
    if np.diag(t).max() >= 0:
        raise ValueError(
            f"A must be stable, but has an eigenvalue with real part {np.diag(t).max():.3g}"
        )
    rotated = [u.T @ n @ u for n in ns]
    # Reversing the order of the Schur vectors makes T' upper triangular too.
    back = np.s_[::-1, ::-1]
    observe = _gramian_factor(t.T[back], [n.T[back] for n in rotated], (c @ u).T[::-1])
    return u @ _gramian_factor(t, rotated, u.T @ b), u[:, ::-1] @ observe


def _gramian_factor(t: Array, ns: list[Array], b: Array) -> Array:
    """L with P = L L', for a quasi-triangular T."""
    t, d = np.ascontiguousarray(t), len(t)
    ns = [np.ascontiguousarray(n) for n in ns]

    def apply(flat: Array) -> Array:
        p = flat.reshape(d, d)
        return (p + _lyapunov(t, sum((n @ p @ n.T for n in ns), np.zeros((d, d))))).ravel()

    linear = _lyapunov(t, -b @ b.T).ravel()
    operator = LinearOperator((d * d, d * d), apply, dtype=float)
    size = np.abs(linear).max() or 1.0
    p, failed = gmres(operator, linear / size, rtol=1e-11, restart=30, maxiter=4)
    spectrum, vectors = np.linalg.eigh(size * p.reshape(d, d))
    if ns and (failed or spectrum[0] < -1e-6 * spectrum[-1]):
        raise ValueError(
            "N is too large for the bilinear Gramians to exist. Rescale the input: "
            "multiply N and B by a factor below 1"
        )
    keep = spectrum >= 1e-16 * spectrum[-1]
    return vectors[:, keep] * np.sqrt(spectrum[keep])


def _middle(t: Array) -> int:
    """A place near the middle that splits no 2 × 2 block."""
    k = len(t) // 2
    return k + int(t[k, k - 1] != 0)


def _lyapunov(t: Array, c: Array) -> Array:
    """The symmetric X with T X + X T' = C, by halving."""
    if len(t) <= _BLOCK:
        return _sylvester(t, t, c)
    k = _middle(t)
    low = _lyapunov(t[k:, k:], c[k:, k:])
    side = _sylvester(t[:k, :k], t[k:, k:], c[:k, k:] - t[:k, k:] @ low)
    known = t[:k, k:] @ side.T
    return np.block([[_lyapunov(t[:k, :k], c[:k, :k] - known - known.T), side], [side.T, low]])


def _sylvester(s: Array, t: Array, c: Array) -> Array:
    """The X with S X + X T' = C."""
    if max(c.shape) <= _BLOCK:
        x, scale, _ = sla.lapack.dtrsyl(s, t, c, tranb="T")
        return x / scale
    if len(s) < len(t):
        return _sylvester(t, s, c.T).T
    k = _middle(s)
    low = _sylvester(s[k:, k:], t, c[k:])
    return np.vstack([_sylvester(s[:k, :k], t, c[:k] - s[:k, k:] @ low), low])
