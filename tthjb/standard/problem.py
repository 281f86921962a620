"""A problem in the standard coordinates of `Units`: all that a solver ever sees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arguments.callbacks import Batched
from ..paper.penalty import Penalty
from ..tensor.linalg import Array
from . import differences
from .actuator import Actuator
from .differences import Derivative
from .units import Units, wrap

Sampler = Callable[[np.random.Generator, int], Array]


class NotSmooth(ValueError):
    """The problem has no linearisation at its equilibrium."""


@dataclass(frozen=True, eq=False)
class Standard:
    """Minimise ∫ exp(-discount·t) (l(x) + penalty(u)) dt subject to dx/dt = f(x) + g(x) u.

    The target is the origin, where f and l vanish. The box is (-1, 1)^d, and u costs |u|².

    Attributes:
        draw: gives initial states.
        pool: the initial states, if the user gave a finite set of them.
        coupling: C, if the price has a further term u'Cu between bounded inputs.
    """

    units: Units
    drift: Batched
    actuator: Actuator
    state_cost: Batched
    penalty: Penalty
    discount: float
    draw: Sampler
    pool: Array | None = None
    coupling: Array | None = None
    drift_jacobian: Batched | None = None
    actuator_jacobian: Batched | None = None
    cost_gradient: Batched | None = None

    @property
    def dim(self) -> int:
        return len(self.actuator.offset)

    @property
    def inputs(self) -> int:
        return self.actuator.offset.shape[1]

    @cached_property
    def periods(self) -> Array:
        """A whole turn of each angle."""
        return 2 * np.pi / self.units.scale[self.units.angles]

    def wrap(self, x: Array) -> Array:
        return wrap(x, self.units.angles, self.periods)

    def uniform(self, rng: np.random.Generator, count: int) -> Array:
        return rng.uniform(-1, 1, (count, self.dim))

    def unsaturated(self, x: Array, gradient: Array) -> Array:
        """w = -g'DV / 2, the optimal control if there were no bound."""
        return self.actuator.adjoint(x, gradient) / -2

    def feedback(self, x: Array, gradient: Array) -> Array:
        """The control that minimises the Hamiltonian, given DV."""
        return self.penalty.control(self.unsaturated(x, gradient))

    def rate(self, x: Array, u: Array) -> Array:
        return self.drift(x) + self.actuator.apply(x, u)

    def price(self, u: Array) -> Array:
        cost = self.penalty.cost(u).sum(axis=1)
        return cost if self.coupling is None else cost + np.vecdot(u @ self.coupling, u)

    def running_cost(self, x: Array, u: Array) -> Array:
        return self.state_cost(x) + self.price(u)

    def hjb_terms(self, x: Array, value: Array, gradient: Array) -> Array:
        """The rows f·DV, l, -H(w) and -ρV, whose sum is zero where V solves the HJB equation."""
        gain = self.penalty.gain(self.unsaturated(x, gradient)).sum(axis=1)
        drift = np.vecdot(self.drift(x), gradient)
        return np.array([drift, self.state_cost(x), -gain, -self.discount * value])

    def require_separate_bounds(self) -> None:
        if self.coupling is not None:
            raise ValueError(
                "gamma couples two inputs that both have bounds, and the optimal control is then "
                "not a saturation of each. Use one gamma per input, or drop one of the bounds"
            )

    @cached_property
    def drift_noise(self) -> Array:
        """The rounding error of each component of f."""
        return differences.noise(self.drift, self.dim)

    @cached_property
    def drift_slope(self) -> Derivative:
        found = differences.slope(self.drift, self.dim)
        if self.drift_jacobian is None:
            return found
        return Derivative(self.drift_jacobian(np.zeros((1, self.dim)))[0], found.flaw)

    @cached_property
    def cost_curvature(self) -> Derivative:
        if self.cost_gradient is None:
            return differences.curvature(self.state_cost, self.dim)
        found = differences.slope(self.cost_gradient, self.dim)
        # A gradient with a kink, like that of max(x, 0)², belongs to a cost without one.
        flaw = found.flaw and differences.curvature(self.state_cost, self.dim).flaw
        return Derivative((found.value + found.value.T) / 4, flaw)

    @cached_property
    def flaw(self) -> str:
        """Which function keeps the problem from having a linearisation, and how; or nothing."""
        flaws = {"drift": self.drift_slope.flaw, "state_cost": self.cost_curvature.flaw}
        if self.actuator.function is not None:
            # A kink in g matters only with a trim. Times x, just a jump in g makes a kink.
            def pushed(x: Array) -> Array:
                factor = 1.0 if self.units.trim.any() else x[:, :1, None]
                return (self.actuator(x) * factor).reshape(len(x), -1)

            flaws = {"actuator": differences.flaw(pushed, self.dim), **flaws}
        return next(
            (f"{name} {flaw} at the equilibrium" for name, flaw in flaws.items() if flaw), ""
        )

    def linearise(self) -> tuple[Array, Array, Array]:
        """A, B and Q at the origin."""
        if self.flaw:
            raise NotSmooth(
                f"{self.flaw}, so the problem has no linearisation there. Smooth it, with "
                "tanh(x / ε) for sign(x) or √(x² + ε²) - ε for |x|, in double precision"
            )
        return self.drift_slope.value, self.actuator.offset, self.cost_curvature.value

    def closed_loop(self, control: Batched) -> Array:
        """The matrix of the closed loop's linearisation at the origin."""
        forcing = differences.slope(lambda x: self.actuator.apply(x, control(x)), self.dim)
        return self.drift_slope.value + forcing.value
