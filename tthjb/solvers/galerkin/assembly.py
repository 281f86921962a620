"""The Galerkin matrices and right side of Section 3.2, from nothing but f, g and l.

A vector field f enters as the scalar h(t, s) = Σ_p s_p f_p(a t) / a_p, with each s_p = ±1.
One TT-Cross of h finds every component at once, at the rank of their sum. Putting ∂/∂t_p in
the place of s_p then turns its cores into those of the operator f·D, eqs. (3.12) and (3.13).
"""

import warnings
from collections.abc import Callable

import numpy as np

from ...core import basis
from ...core.callbacks import Batched, finite, jacobian
from ...core.checks import show
from ...core.problem import Problem
from ...core.report import SolverWarning
from ...tensor import forms
from ...tensor.cross import Entries, cross
from ...tensor.linalg import Array, Indices
from ...tensor.matrix import TTMatrix
from ...tensor.train import TT
from .space import Space

_MAX_RANK = 256


class Assembly:
    """The parts of eq. (3.3) that do not change from step to step.

    Attributes:
        speed: the RMS of f in half-widths per unit time, which its stiffest part sets.
        stiffness: that speed over the first shift.
        drift: F, the matrix of -f·D, in the space's coordinates.
        cost: the projection of l, likewise.
        steering: per input, -g·D from those coordinates to values at the nodes.
        demand: per input, from Legendre coefficients to √weight · w at the nodes, so that a
            train's norm is the RMS of w = -g·DV / (2γ).
    """

    def __init__(self, problem: Problem, space: Space, tol: float, rate: float, seed: int) -> None:
        self.problem, self.space = problem, space
        self.rng = np.random.default_rng([seed, 0])
        self.samples = problem._uniform(self.rng, 64)
        # A stiff f must be accurate on the scale of its slow `rate`.
        self.speed = float(np.sqrt(np.mean((problem.drift(self.samples) / problem.domain) ** 2)))
        self.stiffness = self.speed / rate
        drift = self.field("drift", problem.drift, max(tol / max(100, 1e3 * self.stiffness), 1e-13))
        self.drift = _operator(drift, space, space.project, space.to_legendre) * -1.0
        self.cost = space.each(
            space.project, self.scalar(self._state_cost, 1e-2 * tol, "state_cost")
        )
        self.steering, self.demand = [], []
        for j in range(problem.inputs):
            g = self.field("actuator", lambda x, j=j: problem._g(x)[:, :, j], 1e-2 * tol) * -1.0
            self.steering.append(_operator(g, space, np.eye(space.q), space.to_legendre))
            root = np.diag(np.sqrt(space.weights))
            self.demand.append(_operator(g, space, root, np.eye(space.n)) * (0.5 / problem.gamma))

    def running_cost(self, legendre: TT) -> float:
        """The standard deviation of l plus the price of V's control: the equation's own scale."""
        problem, x = self.problem, self.samples
        u = problem._feedback(x, basis.evaluate(legendre, x / problem.domain)[1] / problem.domain)
        return float(np.std(problem.state_cost(x) + problem._penalty.cost(u).sum(axis=1)))

    def _state_cost(self, x: Array) -> Array:
        cost = self.problem.state_cost(x)
        if cost.min() < -1e-10 * np.abs(cost).max():
            raise ValueError(f"state_cost is negative at x = {show(x[cost.argmin()])}")
        return cost

    def scalar(self, function: Batched, tol: float, name: str) -> TT:
        """The values of a function at the nodes."""

        def entries(index: Indices) -> Array:
            x = self.space.nodes[index] * self.problem.domain
            return finite(name, function(x), x)

        weights = self.space.weights
        return _round(self._cross(entries, weights, tol, name), weights, tol)

    def field(self, name: str, function: Callable[..., Array], tol: float) -> TT:
        """h at the nodes, with modes (node, sign). Its affine part needs no cross."""
        space, a, x = self.space, self.problem.domain, self.samples
        t, s = np.repeat(space.nodes, 2), np.tile([-1.0, 1.0], space.q)
        weights = np.repeat(space.weights, 2) / 2
        origin = np.zeros((1, space.d))
        offset = function(origin)[0]
        slope = finite(name, jacobian(function, origin, 1e-5 * a), origin)[0]
        values = finite(name, function(x), x)

        def remainder(x: Array) -> Array:
            return (finite(name, function(x), x) - offset - x @ slope.T) / a

        size = np.linalg.norm(values / a)
        if np.linalg.norm(remainder(x)) > 10 * size:  # f saturates, and its tangent is no help
            slope = np.zeros_like(slope)
        h = forms.additive([c * s for c in offset / a])
        if slope.any():
            h = h + forms.bilinear(slope * a / a[:, None], [s] * space.d, [t] * space.d)
        wide = np.vstack([x, self.problem._uniform(self.rng, 960)])
        rest = np.linalg.norm(remainder(wide)) / 4
        if rest > tol * size:

            def entries(index: Indices) -> Array:
                return np.einsum("pd,pd->p", remainder(t[index] * a), s[index])

            h = h + self._cross(entries, weights, max(float(tol * size / rest / 2), 1e-13), name)
        return _round(h, weights, tol)

    def _cross(
        self, entries: Callable[[Indices], Array], weights: Array, tol: float, name: str
    ) -> TT:
        d = self.space.d
        with np.errstate(all="ignore"):
            result = cross(
                Entries(entries, [len(weights)] * d), [weights] * d, tol, self.rng, _MAX_RANK
            )
        if result.error > 100 * tol:
            warnings.warn(
                f"TT-Cross of {name} missed its tolerance {tol:.1e}: the error is "
                f"{result.error:.1e} at rank {max(result.train.ranks)}. Is it smooth on the box?",
                SolverWarning,
                stacklevel=2,
            )
        return result.train


def _round(train: TT, weights: Array, tol: float) -> TT:
    """Round values at nodes in the L² norm, which leaves them right-orthogonal in that norm."""
    root, d = np.sqrt(weights), len(train)
    return train.map_modes([np.diag(root)] * d).round(tol).map_modes([np.diag(1 / root)] * d)


def _operator(h: TT, space: Space, test: Array, trial: Array) -> TTMatrix:
    """test · (f·D at the nodes) · trial, from the train h of the field f."""
    phi = space.at_nodes @ trial
    slope = space.at_nodes @ basis.derivative(space.n) @ trial
    # h = even + s·odd in each mode, and the odd part takes the derivative.
    signed = np.stack([phi - slope, phi + slope], axis=1) / 2  # (q, s, j)
    site = np.einsum("iq,qsj->ijqs", test, signed).reshape(-1, 2 * space.q)
    return TTMatrix([(site @ c).reshape(len(c), len(test), space.n, -1) for c in h.cores])
