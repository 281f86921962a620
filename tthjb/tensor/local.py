"""The system for one core, eq. (3.16), solved by preconditioned GMRES."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .lazy import Operator
from .linalg import Array

_MAX_STEPS = 40
# A correction needs only a digit or two, and single precision runs twice as fast.
_SINGLE = np.float32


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
    ) -> None:
        r, _, s = self.shape = shape
        self.shift, self.k = shift, k
        self.terms = [
            (a, left[:r], right[:s])
            for a, left, right in zip(operators, lefts, rights, strict=False)
        ]

    def solve(
        self, residual: Array, reduction: float, negligible: float
    ) -> tuple[Array, int, float]:
        """A correction that cuts `residual` by `reduction`, the steps taken, the cut reached."""
        scale = float(np.abs(residual).max())
        if not np.isfinite(scale):
            raise FloatingPointError("the local residual overflowed")
        if scale == 0 or scale * np.linalg.norm(residual / scale) <= negligible:
            return np.zeros(self.shape), 0, 0.0
        sides = [
            (a.site(self.k, left.astype(_SINGLE, copy=False)), right.astype(_SINGLE, copy=False).T)
            for a, left, right in self.terms
        ]

        def apply(x: Array) -> Array:
            out = _SINGLE(self.shift) * x
            for push, right in sides:
                out += (push(x).reshape(-1, len(right)) @ right).reshape(x.shape)
            return out

        x, steps, reached = _gmres(
            apply, self._preconditioner(), (residual / scale).astype(_SINGLE), reduction
        )
        return scale * x, steps, reached

    def _preconditioner(self) -> Callable[[Array], Array]:
        """The inverse of the Kronecker sum L ⊕ S ⊕ R nearest to the system in Frobenius norm."""
        r, n, s = self.shape
        parts = [np.zeros((size, size)) for size in self.shape]
        for a, left, right in self.terms:
            core, left, right = a.core(self.k), left.reshape(r, -1, r), right.reshape(s, -1, s)
            on_left, on_right = left.trace(0, 0, 2) / r, right.trace(0, 0, 2) / s
            on_site = core.trace(0, 1, 2) / n
            parts[0] += (on_site @ on_right).astype(left.dtype) @ left
            parts[1] += (on_left @ (core @ on_right).reshape(-1, n * n)).reshape(n, n)
            parts[2] += (on_left @ on_site).astype(right.dtype) @ right
        mean = parts[1].trace() / n
        values, vectors = zip(*(np.linalg.eig(part) for part in parts), strict=True)
        sums = values[0][:, None, None] + values[1][:, None] + values[2] + (self.shift - 2 * mean)
        floor = max(self.shift / 2, 1e-8 * np.abs(sums).max(), 1e-30)
        factors = (1 / np.where(np.abs(sums) < floor, floor, sums)).astype(np.complex64)
        pairs = [_with_inverse(v) for v in vectors]
        into, back = [p[1] for p in pairs], [p[0] for p in pairs]

        def transform(m: list[Array], x: Array) -> Array:
            x = m[1] @ (m[0] @ x.reshape(r, -1)).reshape(r, n, s)
            return (x.reshape(-1, s) @ m[2].T).reshape(r, n, s)

        return lambda x: np.ascontiguousarray(transform(back, factors * transform(into, x)).real)


def _with_inverse(vectors: Array) -> tuple[Array, Array]:
    """Eigenvectors and their inverse, or the identity twice if the matrix is nearly defective."""
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        inverse = np.full_like(vectors, np.inf)
    if not np.abs(inverse).max() < 1e5:
        vectors = inverse = np.eye(len(vectors))
    return vectors.astype(np.complex64), inverse.astype(np.complex64)


def _gmres(
    apply: Callable[[Array], Array], inverse: Callable[[Array], Array], b: Array, reduction: float
) -> tuple[Array, int, float]:
    """Flexible GMRES in its conjugate-residual form, whose bookkeeping is two lists."""
    residual, x = b.ravel().copy(), np.zeros(b.size)
    start = reached = float(np.linalg.norm(residual))
    images: list[Array] = []
    directions: list[Array] = []
    while reached > reduction * start and len(images) < _MAX_STEPS:
        direction = inverse(residual.reshape(b.shape))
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
    return x.reshape(b.shape), len(images), reached / start
