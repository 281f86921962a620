"""A problem in the standard coordinates of `Units`: all that a solver ever sees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import resources
from ..arguments.callbacks import box_sample, finite
from ..arguments.checks import show
from ..paper.equation import Batched, Equation
from ..tensor.linalg import Array
from . import differences, initial_states
from .actuator import Actuator
from .differences import Derivative
from .region import OfRows, Region
from .spectrum import Spectrum
from .units import Units, wrap

Sampler = Callable[[np.random.Generator, int], Array]
Controlled = Callable[[Array, Array], Array]  # a function of states (N, d) and inputs (N, m)
_NEGATIVE = 1e-10  # rounding may make a cost negative by this fraction of the largest cost
_SAMPLE_ENTRIES = 2**16  # the most values of a general g that a law keeps, to recognise it later
NOT_AFFINE = (
    "the dynamics are not affine in the input (at {where}). For a saturating input, remove the "
    "saturation and pass u_max. Otherwise make u a state, and its rate of change the input, as "
    "the notebook 19_setpoints shows"
)


class NotSmooth(ValueError):
    """The problem has no linearisation at its equilibrium."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Standard(Equation):
    """The paper's `Equation`, with the way back to the user's units and what else the user stated.

    Attributes:
        draw: gives initial states.
        pool: the initial states, if the user gave a finite set of them.
        coupling: C, if the penalty has a further term u'Cu between bounded inputs.
        stated_rate: dx/dt from the user's own functions, unless g was given as an array.
        rate_is_direct: whether `stated_rate` is also the quickest way to dx/dt, as it calls each of
            those functions once.
        region: the states that meet the state constraints, if there are any.
        rate_past_constraints: the true dx/dt outside it, for a run that shows a violation.
        given_as_linear: whether it came as the matrices A, B and Q.
        reduced: whether it is a model of a larger plant, whose states are the user's.
        target: what a message calls the state that runs should reach.
    """

    actuator: Actuator
    units: Units
    draw: Sampler
    pool: Array | None = None
    coupling: Array | None = None
    drift_jacobian: Batched | None = None
    actuator_jacobian: Batched | None = None
    cost_gradient: Batched | None = None
    stated_rate: Controlled | None = None
    rate_is_direct: bool = False
    region: Region | None = None
    rate_past_constraints: Controlled | None = None
    given_as_linear: bool = False
    reduced: bool = False
    target: str = "the origin"

    @cached_property
    def periods(self) -> Array:
        """A whole turn of each angle."""
        return 2 * np.pi / self.units.scale[self.units.angles]

    def wrap(self, x: Array) -> Array:
        return wrap(x, self.units.angles, self.periods)

    def make_feasible(self, x: Array) -> Array:
        """States that keep any limits, in place of those that do not."""
        return x if self.region is None else self.region.make_feasible(x)

    def probed(self, function: OfRows) -> OfRows:
        """One of this problem's functions, for states that no run has led to."""
        return function if self.region is None else self.region.probed(function)

    @property
    def trim_on_bound(self) -> bool:
        return not (self.penalty.lower.all() and self.penalty.upper.all())

    @property
    def linear_quadratic(self) -> bool:
        """Whether it came as the matrices A, B and Q, with nothing that they leave out."""
        plain = not (self.penalty.bounded or len(self.periods) or self.region)
        return self.given_as_linear and plain

    def mean_cost(self, costs: Array) -> float:
        """Over the runs that converged, in the user's units."""
        converged = costs[np.isfinite(costs)]
        return float(converged.mean()) * self.units.value if len(converged) else np.inf

    def ends_at(self, t: float) -> bool:
        """Whether the user's time t is the horizon."""
        return self.horizon is not None and t >= self.horizon * self.units.time * (1 - 1e-9)

    def final_cost(self, x: Array) -> Array:
        """What is paid at the horizon, discounted to the start."""
        if self.terminal_cost is None or self.horizon is None:
            return np.zeros(len(x))
        return self.discount_factor(self.horizon) * self.terminal_cost(x)

    def discount_factor(self, t: Array | float) -> Array:
        """The discount factor after the time t."""
        return np.exp(-self.discount * np.asarray(t))

    def unconstrained(self, x: Array, gradient: Array) -> Array:
        return self.actuator.unconstrained(x, gradient)  # quicker for a constant g

    def rate(self, x: Array, u: Array) -> Array:
        """dx/dt, as the user stated it."""
        if self.stated_rate is not None:
            return self.stated_rate(x, u)
        return self.drift(x) + self.actuator.apply(x, u)

    def control_cost(self, u: Array) -> Array:
        cost = super().control_cost(u)
        return cost if self.coupling is None else cost + np.vecdot(u @ self.coupling, u)

    def sampled(self, name: str, function: Batched, x: Array) -> Array:
        resources.spend(x.size)
        values = function(x)
        if not np.isfinite(values).all():
            finite(name, values, self.units.user_state(x))
        if function is self.state_cost and values.min() < -_NEGATIVE * max(np.abs(values).max(), 1):
            worst = self.units.user_state(x[values.argmin()])
            raise ValueError(f"state_cost is negative at x = {show(worst)}")
        return values

    def linear_part(self, function: Batched) -> Array:
        known = function is self.drift
        return (self.drift_slope if known else differences.slope(function, self.dim)).value

    def constant_actuator(self) -> Array | None:
        return self.actuator.offset if self.actuator.constant else None

    def rounding(self, function: Batched) -> float:
        return float(np.linalg.norm(differences.noise(function, self.dim)))

    @cached_property
    def sampled_actuator(self) -> Actuator:
        """The one for a law. If it is a function, it has the samples by which `load` knows it."""
        g = self.actuator
        if g.function is None:
            return g
        x = box_sample(self.dim)
        x = self.make_feasible(x[:: 1 + len(x) * g.offset.size // _SAMPLE_ENTRIES])
        return replace(g, samples=(x, g(x)))

    @cached_property
    def drift_noise(self) -> Array:
        """The rounding error of each component of f."""
        return differences.noise(self.probed(self.drift), self.dim)

    @cached_property
    def cost_noise(self) -> float:
        """The rounding error of l."""
        return float(differences.noise(self.probed(self.state_cost), self.dim)[0])

    @cached_property
    def drift_slope(self) -> Derivative:
        estimate = differences.slope(self.probed(self.drift), self.dim)
        if self.drift_jacobian is None:
            return estimate
        return Derivative(self.drift_jacobian(np.zeros((1, self.dim)))[0], estimate.flaw)

    @cached_property
    def modes(self) -> Array:
        """The linearisation's eigenvectors as rows, slowest first, scaled to the box's edge."""
        spectrum, vectors = np.linalg.eig(self.drift_slope.value)
        shapes = (vectors.real + vectors.imag).T[np.argsort(-spectrum.real, kind="stable")]
        return shapes / np.abs(shapes).max(axis=1, keepdims=True)

    @cached_property
    def smooth_shapes(self) -> Array:
        """The slowest modes as rows, each scaled by its share in a smooth initial state."""
        return initial_states.smooth_shapes(self.drift_slope.value)

    @cached_property
    def cost_curvature(self) -> Derivative:
        cost = self.probed(self.state_cost)
        if self.cost_gradient is None:
            return differences.curvature(cost, self.dim)
        estimate = differences.slope(self.probed(self.cost_gradient), self.dim)
        # A gradient with a kink, like that of max(x, 0)², belongs to a cost without one.
        flaw = estimate.flaw and differences.curvature(cost, self.dim).flaw
        return Derivative((estimate.value + estimate.value.T) / 4, flaw)

    @cached_property
    def flaw(self) -> str:
        """Which function keeps the problem from having a linearisation, and how; or nothing."""
        flaws = {"drift": self.drift_slope.flaw, "state_cost": self.cost_curvature.flaw}
        if self.actuator.function is not None:
            # A kink in g matters only with a trim. Times x, just a jump in g makes a kink.
            def pushed(x: Array) -> Array:
                factor = 1.0 if self.units.trim.any() else x[:, :1, None]
                return (self.probed(self.actuator)(x) * factor).reshape(len(x), -1)

            flaws = {"actuator": differences.flaw(pushed, self.dim), **flaws}
        return next(
            (f"{name} {flaw} at the equilibrium" for name, flaw in flaws.items() if flaw), ""
        )

    @property
    def no_linearisation(self) -> str:
        """The `flaw` with its remedy, or nothing."""
        return self.flaw and (
            f"{self.flaw}, so the problem has no linearisation there. Smooth it, with "
            "tanh(x / ε) for sign(x) or √(x² + ε²) - ε for |x|, in double precision"
        )

    def linearise(self) -> tuple[Array, Array, Array]:
        """A, B and Q at the origin."""
        if self.flaw:
            raise NotSmooth(self.no_linearisation)
        return self.drift_slope.value, self.actuator.offset, self.cost_curvature.value

    def closed_loop(self, control: Batched, step: float) -> Array:
        """The Jacobian at the origin under a smooth control, by differences of this `step`."""
        return self.drift_slope.value + differences.at_origin(
            self._forcing(control), self.dim, step
        )

    def linearised_loop(self, control: Batched) -> tuple[Array, Spectrum]:
        """The Jacobian at the origin under any control, and its eigenvalues."""
        drift = self.drift_slope
        forcing = differences.slope(self._forcing(control), self.dim)
        flaws = {"the drift": drift.flaw, "the control's effect": forcing.flaw}
        doubts = [f"{name} {flaw} at {self.target}" for name, flaw in flaws.items() if flaw]
        closed = drift.value + forcing.value
        return closed, Spectrum.of(np.linalg.eigvals(closed) / self.units.time, "; ".join(doubts))

    def rest_offset(self, closed: Array, u: Array) -> float:
        """To first order, how far from the origin a loop rests whose control there is u.

        `closed` is the loop's Jacobian.
        """
        return float(np.abs(np.linalg.lstsq(closed, self.actuator.offset @ u)[0]).max())

    def _forcing(self, control: Batched) -> Batched:
        return lambda x: self.probed(self.actuator.apply)(x, control(x))
