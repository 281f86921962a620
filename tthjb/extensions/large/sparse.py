"""A plant with sparse matrices, and the factorisations that take the place of dense algebra."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import Akima1DInterpolator

from ...arguments import checks
from ...arguments.callbacks import in_batches
from ...arguments.matrices import EXACT, definite, factorise
from ...paper.equation import Batched
from ...problem.problem import Problem
from ...standard.units import Units
from ...tensor.linalg import Array

Solver = Callable[[Array], Array]  # from right sides (N, d) to solutions (N, d)
_ENTRY_BYTES = 12  # the size of one entry in a sparse factor: a double and an index
_KEPT_GB = 1.5  # the memory for factorisations that are kept for reuse
_SHIFT_RATIO = 4  # the ratio of two successive shifts that are tried


def is_symmetric(matrix: Any, tolerance: float = EXACT) -> bool:
    return bool(abs(matrix - matrix.T).max() <= tolerance * abs(matrix).max())


def is_diagonal(matrix: Any) -> bool:
    return bool(matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()))


def multiply(matrix: Any, x: Array) -> Array:
    """The matrix times each row of x."""
    return (matrix @ x.T).T


@dataclass(frozen=True, eq=False)
class SparsePlant:
    """M dy/dt = J y + M n(y) + (B + [N₁y, ...]) v, in y = x - x_eq and v = u - u_eq.

    Attributes:
        mass, linear, forcing, couplings: M, J, B and the N_j. M is symmetric positive definite.
        nonlinear: n, which is of second order at 0; or None.
        entrywise: for some entries, the function from their values to theirs of n. None if the
            entries of n depend on one another.
        weight: Q, with the state cost y'Qy + O(|y|³).
        cost: the state cost, unless it is y'Qy exactly.
        cost_inferred: whether only samples say that it is.
    """

    mass: Any
    linear: Any
    forcing: Array
    couplings: list[Any]
    nonlinear: Batched | None
    entrywise: Callable[[Array, float], Batched] | None
    weight: Any
    cost: Batched | None = None
    cost_inferred: bool = False
    _factors: OrderedDict[float, Any] = field(default_factory=OrderedDict)

    @property
    def dim(self) -> int:
        return len(self.forcing)

    @cached_property
    def symmetric(self) -> bool:
        return is_symmetric(self.linear)

    def state_cost(self, y: Array) -> Array:
        return np.vecdot(multiply(self.weight, y), y) if self.cost is None else self.cost(y)

    def norm(self, y: Array) -> Array:
        return np.sqrt(np.vecdot(multiply(self.mass, y), y))

    def rest(self, y: Array, v: Array) -> Array:
        """M dy/dt - J y."""
        out = v @ self.forcing.T
        if self.nonlinear is not None:
            out += multiply(self.mass, self.nonlinear(y))
        for j, coupling in enumerate(self.couplings):
            out += v[:, j, None] * multiply(coupling, y)
        return out

    def resolvent(self, shift: float, transposed: bool = False) -> Solver:
        """Solves (shift·M - J) y = b. The most recent factorisations are kept."""
        if shift not in self._factors:
            self._factors[shift] = factorise(shift * self.mass - self.linear)
        self._factors.move_to_end(shift)
        factors = self._factors[shift]
        while len(self._factors) > max(2, 1e9 * _KEPT_GB / (_ENTRY_BYTES * factors.nnz)):
            self._factors.popitem(last=False)
        return lambda b: factors.solve(b.T, "T" if transposed else "N").T

    def release(self) -> None:
        self._factors.clear()

    @cached_property
    def rate(self) -> float:
        """A rate of the slow dynamics, which is also above the real part of every eigenvalue.

        That holds once rate·M - (J + J')/2 is positive definite. The first trial comes from the
        Rayleigh quotients of a few smooth states.
        """
        even = self.linear if self.symmetric else (self.linear + self.linear.T) / 2
        fastest = float(np.abs(self.linear.diagonal() / self.mass.diagonal()).max())
        fastest = fastest or float((abs(self.linear).sum(axis=1) / self.mass.diagonal()).max()) or 1
        trial = 1e-8 * fastest * np.exp(0.5)  # a number that is no eigenvalue by accident
        y = np.random.default_rng(0).standard_normal((6, self.dim))
        solve = self.resolvent(trial)
        for _ in range(3):
            y = np.linalg.qr(solve(multiply(self.mass, y)).T)[0].T
        self.release()
        near = np.linalg.solve(multiply(self.mass, y) @ y.T, multiply(self.linear, y) @ y.T)
        slow = np.linalg.eigvals(near)
        rate = max(2 * slow.real.max(), float(np.sort(np.abs(slow))[min(2, len(slow) - 1)]), trial)
        while (factors := definite(rate * self.mass - even)) is None:
            rate *= _SHIFT_RATIO
        if self.symmetric:
            self._factors[rate] = factors
        if factors.nnz * _ENTRY_BYTES > 1e9 * checks.MEMORY_GB / 3:
            raise ValueError(
                f"one factorisation of A takes {factors.nnz * _ENTRY_BYTES / 1e9:.2g} GB, and "
                f"three must fit in the limit of {checks.MEMORY_GB:g}. Use a coarser mesh"
            )
        return float(rate)


# A problem that was given by functions, in the form that reduction needs.


_SAME = 1e-7  # the relative agreement that shows a cost to be quadratic, or a drift entrywise


def as_sparse(problem: Problem, units: Units) -> SparsePlant:
    a, b, q = problem.linearise()
    a, q, centre, d = sp.csr_array(a), sp.csr_array(q), units.equilibrium, len(a)
    # A diagonal cost most likely holds quadrature weights, in which projection is stable.
    weighted = is_diagonal(q) and (q.diagonal() > 1e-6 * q.diagonal().max()).all()
    mass = q if weighted else sp.diags_array(units.scale**-2.0, format="csr")
    at_rest = problem.drift(centre[None])

    def nonlinear(y: Array) -> Array:
        return problem.drift(centre + y) - at_rest - multiply(a, y)

    def cost(y: Array) -> Array:
        return problem.state_cost(centre + y)

    rng = np.random.default_rng(0)
    initial_states = problem.draw(np.random.default_rng(0), 3)
    y = np.vstack([initial_states - centre, units.scale * rng.uniform(-1, 1, (3, d))])
    quadratic = np.allclose(cost(y), np.vecdot(multiply(q, y), y), rtol=_SAME, atol=0)
    quadratic &= problem._source.inferring
    kept = rng.random(y.shape) < 0.5
    noise = _SAME * np.abs(multiply(a, y)).max()
    local = np.abs(nonlinear(np.where(kept, y, y[::-1])) - nonlinear(y))[kept].max() <= noise
    entrywise = partial(tabulate, nonlinear, d) if local else None
    return SparsePlant(
        mass,
        mass @ a,
        mass @ b,
        [],
        nonlinear,
        entrywise,
        q,
        None if quadratic else cost,
        quadratic,
    )


# Tables of an entrywise function, which give a few of its entries without the others.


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
    for degree in range(2, _MAX_DEGREE + 1) if np.isfinite(values).all() else ():
        powers = np.vander(points, degree + 1)[:, :-1]
        fitted = np.linalg.lstsq(powers, values)[0]
        if np.abs(powers @ fitted - values).max() <= _AGREEMENT * np.abs(values).max():
            return partial(_horner, fitted / size ** np.arange(degree, 0, -1)[:, None])
    return None


def tabulate(function: Batched, d: int, nodes: Array, size: float) -> Batched:
    """As `_polynomial`, or else by cubic splines."""
    if found := _polynomial(function, d, nodes, size):
        return found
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
