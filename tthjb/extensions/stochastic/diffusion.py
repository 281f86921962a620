"""The terms that noise adds to the Galerkin matrix."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...paper.assembly import Assembly, transport_matrix
from ...paper.basis import derivative
from ...paper.equation import Batched, Equation
from ...paper.space import Space
from ...tensor.exact import pair_operator
from ...tensor.linalg import Array
from ...tensor.matrix import TTMatrix

_NEEDS_NO_BOUNDARY = 6  # the largest n whose polynomials extrapolate harmlessly
_SHARPNESS = 8  # the power of the degree with which a spectral viscosity rises


def curvature(n: int, damped: bool = False) -> Array:
    """Like `basis.derivative`, for the second derivative in a diffusion.

    Noise brings V in from outside the box, so it needs a boundary condition. Without one, a high
    degree extrapolates, and blows up. This matrix imposes V''' = 0 at both ends, weakly, which is
    exact for a quadratic V and changes only the two highest coefficients.

    If `damped`, V' at the ends is that of V's best quadratic instead. That is cruder, but safer,
    since it only dissipates all higher degrees.
    """
    first = derivative(n)
    second = first @ first
    if damped:
        return np.where(np.arange(n) <= 2, second, -first.T @ first)
    if n <= _NEEDS_NO_BOUNDARY:
        return second
    # V'' obeys the same equation, with reflecting ends. Their weak form differs by this much.
    inner = first[:-2, :-2]
    boundary = np.pad(-inner.T @ inner - inner @ inner, (0, 2))
    integral = np.linalg.pinv(first)
    return second + integral @ integral @ boundary @ second


def viscosity(n: int) -> Array:
    """Rates at which the highest degrees decay, for a flow that leaves the box at unit speed.

    Such a flow carries V in from outside, which a high degree extrapolates too. Quadratics stay.
    """
    return np.diag(n * (np.maximum(np.arange(n) - 2, 0) / max(n - 3, 1)) ** _SHARPNESS)


class NoisyAssembly(Assembly):
    """Its F also holds the matrix of -½ Σ (σσ')_pq ∂_p∂_q, if the equation has noise.

    If it is `damped`, it gives up accuracy near the faces of the box, so that V stays bounded.
    """

    def __init__(
        self,
        equation: Equation,
        space: Space,
        tol: float,
        rng: np.random.Generator,
        rate: float = 1.0,
        damped: bool = False,
    ) -> None:
        self.damped = damped
        super().__init__(equation, space, tol, rng, rate)

    def free_motion(self, tol: float) -> TTMatrix:
        matrix, noise = super().free_motion(tol), self.equation.noise
        if noise is not None:
            matrix = matrix + _diffusion(self, noise, tol, self.damped) * -0.5
        return matrix + _damping(self) if self.damped else matrix


def _diffusion(assembly: Assembly, noise: Array | Batched, tol: float, damped: bool) -> TTMatrix:
    space, bend = assembly.space, partial(curvature, damped=damped)
    if callable(noise):
        h = assembly.field("noise", lambda x: noise(x) ** 2, tol)
        return transport_matrix(h, space, space.project, space.to_legendre, bend)
    first, second = _on_unknowns(space, derivative), _on_unknowns(space, bend)
    return pair_operator(noise @ noise.T, np.eye(space.n), first, first, second)


def _damping(assembly: Assembly) -> TTMatrix:
    """A viscosity in each variable, for the fastest flow out of the box through its two faces."""
    space, speeds = assembly.space, np.zeros(assembly.space.d)
    for p in range(space.d):
        x = assembly.samples.copy()
        x[:, p] = np.sign(x[:, p])
        speeds[p] = np.max(assembly.equation.drift(x)[:, p] * x[:, p], initial=0)
    eye = np.eye(space.n)
    return pair_operator(np.diag(speeds), eye, eye, eye, _on_unknowns(space, viscosity))


def _on_unknowns(space: Space, matrix: Callable[[int], Array]) -> Array:
    return space.from_legendre @ matrix(space.n) @ space.to_legendre
