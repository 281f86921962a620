"""An exponential integrator for batches, with steps that are powers of two."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from ..tensor.linalg import Array, Indices

_SERIES_BELOW = 0.05  # up to this |hL|, the φ functions come from Taylor's series
_TERMS = 9  # the number of its terms, which leaves an error below that of rounding


class Exponentials:
    """For dx/dt = L x + N(x), the second-order step (ETD2) of length h = unit · 2^level is

        a = E x + P N(x),    x⁺ = a + R (N(a) - N(x)),

    with E = exp(hL), P = h φ₁(hL) and R = h φ₂(hL). It is stable however stiff L is.

    Each level follows from the one below. SciPy's `expm` gives the φ functions only from a matrix
    of thrice the size, which takes 14 to 25 times as long from 40 states on.
    """

    def __init__(self, linear: Array, unit: float) -> None:
        self.linear = linear
        self.unit = unit
        self._norm = np.linalg.norm(linear, 1)
        self._known: dict[int, tuple[Array, Array, Array]] = {}

    @cached_property
    def growth(self) -> float:
        """The rate of L's most unstable mode, times the unit."""
        return float(np.linalg.eigvals(self.linear).real.max()) * self.unit

    def length(self, level: Indices) -> Array:
        return self.unit * 2.0**level

    def __getitem__(self, level: int) -> tuple[Array, Array, Array]:
        if level not in self._known:
            h, eye = self.unit * 2.0**level, np.eye(len(self.linear))
            if h * self._norm > _SERIES_BELOW:  # two half steps
                e, p, r = self[level - 1]
                self._known[level] = e @ e, e @ p + p, (e @ r + r + p) / 2
            else:  # Taylor's series, by Horner's rule
                z, phi2 = h * self.linear, 0 * eye
                for j in range(_TERMS, 1, -1):
                    phi2 = eye / factorial(j) + z @ phi2
                phi1 = eye + z @ phi2
                self._known[level] = eye + z @ phi1, h * phi1, h * phi2
        return self._known[level]


Matrices = tuple[Array, ...]  # E, P and R, as they multiply a row from the right


def step(
    matrices: Matrices | Sequence[RowWise], x: Array, rest: Array, rest_at: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The new states, and their second-order part. `rest` is N(x), and `rest_at` is N."""
    e, p, r = matrices
    guess = x @ e + rest @ p
    change = (rest_at(guess) - rest) @ r
    return guess + change, change


@dataclass(frozen=True)
class RowWise:
    """Takes the place of a matrix where groups of rows have steps of different lengths."""

    groups: list[Indices]
    matrices: Sequence[Array]
    __array_ufunc__ = None  # so that NumPy leaves x @ this to the method below

    def __rmatmul__(self, x: Array) -> Array:
        if len(self.groups) == 1:
            return x @ self.matrices[0]
        out = np.empty_like(x)
        for rows, matrix in zip(self.groups, self.matrices, strict=True):
            out[rows] = x.take(rows, 0) @ matrix
        return out
