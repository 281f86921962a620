"""The Riccati equation A'P + PA - PBB'P + Q = 0, refused where it has no stabilising root."""

from __future__ import annotations

import numpy as np
import scipy.linalg as sla

from ..tensor.linalg import Array

_LARGE = 200  # from this many states on, the sign function is much faster than SciPy's QZ
# A mode is unreachable if its Hautus singular value is below this, where A and each column of B
# have unit norm.
_OUT_OF_REACH = 1e-12
_USABLE = 1e-5  # the largest relative residual that a solution may have
_ZERO = 1e-10  # an eigenvalue counts as zero below this fraction of the norm of A
_IN_THE_MODE = 0.2  # a state belongs to a mode if it has this fraction of the mode's largest entry
_NAMED = 6  # the most such states that a message names


class NotStabilisable(ValueError):
    """The linearisation has an unstable mode that no input reaches."""

    @classmethod
    def at(cls, z: complex, distance: float, shares: Array, zero: bool) -> NotStabilisable:
        """`shares` say how much of each state is in the mode. Its eigenvalue z may be `zero`."""
        value = f"{z.real:.4g}" if abs(z.imag) <= 1e-6 * abs(z) else f"{z:.4g}"
        states = np.flatnonzero(shares >= _IN_THE_MODE * shares.max())
        named = np.sort(states[np.argsort(-shares[states], kind="stable")[:_NAMED]])
        more = f" and {len(states) - _NAMED} more states" if len(states) > _NAMED else ""
        remedy = "Add or move an actuator"
        if zero:
            remedy = (
                "The cause may be a conserved quantity, such as the length of a unit quaternion: "
                "use it to remove one state. Or it may be a nonholonomic constraint, as in a "
                "wheeled vehicle, which no smooth feedback holds at rest: track a moving "
                "reference instead. If it is neither, add or move an actuator"
            )
        return cls(
            "the linearisation is not stabilisable: no input reaches the eigenvalue "
            f"{0 if zero else value} (Hautus singular value {distance:.1e}), whose mode is in "
            f"{', '.join(f'x[{i}]' for i in named)}{more}. {remedy}"
        )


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


def _balanced(a: Array, b: Array, q: Array) -> tuple[Array, Array, Array, Array]:
    """A, B and Q for the states x / s, and s: the scaling that balances the Hamiltonian matrix.

    It makes the verdicts below independent of units, even if the box does not suit the plant.
    """
    d = len(a)
    sizes = np.abs(np.block([[a, b @ b.T], [q, a.T]]))
    np.fill_diagonal(sizes, 0)
    both = sla.matrix_balance(sizes, permute=False, separate=True)[1][0]
    s = 2.0 ** np.round(np.log2(both[:d] / both[d:]) / 2)
    return a * np.outer(1 / s, s), b / s[:, None], q * np.outer(s, s), s


def require_stabilisable(a: Array, b: Array, q: Array, time: float = 1.0, shift: float = 0) -> None:
    """For the plant A - shift. The message gives the eigenvalue of A itself, per `time`."""
    a, b, _, _ = _balanced(a - shift * np.eye(len(a)), b, q)
    size, reach = np.linalg.norm(a, 1) or 1.0, np.linalg.norm(b, axis=0)
    a, b = a / size, b / np.where(reach > 0, reach, 1)
    for z, distance in hautus(a, b):
        if distance <= _OUT_OF_REACH:
            left, values, _ = sla.svd(np.hstack([a - z * np.eye(len(a)), b]))
            shares = np.linalg.norm(left[:, values <= max(values[-1], _OUT_OF_REACH)], axis=1)
            z = z * float(size) + shift
            raise NotStabilisable.at(z / time, distance, shares, bool(abs(z) <= _ZERO * size))


def solve_riccati(
    a: Array, b: Array, q: Array, time: float = 1.0, shift: float = 0
) -> tuple[Array, float]:
    """The stabilising solution P for the plant A - shift, and its relative residual."""
    require_stabilisable(a, b, q, time, shift)
    a = a - shift * np.eye(len(a))
    a, b, q, s = _balanced(a, b, q)
    try:
        if len(a) >= _LARGE:
            p = _by_sign_function(a, b @ b.T, q)
        else:
            p = sla.solve_continuous_are(a, b, q, np.eye(b.shape[1]))
        terms = [a.T @ p, p @ a, -(p @ b) @ (b.T @ p), q]
        residual = np.linalg.norm(sum(terms)) / (sum(map(np.linalg.norm, terms)) or 1)
        if residual < _USABLE:
            return p / np.outer(s, s), float(residual)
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
