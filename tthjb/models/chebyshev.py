"""Chebyshev collocation on [-1, 1] with Neumann ends."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..tensor.linalg import Array


@dataclass(frozen=True)
class Grid:
    """The points -cos(πk / (d + 1)) for k = 0, ..., d + 1. A state holds the d inner values."""

    points: Array
    derivative: Array  # on all points
    extension: Array  # from the inner values to all, by the two Neumann conditions

    @classmethod
    def of(cls, d: int) -> "Grid":
        k = np.arange(d + 2)
        points = -np.cos(np.pi * k / (d + 1))
        c = (-1.0) ** k * np.where(k % (d + 1) == 0, 2, 1)
        derivative = np.outer(c, 1 / c) / (points[:, None] - points + np.eye(d + 2))
        derivative -= np.diag(derivative.sum(axis=1))
        extension, ends = np.eye(d + 2)[:, 1:-1], [0, -1]
        extension[ends] = -np.linalg.solve(derivative[np.ix_(ends, ends)], derivative[ends, 1:-1])
        return cls(points, derivative, extension)

    @property
    def nodes(self) -> Array:
        return self.points[1:-1]

    @property
    def laplacian(self) -> Array:
        return (self.derivative @ self.derivative @ self.extension)[1:-1]

    @property
    def weights(self) -> Array:
        """Clenshaw-Curtis weights, carried over to the inner values."""
        k = np.arange(len(self.points))
        moments = np.zeros(len(k))
        moments[::2] = 2 / (1 - k[::2] ** 2)
        return np.linalg.solve(chebvander(self.points, k[-1]).T, moments) @ self.extension

    def indicator(self, low: float, high: float) -> Array:
        """The indicator of [low, high], as the derivative of its antiderivative."""
        return (self.derivative @ np.clip(self.points, low, high))[1:-1]

    def interpolation(self, targets: Array) -> Array:
        """The matrix from a state to the values of its polynomial at `targets`."""
        degree = len(self.points) - 1
        return chebvander(targets, degree) @ np.linalg.solve(
            chebvander(self.points, degree), self.extension
        )
