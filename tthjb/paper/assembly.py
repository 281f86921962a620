"""The Galerkin matrices and right side of Section 3.2, from nothing but f, g and l.

A vector field f enters as the scalar h(t, s) = Σ_p s_p f_p(t), with each s_p = ±1.
One TT-Cross of h finds every component at once, at the rank of their sum. Putting ∂/∂t_p in
the place of s_p then turns its cores into those of the operator f·D, eqs. (3.14) and (3.15).
"""

import warnings
from collections.abc import Callable

import numpy as np

from ..arguments.callbacks import Batched, finite
from ..arguments.checks import show
from ..law.report import SolverWarning
from ..standard import differences
from ..standard.problem import Standard
from ..tensor import forms
from ..tensor.cross import Entries, cross
from ..tensor.linalg import Array, Indices
from ..tensor.matrix import TTMatrix
from ..tensor.train import TT
from . import basis
from .space import Space

_MAX_RANK = 256  # of a cross
_DATA = 1e-2  # f, g and l are approximated to this share of the solve's tolerance
_MISSED = 100  # so a cross is warned of when it misses its own tolerance by this factor


class Assembly:
    """The parts of eq. (3.3) that do not change from step to step.

    Attributes:
        speed: the RMS of f in half-widths per unit time, which its stiffest part sets.
        stiffness: that speed over the first shift.
        drift: F, the matrix of -f·D, in the space's coordinates.
        cost: the projection of l, likewise.
        steering: per input, -g·D from those coordinates to values at the nodes.
        demand: per input, from Legendre coefficients to √weight · w at the nodes, so that a
            train's norm is the RMS of w = -g·DV / 2.
    """

    def __init__(self, problem: Standard, space: Space, tol: float, rate: float, seed: int) -> None:
        self.problem, self.space = problem, space
        self.rng = np.random.default_rng([seed, 0])
        self.samples = problem.uniform(self.rng, 64)
        # A stiff f must be accurate on the scale of its slow `rate`.
        self.speed = float(np.sqrt(np.mean(problem.drift(self.samples) ** 2)))
        self.stiffness = self.speed / rate
        drift = self.field(
            "drift", problem.drift, max(_DATA * tol / max(1, 10 * self.stiffness), 1e-13)
        )
        self.drift = _operator(drift, space, space.project, space.to_legendre) * -1.0
        noise = float(differences.noise(problem.state_cost, space.d)[0])
        cost = sample(self._state_cost, space, max(_DATA * tol, 10 * noise), "state_cost", self.rng)
        self.cost = space.each(space.project, cost)
        self.steering, self.demand = [], []
        for j in range(problem.inputs):
            g = (
                self.field("actuator", lambda x, j=j: problem.actuator(x)[:, :, j], _DATA * tol)
                * -1.0
            )
            self.steering.append(_operator(g, space, np.eye(space.q), space.to_legendre))
            root = np.diag(np.sqrt(space.weights))
            self.demand.append(_operator(g, space, root, np.eye(space.n)) * 0.5)

    def running_cost(self, legendre: TT) -> float:
        """The standard deviation of l plus the price of V's control: the equation's own scale."""
        problem, x = self.problem, self.samples
        u = problem.feedback(x, basis.evaluate(legendre, x)[1])
        return float(np.std(problem.running_cost(x, u)))

    def _state_cost(self, x: Array) -> Array:
        cost = self._finite("state_cost", self.problem.state_cost, x)
        if cost.min() < -1e-10 * max(np.abs(cost).max(), 1):
            worst = self.problem.units.user_state(x[cost.argmin()])
            raise ValueError(f"state_cost is negative at x = {show(worst)}")
        return cost

    def _finite(self, name: str, function: Batched, x: Array) -> Array:
        values = function(x)
        if np.isfinite(values).all():
            return values
        return finite(name, values, self.problem.units.user_state(x))

    def field(self, name: str, function: Callable[..., Array], tol: float) -> TT:
        """h at the nodes, with modes (node, sign). Its affine part needs no cross."""
        space, x = self.space, self.samples
        t, s = np.repeat(space.nodes, 2), np.tile([-1.0, 1.0], space.q)
        weights = np.repeat(space.weights, 2) / 2
        origin = np.zeros((1, space.d))
        offset = function(origin)[0]
        values = self._finite(name, function, x)
        known = function is self.problem.drift
        slope = (self.problem.drift_slope if known else differences.slope(function, space.d)).value
        # No approximation is more accurate than the function's own rounding.
        noise = np.linalg.norm(differences.noise(function, space.d)) * np.sqrt(len(x))
        size = np.linalg.norm(values)
        tol = max(tol, float(10 * noise / (size or 1)))

        def remainder(x: Array) -> Array:
            return self._finite(name, function, x) - offset - x @ slope.T

        if np.linalg.norm(remainder(x)) > 10 * size:  # f saturates, and its tangent is no help
            slope = np.zeros_like(slope)
        h = forms.additive([c * s for c in offset])
        if slope.any():
            h = h + forms.bilinear(slope, [s] * space.d, [t] * space.d)
        wide = np.vstack([x, self.problem.uniform(self.rng, 960)])
        rest = np.linalg.norm(remainder(wide)) / 4
        if rest > tol * size:

            def entries(index: Indices) -> Array:
                return np.einsum("pd,pd->p", remainder(t[index]), s[index])

            accuracy = max(float(tol * size / rest / 2), 1e-13)
            h = h + _cross(entries, space.d, weights, accuracy, name, self.rng)
        return _round(h, weights, tol)


def sample(function: Batched, space: Space, tol: float, name: str, rng: np.random.Generator) -> TT:
    """The values of a function at the nodes, eq. (3.13)."""
    train = _cross(
        lambda index: function(space.nodes[index]), space.d, space.weights, tol, name, rng
    )
    return _round(train, space.weights, tol)


def _cross(
    entries: Callable[[Indices], Array],
    d: int,
    weights: Array,
    tol: float,
    name: str,
    rng: np.random.Generator,
) -> TT:
    with np.errstate(all="ignore"):
        result = cross(Entries(entries, [len(weights)] * d), [weights] * d, tol, rng, _MAX_RANK)
    if result.error > _MISSED * tol:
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
