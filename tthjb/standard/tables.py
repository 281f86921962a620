"""Tables of an entrywise function, which give a few of its entries without the others."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from ..arguments.callbacks import in_batches
from ..paper.equation import Batched
from ..tensor.linalg import Array

_KNOTS = 801  # the number of knots in a table
_REACH = 40.0  # a table extends to this many times the typical size of an entry
_CORE = 0.05  # knots are evenly spaced within about this distance of zero, and geometrically beyond
_EDGE = float(np.arcsinh(_REACH / _CORE))
_MAX_DEGREE = 7  # the highest degree of a polynomial that takes the place of a table
_POLYNOMIAL_REACH = 3  # it must fit the function up to this many times the typical size
_AGREEMENT = 1e-7  # the relative error that it may have there


def _polynomial(function: Batched, d: int, nodes: Array, size: float) -> Batched | None:
    """The entries `nodes` of an entrywise `function` of d entries that vanishes at zero.

    This is a polynomial in each, if one reproduces them out to a few times this `size`.
    """
    points = _POLYNOMIAL_REACH * np.cos(np.linspace(0, np.pi, 4 * _MAX_DEGREE))
    try:
        values = _along_diagonal(function, d, nodes, size * points)
    except (ArithmeticError, ValueError):  # not defined so far out
        return None
    if not np.isfinite(values).all():
        return None
    for degree in range(2, _MAX_DEGREE + 1):
        powers = np.vander(points, degree + 1)[:, :-1]
        fitted = np.linalg.lstsq(powers, values)[0]
        if np.abs(powers @ fitted - values).max() <= _AGREEMENT * np.abs(values).max():
            return partial(_horner, fitted / size ** np.arange(degree, 0, -1)[:, None])
    return None


def tabulate(function: Batched, d: int, nodes: Array, size: float) -> Batched:
    """As `_polynomial`, or else by cubic splines."""
    if table := _polynomial(function, d, nodes, size):
        return table
    knots = _CORE * np.sinh(np.linspace(-_EDGE, _EDGE, _KNOTS))
    values = np.clip(
        np.nan_to_num(_along_diagonal(function, d, nodes, size * knots)), -1e100, 1e100
    )
    pieces = Akima1DInterpolator(knots, values).c  # (power, falling from 3; interval; entry)

    def spline(y: Array) -> Array:
        s = y / size
        interval = np.clip(knots.searchsorted(s) - 1, 0, _KNOTS - 2)
        t = s - knots[interval]
        c3, c2, c1, c0 = pieces[:, interval, np.arange(s.shape[1])]
        return ((c3 * t + c2) * t + c1) * t + c0

    return spline


@np.errstate(all="ignore")
def _along_diagonal(function: Batched, d: int, nodes: Array, values: Array) -> Array:
    return in_batches(lambda s: function(np.outer(s, np.ones(d)))[:, nodes], values, 16)


def _horner(coefficients: Array, s: Array) -> Array:
    out = coefficients[0] * s
    for row in coefficients[1:]:
        out += row
        out *= s
    return out
