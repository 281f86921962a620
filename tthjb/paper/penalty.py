"""The control penalty, and the control that it makes optimal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from ..tensor.linalg import Array

_AS_GOOD_AS_NONE = 1e100  # stands in for an infinite bound in a formula, and its inverse for zero
# Below this fraction of the bound, the closed forms lose digits by cancellation. Two terms of their
# series then have a relative error of about 1e-13.
_SERIES_BELOW = 1e-3


@dataclass(frozen=True)
class Penalty:
    """|u|², with or without hard bounds, or the tanh penalty W(u) of eq. (2.7).

    Everything is a function of the unconstrained control w = -g'DV / 2. The bounds satisfy
    lower ≤ 0 ≤ upper and may be infinite. W uses the one on the side of its argument. Arrays have
    one input per entry of their last axis.
    """

    lower: Array
    upper: Array
    constraint: str = "tanh"  # eq. (2.8); or "clip", eq. (2.9)

    @classmethod
    def within(cls, u_max: float = np.inf, inputs: int = 1) -> Penalty:
        return cls(np.full(inputs, -u_max), np.full(inputs, u_max))

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def _quadratic(self) -> bool:
        return self.constraint == "clip" or not self.bounded

    def input(self, j: int) -> Penalty:
        return replace(self, lower=self.lower[j : j + 1], upper=self.upper[j : j + 1])

    def widened(self, factor: float) -> Penalty:
        return replace(self, lower=factor * self.lower, upper=factor * self.upper)

    @cached_property
    def _reaches(self) -> Array:
        return np.clip([-self.lower, self.upper], 1 / _AS_GOOD_AS_NONE, _AS_GOOD_AS_NONE)

    def reach(self, w: Array) -> Array:
        """The distance from zero to the bound on the side of `w`."""
        return np.where(w < 0, self._reaches[0], self._reaches[1])

    def control(self, w: Array) -> Array:
        """The paper's P(w)."""
        if not self.bounded:
            return w
        if self.constraint == "clip":
            return np.minimum(np.maximum(w, self.lower), self.upper)
        reach = self.reach(w)
        return reach * np.tanh(w / reach)

    def unconstrained(self, u: Array) -> Array:
        """A w whose `control` is u, or all but."""
        if self._quadratic:
            return u
        return self.reach(u) * np.arctanh(np.clip(u / self.reach(u), -1 + 1e-9, 1 - 1e-9))

    def slope(self, w: Array) -> Array:
        """The derivative of `control`."""
        if not self.bounded:
            return np.ones_like(w)
        if self.constraint == "clip":
            return ((self.lower < w) & (w < self.upper)).astype(float)
        return 1 - np.tanh(w / self.reach(w)) ** 2

    def cost(self, u: Array) -> Array:
        """W(u), for each input."""
        if self._quadratic:
            return u**2
        reach = self.reach(u)
        s = np.minimum(np.abs(u) / reach, 1)
        closed = reach**2 * (xlogy(1 + s, 1 + s) + xlogy(1 - s, 1 - s))
        return np.where(s < _SERIES_BELOW, u**2 * (1 + s**2 / 6), closed)

    def gain(self, w: Array) -> Array:
        """H(w) = max over u of 2 w u - W(u), for each input: what the best control gains."""
        if self._quadratic:
            u = self.control(w)
            return u * (2 * w - u)
        reach = self.reach(w)
        s = np.abs(w) / reach
        log_cosh = s + np.log1p(np.expm1(-2 * s) / 2)
        return np.where(
            s < _SERIES_BELOW, w**2 * (1 - np.minimum(s, 1) ** 2 / 6), 2 * reach**2 * log_cosh
        )
