"""The Galerkin matrices and right side of Section 3.2, from nothing but f, g and l.

The paper runs TT-Cross on each component of a vector field f. For speed, it enters here as one
scalar, h(t, s) = Σ_p s_p f_p(t) with each s_p = ±1, so one cross finds every component, at the
rank of their sum. Putting ∂/∂t_p in the place of s_p then turns the cores of h into those of the
operator f·D, eqs. (3.14) and (3.15).
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from ..tensor import exact
from ..tensor.cross import Entries, cross
from ..tensor.linalg import Array, Indices
from ..tensor.matrix import TTMatrix
from ..tensor.train import TT
from . import basis
from .equation import Batched, Equation
from .space import Space

_MAX_RANK = 256  # the largest rank that TT-Cross may give to f, g or l
_DATA = 1e-2  # f, g and l are approximated to this share of the solve's tolerance
_MISSED = 100  # a TT-Cross that misses its tolerance by this factor is warned of
_FINEST = 1e-13  # the tightest tolerance that double precision can meet
_ABOVE_NOISE = 10  # a tolerance stays this far above a function's own rounding
_SAMPLES = 64  # the number of random states at which the size of a function is measured
_MANY_SAMPLES = 1024  # the same for its nonlinear part, which may be large in few places
# The linear part of a function is not split off if the remainder would be this many times larger
# than the function, as for one that saturates.
_SATURATED = 10
_LOSSLESS = 1e-9  # the accuracy of a TT rounding that only removes redundant ranks


class SolverWarning(UserWarning):
    """Warns that a solve ended early, or that its law is not stabilising or is far from optimal."""


class Assembly:
    """The parts of eq. (3.3) that do not change from step to step.

    Args:
        tol: that of the solve.
        rate: that of the slow dynamics, on whose scale even a stiff f must be accurate.

    Attributes:
        speed: the RMS of f, which its stiffest part sets.
        stiffness: that speed over `rate`.
        drift: F, the matrix of -f·D, from unknowns to unknowns.
        cost: the projection of l, as unknowns.
        steering: per input, -g·D from unknowns to values at the nodes.
        unconstrained: per input, eq. (3.17): from Legendre coefficients to w = -g·DV / 2 at the
            nodes. That is times √weight, so that the train's norm is the RMS of w.
        push: for device 3 of policy.py, maps Legendre coefficients to the train h of the field
            -g w. It takes the place of those two if g is constant, the inputs are unconstrained,
            and its rank is below their number. Otherwise a term for each input is cheaper.
    """

    def __init__(
        self,
        equation: Equation,
        space: Space,
        tol: float,
        rng: np.random.Generator,
        rate: float = 1.0,
    ) -> None:
        self.equation, self.space, self.rng = equation, space, rng
        self.samples = equation.uniform(rng, _SAMPLES)
        self.speed = float(np.sqrt(np.mean(equation.drift(self.samples) ** 2)))
        self.stiffness = self.speed / rate
        tol = _DATA * tol

        self.drift = self.free_motion(tol)
        self.cost = self.projected("state_cost", equation.state_cost, tol)

        self.steering: list[TTMatrix] = []
        self.unconstrained: list[TTMatrix] = []
        self.push, g = None, equation.constant_actuator()
        if g is not None and equation.inputs > 1 and not equation.penalty.bounded:
            push = self._push(g)
            if max(push.ranks) < equation.inputs:
                self.push = push
                return
        root = np.diag(np.sqrt(space.weights))
        for j in range(equation.inputs):
            minus_g = self.field("actuator", partial(self._column, j), tol) * -1.0
            self.steering.append(
                transport_matrix(minus_g, space, np.eye(space.q), space.to_legendre)
            )
            self.unconstrained.append(transport_matrix(minus_g, space, root, np.eye(space.n)) * 0.5)

    def projected(self, name: str, function: Batched, tol: float) -> TT:
        """The unknowns of a scalar function."""
        equation, space = self.equation, self.space
        accuracy = max(tol, _ABOVE_NOISE * equation.rounding(function))
        values = sample(partial(equation.sampled, name, function), space, accuracy, name, self.rng)
        return space.each(space.project, values)

    def along(self, legendre: TT) -> TTMatrix:
        """The matrix of -g w·D for the unconstrained control w of this V, through `push`."""
        assert self.push is not None
        space = self.space
        h = _round(self.push @ legendre, np.repeat(space.weights, 2) / 2, _LOSSLESS)
        return TTMatrix(
            transport_matrix(h, space, space.project, space.to_legendre).cores, reused=False
        )

    def _push(self, g: Array) -> TTMatrix:
        space = self.space
        values = np.repeat(space.at_nodes, 2, axis=0)
        s = np.tile([[-1.0], [1.0]], (space.q, 1))
        slopes = values @ basis.derivative(space.n)
        return exact.pair_operator(g @ g.T / 2, values, s * values, slopes, s * slopes)

    def _column(self, j: int, x: Array) -> Array:
        return self.equation.actuator(x)[:, :, j]

    def free_motion(self, tol: float) -> TTMatrix:
        """F, for data of this accuracy."""
        space, accuracy = self.space, max(tol / max(1, 10 * self.stiffness), _FINEST)
        f = self.field("drift", self.equation.drift, accuracy)
        return transport_matrix(f, space, space.project, space.to_legendre) * -1.0

    def field(self, name: str, function: Batched, tol: float) -> TT:
        """h at the nodes, with modes (node, sign). Its affine part is exact, and needs no cross."""
        equation, space, x = self.equation, self.space, self.samples
        t, s = np.repeat(space.nodes, 2), np.tile([-1.0, 1.0], space.q)
        weights = np.repeat(space.weights, 2) / 2
        size = np.linalg.norm(equation.sampled(name, function, x))
        noise = equation.rounding(function) * np.sqrt(len(x))
        tol = max(tol, float(_ABOVE_NOISE * noise / (size or 1)))
        offset = function(np.zeros((1, space.d)))[0]
        slope = equation.linear_part(function)

        def nonlinear(x: Array) -> Array:
            return equation.sampled(name, function, x) - offset - x @ slope.T

        def entries(index: Indices) -> Array:
            return np.einsum("pd,pd->p", nonlinear(t[index]), s[index])

        if np.linalg.norm(nonlinear(x)) > _SATURATED * size:
            slope = np.zeros_like(slope)
        h = exact.additive([c * s for c in offset])
        if slope.any():
            h = h + exact.bilinear(slope, [s] * space.d, [t] * space.d)
        many = np.vstack([x, equation.uniform(self.rng, _MANY_SAMPLES - _SAMPLES)])
        rest = np.linalg.norm(nonlinear(many)) * np.sqrt(_SAMPLES / _MANY_SAMPLES)
        if rest > tol * size:
            accuracy = max(float(tol * size / rest / 2), _FINEST)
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


def transport_matrix(
    h: TT,
    space: Space,
    test: Array,
    trial: Array,
    derivative: Callable[[int], Array] = basis.derivative,
) -> TTMatrix:
    """test · (Σ f_p ∂_p at the nodes) · trial, from the train h of f, for that `derivative`."""
    phi = space.at_nodes @ trial
    slope = space.at_nodes @ derivative(space.n) @ trial
    # h = even + s·odd in each mode, and the odd part takes the derivative.
    signed = np.stack([phi - slope, phi + slope], axis=1) / 2  # (q, s, j)
    site = np.einsum("iq,qsj->ijqs", test, signed).reshape(-1, 2 * space.q)
    return TTMatrix([(site @ c).reshape(len(c), len(test), space.n, -1) for c in h.cores])
