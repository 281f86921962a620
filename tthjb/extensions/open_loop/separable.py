"""Tables of functions that have a term for each variable, which are cheaper than calling them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import Akima1DInterpolator, CubicSpline

from ...arguments.callbacks import in_batches
from ...paper.equation import Batched
from ...tensor.linalg import Array

_KNOTS, _REACH = 801, 40.0  # the tables cover this many half-widths of the box
_CORE = 0.05  # knots are evenly spaced within about this distance of zero, and geometrically beyond
_EDGE = float(np.arcsinh(_REACH / _CORE))
_MAX_DEGREE, _POLYNOMIAL_REACH = 7, 3  # of a polynomial that takes the place of a table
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
        found = table.terms(tests).sum(axis=1)
        return table if (np.abs(found - exact) <= _AGREEMENT * size).all() else None

    def terms(self, x: Array) -> Array:
        t, (c3, c2, c1, c0) = self._locate(x)
        return ((c3 * t + c2) * t + c1) * t + c0

    def _locate(self, x: Array) -> tuple[Array, Array]:
        place = np.nan_to_num((np.arcsinh(x / _CORE) + _EDGE) * ((_KNOTS - 1) / (2 * _EDGE)))
        interval = np.clip(place, 0, _KNOTS - 2).astype(np.intp)
        return x - self.knots[interval], self.pieces[:, interval, np.arange(x.shape[1])]

    def gradient(self, x: Array) -> Array:
        t, (c3, c2, c1, _) = self._locate(x)
        return (3 * c3 * t + 2 * c2) * t + c1

    def curvature(self, x: Array) -> Array:
        t, (c3, c2, _, _) = self._locate(x)
        return 6 * c3 * t + 2 * c2


def polynomial(function: Batched, d: int, nodes: Array, size: float) -> Batched | None:
    """The entries `nodes` of an entrywise `function` of d entries that vanishes at zero.

    This is a polynomial in each, if one reproduces them out to a few times this `size`.
    """
    points = _POLYNOMIAL_REACH * np.cos(np.linspace(0, np.pi, 4 * _MAX_DEGREE))
    try:
        values = _along_diagonal(function, d, nodes, size * points)
    except (ArithmeticError, ValueError):  # not defined so far out
        return None
    for degree in range(2, _MAX_DEGREE + 1) if np.isfinite(values).all() else ():
        powers = np.vander(points, degree + 1)[:, :-1]
        fitted = np.linalg.lstsq(powers, values)[0]
        if np.abs(powers @ fitted - values).max() <= 0.1 * _AGREEMENT * np.abs(values).max():
            return partial(_horner, fitted / size ** np.arange(degree, 0, -1)[:, None])
    return None


def tabulate(function: Batched, d: int, nodes: Array, size: float) -> Batched:
    """As `polynomial`, or else by splines."""
    if found := polynomial(function, d, nodes, size):
        return found
    knots = _CORE * np.sinh(np.linspace(-_EDGE, _EDGE, _KNOTS))
    values = np.clip(
        np.nan_to_num(_along_diagonal(function, d, nodes, size * knots)), -1e100, 1e100
    )
    table = Separable(knots, Akima1DInterpolator(knots, values).c)
    return lambda y: table.terms(y / size)


@np.errstate(all="ignore")
def _along_diagonal(function: Batched, d: int, nodes: Array, values: Array) -> Array:
    return in_batches(lambda s: function(np.outer(s, np.ones(d)))[:, nodes], values, 16)


def _horner(coefficients: Array, s: Array) -> Array:
    out = coefficients[0] * s
    for row in coefficients[1:]:
        out += row
        out *= s
    return out
