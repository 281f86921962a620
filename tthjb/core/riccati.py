"""The Riccati equation A'P + PA - PBB'P/γ + Q = 0, refused where it has no stabilising root."""

import numpy as np
import scipy.linalg as sla

from ..tensor.linalg import Array

_LARGE = 200  # from here on the sign function is much faster than SciPy's QZ


class NotStabilisable(ValueError):
    """The linearisation has an unstable mode that no input reaches."""


def hautus(a: Array, b: Array) -> list[tuple[complex, float]]:
    """For each eigenvalue λ with Re λ >= 0, the smallest singular value of [A - λI, B].

    B is scaled to unit norm. A singular value at rounding level marks a mode out of reach.
    """
    b = b / (np.linalg.norm(b) or 1)
    spectrum = np.linalg.eigvals(a)
    slack = 1e-12 * np.abs(spectrum).max()
    unstable = spectrum[(spectrum.real >= -slack) & (spectrum.imag >= -1e3 * slack)]
    return [
        (complex(z), float(sla.svdvals(np.hstack([a - z * np.eye(len(a)), b]))[-1]))
        for z in sorted(unstable, key=lambda z: -z.real)
    ]


def require_stabilisable(a: Array, b: Array) -> None:
    for z, distance in hautus(a, b):
        if distance <= 1e-11 * np.linalg.norm(a, 1):
            value = f"{z.real:.4g}" if abs(z.imag) <= 1e-6 * abs(z) else f"{z:.4g}"
            raise NotStabilisable(
                f"the linearisation is not stabilisable: no input reaches the eigenvalue {value} "
                f"(Hautus singular value {distance:.1e}). Add or move an actuator"
            )


def solve(a: Array, b: Array, q: Array, gamma: float) -> tuple[Array, float]:
    """The stabilising solution P, and its relative residual."""
    require_stabilisable(a, b)
    g = b @ b.T / gamma
    try:
        if len(a) >= _LARGE:
            p = _by_sign_function(a, g, q)
        else:
            p = sla.solve_continuous_are(a, b, q, gamma * np.eye(b.shape[1]))
        terms = [a.T @ p, p @ a, -(p @ b) @ (b.T @ p) / gamma, q]
        residual = np.linalg.norm(sum(terms)) / (sum(map(np.linalg.norm, terms)) or 1)
        if residual < 1e-5:
            return p, float(residual)
        cause = f"residual {residual:.1e}"
    except (np.linalg.LinAlgError, ValueError) as error:
        cause = str(error)
    raise ValueError(
        f"the Riccati equation has no usable solution ({cause}). A mode on the imaginary axis "
        "may be missing from the quadratic part of state_cost, or barely be reachable"
    )


def _by_sign_function(a: Array, g: Array, q: Array) -> Array:
    """Newton's iteration for the sign of the Hamiltonian matrix, with determinant scaling."""
    d = len(a)
    scale = np.sqrt((np.linalg.norm(q) or 1) / (np.linalg.norm(g) or 1))
    z = np.block([[a, -g * scale], [-q / scale, -a.T]])
    for _ in range(60):
        lu, pivots = sla.lu_factor(z)
        size = np.exp(np.log(np.abs(np.diag(lu))).mean())
        new = (z / size + size * sla.lapack.dgetri(lu, pivots, lwork=128 * d)[0]) / 2
        change, z = np.linalg.norm(new - z) / np.linalg.norm(new), new
        if change < 1e-7:  # convergence is quadratic
            break
    z += np.eye(2 * d)
    p = -scale * sla.lstsq(z[:, d:], z[:, :d], lapack_driver="gelsy")[0]
    return (p + p.T) / 2
