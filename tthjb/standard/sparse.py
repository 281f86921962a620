"""A plant with sparse matrices, and the factorisations that take the place of dense algebra."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU

from ..arguments import limits
from ..arguments.matrices import EXACT, definite, factorise
from ..paper.equation import Batched
from ..tensor.linalg import Array

Solver = Callable[[Array], Array]  # from right sides (N, d) to solutions (N, d)
_ENTRY_BYTES = 12  # the size of one entry in a sparse factor: a double and an index
_KEPT_GB = 1.5  # the memory for factorisations that are kept for reuse
_SHIFT_RATIO = 4  # the ratio of two successive shifts that are tried
_SMOOTHINGS = 3  # a default initial state is white noise after this many implicit Euler steps
_SMOOTHING_RATE = 4  # the inverse of their length, as a multiple of the plant's rate


def is_symmetric(matrix: csr_array, tolerance: float = EXACT) -> bool:
    return bool(abs(matrix - matrix.T).max() <= tolerance * abs(matrix).max())


def is_diagonal(matrix: csr_array) -> bool:
    return bool(matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()))


def multiply(matrix: csr_array, x: Array) -> Array:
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

    mass: csr_array
    linear: csr_array
    forcing: Array
    couplings: list[csr_array]
    nonlinear: Batched | None
    entrywise: Callable[[Array, float], Batched] | None
    weight: csr_array
    cost: Batched | None = None
    cost_inferred: bool = False
    _factors: OrderedDict[float, SuperLU] = field(default_factory=OrderedDict)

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

    def smoothed(self, noise: Array) -> Array:
        """Smooth initial states, since a few modes cannot hold white noise."""
        sizes = np.abs(noise[:, :1])
        for _ in range(_SMOOTHINGS):
            noise = self.resolvent(_SMOOTHING_RATE * self.rate)(multiply(self.mass, noise))
            noise *= sizes / np.abs(noise).max(axis=1, keepdims=True)
        return noise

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
        if factors.nnz * _ENTRY_BYTES > 1e9 * limits.MEMORY_GB / 3:
            raise ValueError(
                f"one factorisation of A takes {factors.nnz * _ENTRY_BYTES / 1e9:.2g} GB, and "
                f"three must fit in the limit of {limits.MEMORY_GB:g}. Use a coarser mesh"
            )
        return float(rate)
