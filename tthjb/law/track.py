"""A vector that depends on one number, as a piecewise Chebyshev series."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ..arguments import checks
from ..tensor.linalg import Array, Indices

_DEGREE = 10  # the degree of the Chebyshev series on each piece
_ACCURACY = 1e-9  # a piece is halved if its last two coefficients exceed this relative size
_HALVINGS = 5  # the most times that a piece is halved


@dataclass(frozen=True)
class Track:
    """Its value is the series of the piece that holds s, plus the `constants`.

    Attributes:
        breaks: the ends of the pieces, rising.
        coefficients: (piece, degree, entry).
        constants: infinite for an entry that always is, and otherwise 0.
    """

    breaks: Array
    coefficients: Array
    constants: Array

    @classmethod
    def of(
        cls, function: Callable[[float], Array], low: float, high: float, sizes: Array
    ) -> tuple[Track, float]:
        """Also its error, as a share of the entries' `sizes`."""
        nodes, first = chebyshev.chebpts2(_DEGREE + 1), function(low)

        def pieces(a: float, b: float, halvings: int) -> list[tuple[float, Array, float]]:
            values = np.array([function(s) for s in np.interp(nodes, [-1, 1], [a, b]).tolist()])
            series = chebyshev.chebfit(nodes, np.where(np.isinf(first), 0, values), _DEGREE)
            error = float(np.max(np.abs(series[-2:]) / sizes))
            if error <= _ACCURACY or not halvings:
                return [(b, series, error)]
            return pieces(a, (a + b) / 2, halvings - 1) + pieces((a + b) / 2, b, halvings - 1)

        ends, coefficients, errors = zip(*pieces(low, high, _HALVINGS), strict=True)
        constants = np.where(np.isinf(first), first, 0)
        return cls(np.array([low, *ends]), np.array(coefficients), constants), max(errors)

    def check(self, entries: int) -> None:
        checks.shaped("constants", self.constants, (entries,), infinite=True)
        shape = len(checks.array("breaks", self.breaks)) - 1, self.coefficients.shape[1], entries
        checks.shaped("coefficients", self.coefficients, shape)

    def __call__(self, s: Array | float) -> Array:
        """The entries, on a new last axis."""
        k, share = locate(self.breaks, s)
        by_degree = np.moveaxis(self.coefficients[k], -2, 0)
        return chebyshev.chebval(2 * share[..., None] - 1, by_degree, tensor=False) + self.constants


def locate(points: Array, s: Array | float) -> tuple[Indices, Array]:
    """The interval between rising points that holds each s, and how far along it s lies."""
    k = np.asarray(points[1:-1].searchsorted(s, side="right"))
    return k, (s - points[k]) / (points[k + 1] - points[k])
