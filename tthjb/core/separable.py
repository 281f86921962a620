"""A cheap gradient for a state cost that is a quadratic form plus a term for each variable."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from ..tensor.linalg import Array
from .callbacks import Batched

_KNOTS, _REACH = 801, 40.0  # the tables cover this many half-widths of the box
_CORE = 0.05  # knots are evenly spaced within about this distance of zero, and geometrically beyond
_EDGE = float(np.arcsinh(_REACH / _CORE))
_AGREEMENT = 1e-6  # with the cost itself, relative


@dataclass(frozen=True)
class Separable:
    """The sum over k of φ_k(x_k), with each φ_k a cubic spline.

    Differences need d evaluations of the cost for one gradient. These tables are filled once.
    """

    knots: Array
    pieces: Array  # (power, falling from 3; interval; variable)

    @classmethod
    def detect(cls, function: Batched, tests: Array, size: Array) -> Separable | None:
        """The tables of `function`, if they give its values at `tests` to a share of `size`."""
        d, knots = tests.shape[1], _CORE * np.sinh(np.linspace(-_EDGE, _EDGE, _KNOTS))
        try:
            with np.errstate(all="ignore"):
                exact, first = function(tests), function(np.diag(tests[-1])).sum()
                if not abs(first - exact[-1]) <= _AGREEMENT * size[-1]:
                    return None
                values = np.column_stack([function(np.outer(knots, axis)) for axis in np.eye(d)])
            table = cls(knots, CubicSpline(knots, values).c)
        except (ArithmeticError, ValueError):  # not defined so far out
            return None
        t, (c3, c2, c1, c0) = table._locate(tests)
        found = (((c3 * t + c2) * t + c1) * t + c0).sum(axis=1)
        return table if (np.abs(found - exact) <= _AGREEMENT * size).all() else None

    def _locate(self, x: Array) -> tuple[Array, Array]:
        place = np.nan_to_num((np.arcsinh(x / _CORE) + _EDGE) * ((_KNOTS - 1) / (2 * _EDGE)))
        interval = np.clip(place, 0, _KNOTS - 2).astype(np.intp)
        return x - self.knots[interval], self.pieces[:, interval, np.arange(x.shape[1])]

    def gradient(self, x: Array) -> Array:
        t, (c3, c2, c1, _) = self._locate(x)
        return (3 * c3 * t + 2 * c2) * t + c1
