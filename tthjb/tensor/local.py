"""The system for one core, eq. (3.21), solved by preconditioned GMRES."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .lazy import Operator
from .linalg import Array
from .matrix import Push

_MAX_STEPS = 40  # the most GMRES steps. The next sweep goes on from wherever they got
_PLAIN_RATE = 0.65  # GMRES does without a preconditioner while each step cuts the residual so much
_DIGITS_LEFT = 0.012  # the relative error that an ill-conditioned preconditioner may make


class LocalSystem:
    """The sum of `operators` and `shift`, projected on the frames around site k."""

    def __init__(
        self,
        operators: Sequence[Operator],
        k: int,
        lefts: Sequence[Array],
        rights: Sequence[Array],
        shift: float,
        shape: tuple[int, ...],
        dtype: type = np.float32,
    ) -> None:
        """A correction needs only a digit or two, and single precision runs twice as fast."""
        self.dtype = dtype
        r, _, s = self.shape = shape
        self.shift, self.k = shift, k
        self.terms = [
            (a, left[:r], right[:s])
            for a, left, right in zip(operators, lefts, rights, strict=False)
        ]

    @cached_property
    def _sides(self) -> list[tuple[Push, Array]]:
        return [
            (
                a.site(self.k, left.astype(self.dtype, copy=False)),
                right.astype(self.dtype, copy=False).T,
            )
            for a, left, right in self.terms
        ]

    def _apply(self, x: Array) -> Array:
        out = self.dtype(self.shift) * x
        for push, right in self._sides:  # (r, n, b s) with (b s, s')
            out += (push(x).reshape(-1, len(right)) @ right).reshape(x.shape)
        return out

    def apply(self, columns: Array, rows: Array) -> Array:
        """The system's matrix times the core columns (r n, k) · rows (k, s), in its `dtype`.

        The rows go into the right interfaces first, so the work is in proportion to k.
        """
        r, n, s = self.shape
        scale = float(np.abs(columns).max()) or 1.0
        columns = (columns / scale).astype(self.dtype)
        rows = rows.astype(self.dtype)
        out = self.dtype(self.shift) * columns @ rows
        for push, right in self._sides:  # rows (k, s) with right (b, s, s')
            narrow = (rows @ right.reshape(-1, s, s)).reshape(-1, s)
            out += push(columns.reshape(r, n, -1)).reshape(r * n, -1) @ narrow
        return scale * out.astype(float).reshape(self.shape)

    def solve(self, residual: Array, target: float, short: bool) -> tuple[Array, Array, int]:
        """A correction that cuts the norm of `residual` to `target`, what it leaves, the steps.

        In a `short` step the shift may dominate, so GMRES first tries without a preconditioner.
        """
        scale = float(np.abs(residual).max())
        if not np.isfinite(scale):
            raise FloatingPointError("the local residual overflowed")
        if np.linalg.norm(residual.astype(float)) <= target:
            return np.zeros(self.shape), residual, 0
        b: Array = (residual / scale).astype(self.dtype)
        x, left_over, steps = _gmres(self._apply, self._preconditioner, short, b, target / scale)
        return scale * x, scale * left_over.astype(float), steps

    def _preconditioner(self) -> Callable[[Array], Array]:
        """The inverse of the Kronecker sum L ⊕ S ⊕ R nearest to the system in Frobenius norm."""
        r, n, s = self.shape
        parts = [np.zeros((size, size)) for size in self.shape]
        for a, left, right in self.terms:
            core = a.core(self.k)
            left = left.reshape(r, -1, r)
            right = right.reshape(s, -1, s)
            # Legs: left (r, a, r), core (a, n, n, b), right (s, b, s). Each part of the sum keeps
            # one factor, and takes the mean of the diagonal in the other two.
            on_left = left.trace(0, 0, 2) / r
            on_right = right.trace(0, 0, 2) / s
            on_site = core.trace(0, 1, 2) / n
            parts[0] += (on_site @ on_right).astype(left.dtype) @ left
            parts[1] += (on_left @ (core @ on_right).reshape(-1, n * n)).reshape(n, n)
            parts[2] += (on_left @ on_site).astype(right.dtype) @ right
        mean = parts[1].trace() / n
        values, vectors = zip(*(np.linalg.eig(part) for part in parts), strict=True)
        sums = values[0][:, None, None] + values[1][:, None] + values[2] + (self.shift - 2 * mean)
        kind = np.result_type(self.dtype, np.complex64)
        floor = max(self.shift / 2, 1e-8 * np.abs(sums).max(), 1e-30)
        factors = (1 / np.where(np.abs(sums) < floor, floor, sums)).astype(kind)
        pairs = [_with_inverse(v, kind) for v in vectors]
        into, back = [p[1] for p in pairs], [p[0] for p in pairs]

        def transform(m: list[Array], x: Array) -> Array:
            x = m[1] @ (m[0] @ x.reshape(r, -1)).reshape(r, n, s)
            return (x.reshape(-1, s) @ m[2].T).reshape(r, n, s)

        return lambda x: np.ascontiguousarray(transform(back, factors * transform(into, x)).real)


def _with_inverse(vectors: Array, kind: np.dtype) -> tuple[Array, Array]:
    """Eigenvectors and their inverse, or the identity twice if the matrix is nearly defective."""
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        inverse = np.full_like(vectors, np.inf)
    if not np.abs(inverse).max() * np.finfo(kind).eps < _DIGITS_LEFT:
        vectors = inverse = np.eye(len(vectors))
    return vectors.astype(kind), inverse.astype(kind)


def _gmres(
    apply: Callable[[Array], Array],
    preconditioner: Callable[[], Callable[[Array], Array]],
    plain: bool,
    b: Array,
    target: float,
) -> tuple[Array, Array, int]:
    """Flexible GMRES in its conjugate-residual form, whose bookkeeping is two lists."""
    residual, x = b.ravel().copy(), np.zeros(b.size)
    reached = float(np.linalg.norm(residual))
    images: list[Array] = []
    directions: list[Array] = []
    inverse, first = None if plain else preconditioner(), reached
    while reached > target and len(images) < _MAX_STEPS:
        if inverse is None and reached > first * _PLAIN_RATE ** max(len(images) - 1, 0):
            inverse = preconditioner()
        direction = (inverse or np.copy)(residual.reshape(b.shape))
        image, direction = apply(direction).ravel(), direction.ravel()
        for q, p in zip(images, directions, strict=True):
            overlap = q @ image
            image, direction = image - overlap * q, direction - overlap * p
        size = np.linalg.norm(image)
        if not 0 < size < np.inf:
            break
        images.append(image / size)
        directions.append(direction / size)
        step = images[-1] @ residual
        residual -= step * images[-1]
        x += step * directions[-1]
        reached = float(np.linalg.norm(residual))
    return x.reshape(b.shape), residual.reshape(b.shape), len(images)
