"""The matrices of an exponential integrator, for steps that are powers of two."""

from math import factorial

import numpy as np

from ..tensor.linalg import Array, Indices


class Exponentials:
    """For dx/dt = L x + N(x), the second-order step (ETD2) of length h = unit · 2^level is

        a = E x + P N(x),    x⁺ = a + R (N(a) - N(x)),

    with E = exp(hL), P = h φ₁(hL) and R = h φ₂(hL). It is stable however stiff L is.
    """

    def __init__(self, linear: Array, unit: float) -> None:
        self.linear, self.unit, self._norm = linear, unit, np.linalg.norm(linear, 1)
        self._known: dict[int, tuple[Array, Array, Array]] = {}

    def length(self, level: Indices) -> Array:
        return self.unit * 2.0**level

    def __getitem__(self, level: int) -> tuple[Array, Array, Array]:
        if level not in self._known:
            h, eye = self.unit * 2.0**level, np.eye(len(self.linear))
            if h * self._norm > 0.05:  # two half steps
                e, p, r = self[level - 1]
                self._known[level] = e @ e, e @ p + p, (e @ r + r + p) / 2
            else:  # Taylor's series, by Horner's rule
                z, phi2 = h * self.linear, 0 * eye
                for j in range(9, 1, -1):
                    phi2 = eye / factorial(j) + z @ phi2
                phi1 = eye + z @ phi2
                self._known[level] = eye + z @ phi1, h * phi1, h * phi2
        return self._known[level]
