"""The bilinear Fokker-Planck equation of Section 4.2, on (-6, 6)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..arguments import checks, limits
from ..arguments.checks import Keywords
from ..law.law import Law
from ..problem.problem import Problem
from ..tensor.linalg import Array
from .reduction import Reduction, balanced_truncation

# The ground potential G of Section 4.2.
_GROUND = np.polynomial.Polynomial([50, 28, 119, 0, -15, 0, 0.5]) / 200


def _control_potential(xi: Array) -> Array:
    """ξ/12 in the middle and ±1/2 at the ends, joined by quintic Hermite pieces."""
    s = np.clip((np.abs(xi) - 5.8) / 0.1, 0, 1)
    rise = s**3 * (10 - 15 * s + 6 * s**2)
    lean = s * (1 - s) ** 3 * (1 + 3 * s)
    return np.clip(xi, -5.8, 5.8) / 12 + np.sign(xi) * (0.2 * rise + 0.1 * lean) / 12


class FokkerPlanck:
    """The Fokker-Planck equation for a density x on D grid points.

    It is the bilinear system dy/dt = A y + u N y + B u. Mass is conserved, so the state y holds
    only the first D - 1 entries of x - x_∞, and the last entry is minus their sum. The state cost
    is h Σ (x - x_∞)², summed over all D entries.

    Attributes:
        nodes: The grid points.
        h: Their spacing.
        ground_potential: The paper's potential G at the grid points.
        control_potential: The paper's potential H at the grid points.
        equilibrium: The stationary density x_∞, which has unit mass.
        A: The sparse matrix A.
        N: The sparse matrix N.
        B: The vector B.
        uniform: The state y of the uniform density.
        right_sided: The state y of the paper's density that is concentrated on the right.
    """

    def __init__(self, D: int, nu: float) -> None:
        self.h = h = 12 / (D + 1)
        self.nodes = -6 + h * np.arange(1, D + 1)
        self.ground_potential = _GROUND(self.nodes)
        self.control_potential = _control_potential(self.nodes)
        # The backward operator ν φ'' - G' φ', upwinded, is a chain with these jump rates.
        force = -_GROUND.deriv()(self.nodes)
        up = (nu / h**2 + np.maximum(force, 0) / h)[:-1]
        down = (nu / h**2 + np.maximum(-force, 0) / h)[1:]
        leaving = np.append(up, 0) + np.append(0, down)
        a = sp.diags_array([down, -leaving, up], offsets=[-1, 0, 1]).T
        ends = np.r_[-1, np.zeros(D - 2), 1]
        central = sp.diags_array([-np.ones(D - 1), ends, np.ones(D - 1)], offsets=[-1, 0, 1]) / (
            2 * h
        )
        n = -(sp.diags_array(central @ self.control_potential) @ central).T
        balance = np.cumprod(np.append(1, up / down))  # detailed balance gives A's kernel
        self.equilibrium = balance / (h * balance.sum())
        self._all = sp.vstack([sp.eye_array(D - 1), -np.ones((1, D - 1))]).tocsr()
        self.A, self.N = (sp.csr_array(m @ self._all)[:-1] for m in (a, n))
        self.B = (n @ self.equilibrium)[:-1]
        self.uniform = self.state(np.ones(D))
        self.right_sided = self.state(np.exp(-2 * (self.nodes - 3.8) ** 2))

    def state(self, density: ArrayLike) -> Array:
        """Return the state y of a density on the grid, after scaling it to unit mass."""
        x = checks.state("density", density, len(self.nodes))
        return (x / (self.h * x.sum()) - self.equilibrium)[:-1]

    def density(self, y: ArrayLike) -> Array:
        """Return the density of one state y, or of each state in a batch."""
        return self.equilibrium + checks.array("y", y) @ self._all.T

    def problem(self, sigma: float = 0.0, gamma: float = 1e-2, **options: Any) -> Problem:
        """State the problem for the full model, with A + σI in the place of A."""
        a = self.A + checks.number("sigma", sigma) * sp.eye_array(len(self.B))
        defaults: Keywords = {
            "domain": 1.0,
            "initial_states": self._bumps,
            "name": "Fokker-Planck",
        }
        return Problem(
            len(self.B),
            lambda y: y @ a.T,
            lambda y: self.B + y @ self.N.T,
            lambda y: self.h * ((y * y).sum(axis=1) + y.sum(axis=1) ** 2),
            gamma,
            cost_gradient=lambda y: 2 * self.h * (y + y.sum(axis=1, keepdims=True)),
            **defaults | options,
        )

    def reduce(self, d: int) -> Reduction:
        """Reduce the unshifted system to d states by balanced truncation, with y as its output."""
        return balanced_truncation(self.A, self.N, self.B, np.eye(len(self.B)), d)

    def reduced_problem(
        self, reduction: Reduction, sigma: float = 0.2, gamma: float = 1e-2, **options: Any
    ) -> Problem:
        """State the problem that the paper solves: reduced, shifted by σ, and on (-20, 20)^d."""
        lifted = self._all @ reduction.lift
        project = np.array(reduction.project)
        defaults = {
            "domain": 20.0,
            "initial_states": lambda rng, count: self._bumps(rng, count) @ project.T,
            "name": "Fokker-Planck, reduced",
        }
        a = reduction.A + checks.number("sigma", sigma) * np.eye(len(reduction.A))
        q = self.h * lifted.T @ lifted
        return Problem.bilinear(a, reduction.N, reduction.B, q, gamma=gamma, **defaults | options)

    @staticmethod
    def feedback(reduction: Reduction, law: Law) -> Callable[[Array], Array]:
        """Turn a law for the reduced problem into a feedback for the full model."""
        project = np.array(reduction.project)
        return lambda y: law(y @ project.T)

    def _bumps(self, rng: np.random.Generator, count: int) -> Array:
        """Gaussian densities of random place and width."""
        place = rng.uniform(-5, 5, (count, 1))
        width = 0.4 * 15 ** rng.random((count, 1))
        x = np.exp(-0.5 * ((self.nodes - place) / width) ** 2)
        return (x / (self.h * x.sum(axis=1, keepdims=True)) - self.equilibrium)[:, :-1]


def fokker_planck(D: int = 1023, *, nu: float = 1.0) -> FokkerPlanck:
    """The paper's Fokker-Planck model on `D` inner points, with diffusion `nu`."""
    return FokkerPlanck(checks.integer("D", D, 4, limits.DIMENSION), checks.positive("nu", nu))
