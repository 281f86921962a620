"""The price of control, and the control that it makes optimal."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from ..tensor.linalg import Array


@dataclass(frozen=True)
class Penalty:
    """γ|u|², with or without a hard bound, or the tanh penalty W(u) of eq. (2.7).

    Everything is a function of the demand w = -g'DV / (2γ), the control if there were no bound.
    Arrays have one input per entry of their last axis.
    """

    gamma: float
    u_max: Array | None = None
    constraint: str = "tanh"

    def input(self, j: int) -> "Penalty":
        bound = None if self.u_max is None else self.u_max[j : j + 1]
        return Penalty(self.gamma, bound, self.constraint)

    def control(self, w: Array) -> Array:
        if self.u_max is None:
            return w
        if self.constraint == "clip":
            return np.clip(w, -self.u_max, self.u_max)
        return self.u_max * np.tanh(w / self.u_max)

    def slope(self, w: Array) -> Array:
        """The derivative of `control`."""
        if self.u_max is None:
            return np.ones_like(w)
        if self.constraint == "clip":
            return (np.abs(w) < self.u_max).astype(float)
        return 1 - np.tanh(w / self.u_max) ** 2

    def cost(self, u: Array) -> Array:
        """The running cost of each input."""
        if self.u_max is None or self.constraint == "clip":
            return self.gamma * u**2
        s = np.clip(u / self.u_max, -1, 1)
        large = xlogy(1 + s, 1 + s) + xlogy(1 - s, 1 - s)
        series = s**2 * (1 + s**2 / 6)  # where the logarithms cancel
        return self.gamma * self.u_max**2 * np.where(np.abs(s) < 1e-3, series, large)

    def gain(self, w: Array) -> Array:
        """max over u of 2γ w u - cost(u). The HJB equation is f·DV + l = the sum of the gains."""
        if self.u_max is None or self.constraint == "clip":
            u = self.control(w)
            return self.gamma * u * (2 * w - u)
        s = np.abs(w / self.u_max)
        log_cosh = s + np.log1p(np.expm1(-2 * s) / 2)
        return 2 * self.gamma * self.u_max**2 * log_cosh
