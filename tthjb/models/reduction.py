"""Balanced truncation of bilinear systems, after Benner and Damm (2011)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as sla
from scipy.sparse.linalg import LinearOperator, gmres

from ..core import checks, systems
from ..core.display import Tabular
from ..tensor.linalg import Array, svd

_BLOCK = 64  # LAPACK's Sylvester solver is unblocked, and only quick up to about here


@dataclass(frozen=True, repr=False)
class Reduction(Tabular):
    """dz/dt = A z + Σ u_j N[j] z + B u, y = C z, where z = project @ x and x ≈ lift @ z."""

    A: Array
    N: Array
    B: Array
    C: Array
    project: Array
    lift: Array
    hankel: Array  # the singular values of the full system, falling

    def _rows(self) -> dict[str, Any]:
        order = len(self.A)
        return {
            "states": f"{len(self.lift)} to {order}",
            "last Hankel value kept": float(self.hankel[order - 1]),
        }


def balanced_truncation(A: Any, N: Any, B: Any, C: Any, order: int) -> Reduction:
    """Reduce dx/dt = A x + Σ u_j N_j x + B u, y = C x to `order` states.

    The Gramians solve A P + P A' + Σ N_j P N_j' + B B' = 0 and its dual. They exist when A is
    stable and N is small enough. Matrices may be dense or sparse; `N` is one matrix, a list of
    one per input, or None for a linear system.
    """
    a = systems.dense(systems.square("A", A))
    d = len(a)
    b = systems.columns("B", B, d)
    c = checks.states("C", C, d)
    ns = [0 * a] * b.shape[1] if N is None else systems.couplings(N, d, b.shape[1])
    order = checks.integer("order", order, 1, d)
    t, u = sla.schur(a)
    if np.diag(t).max() >= 0:
        raise ValueError(
            f"A must be stable, but has an eigenvalue with real part {np.diag(t).max():.3g}"
        )
    rotated = [u.T @ (n @ u) for n in ns]
    reach = u @ _gramian_factor(t, rotated, u.T @ b)
    # Reversing the order of the Schur vectors makes T' upper triangular too.
    back = np.s_[::-1, ::-1]
    observe = u[:, ::-1] @ _gramian_factor(t.T[back], [n.T[back] for n in rotated], (c @ u).T[::-1])
    left, hankel, right = svd(observe.T @ reach)
    usable = int(np.count_nonzero(hankel > 1e-13 * hankel[0]))
    if order > usable:
        raise ValueError(f"order must be at most {usable}: further Hankel singular values vanish")
    scale = np.sign((observe @ left[:, :order]).T @ b[:, 0] + 1e-300) / np.sqrt(hankel[:order])
    project, lift = (observe @ left[:, :order] * scale).T, reach @ right[:order].T * scale
    coupling = np.array([project @ (n @ lift) for n in ns])
    return Reduction(project @ a @ lift, coupling, project @ b, c @ lift, project, lift, hankel)


def _gramian_factor(t: Array, ns: list[Array], b: Array) -> Array:
    """L with P = L L', for a quasi-triangular T."""
    t, d = np.ascontiguousarray(t), len(t)
    ns = [np.ascontiguousarray(n) for n in ns]

    def apply(flat: Array) -> Array:
        p = flat.reshape(d, d)
        return (p + _lyapunov(t, sum((n @ p @ n.T for n in ns), np.zeros((d, d))))).ravel()

    linear = _lyapunov(t, -b @ b.T).ravel()
    operator = LinearOperator((d * d, d * d), apply, dtype=float)
    p, failed = gmres(operator, linear, rtol=1e-11, restart=30, maxiter=4)
    spectrum, vectors = np.linalg.eigh(p.reshape(d, d))
    if failed or spectrum[0] < -1e-6 * spectrum[-1]:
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
