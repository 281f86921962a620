"""The cost's half of a problem: checked, and then put in standard units."""

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import callbacks, checks, matrices
from ..arguments.checks import Keywords
from ..paper.equation import Batched
from ..paper.penalty import Penalty
from ..standard.units import Units, wrap
from ..tensor.linalg import Array, Indices
from .box import Box
from .equilibrium import cost_centre

_FUNCTIONS = "state_cost", "cost_gradient", "terminal_cost"
_ROUNDING = 1e-12  # rounding may make a cost negative by this fraction of the largest cost
_ON_BOUND = 1e-9  # a trim within this fraction of a typical input from a bound lies on it


class Objective:
    """∫ exp(-discount·t) (l(x) + W(u)) dt, with u between `lower` and `upper`.

    With a horizon T the integral ends there, and exp(-discount·T) G(x(T)) is added.

    Attributes:
        usual: the unit of a running cost: the mean of l in the box.
        weights: R, or its diagonal.
        mixing, coupling: see `matrices.input_mixing`.
        unwrapped: its functions after `aim`, but not made periodic in the angles.
    """

    def __init__(
        self,
        box: Box,
        inputs: int,
        state_cost: Batched,
        cost_gradient: Batched | None,
        gamma: ArrayLike,
        u_min: ArrayLike | None,
        u_max: ArrayLike | None,
        constraint: str,
        discount: float,
        horizon: float | None,
        terminal_cost: ArrayLike | Batched | None,
    ) -> None:
        if horizon is None and terminal_cost is not None:
            raise ValueError("terminal_cost is paid at the horizon, so give horizon too")
        self.horizon = None if horizon is None else checks.positive("horizon", horizon)
        self.terminal_weight = None  # G, if it was given as a matrix
        if terminal_cost is not None and not callable(terminal_cost):
            weight = matrices.semidefinite("terminal_cost", terminal_cost, len(box.centre))
            self.terminal_weight = weight
            terminal_cost = matrices.quadratic_cost(weight, box.centre)["state_cost"]
        self.terminal_cost: Batched | None = None
        if callable(terminal_cost):
            self.terminal_cost = callbacks.read_cost(terminal_cost, box.probes, "terminal_cost")

        self.constraint = checks.choice("constraint", constraint, ("tanh", "clip"))
        self.discount = checks.number("discount", discount)
        if self.discount < 0:
            raise ValueError(f"discount must not be negative, not {discount}")

        self.state_cost = callbacks.read_cost(state_cost, box.probes)
        x, costs = box.finite("state_cost", self.state_cost)
        if costs.min() < -_ROUNDING * np.abs(costs).max():
            raise ValueError(
                f"state_cost must not be negative, but is {costs.min():.3g} "
                f"at x = {checks.show(x[costs.argmin()])}"
            )
        self.usual = float(costs.mean() + self._usual_terminal_cost(box)) or 1.0
        self.cost_gradient = box.derivative("cost_gradient", cost_gradient, self.state_cost)

        self.weights = matrices.input_weights(gamma, inputs)
        given = checks.array("gamma", gamma)
        given = given if given.shape == (inputs, inputs) else checks.vector("gamma", gamma)
        self.gamma = given if given.ndim else float(given)
        self.lower, self.upper = matrices.input_bounds(u_min, u_max, inputs)
        self.bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.mixing, self.coupling = matrices.input_mixing(self.weights / self.usual, self.bounded)

    def _usual_terminal_cost(self, box: Box) -> float:
        """The spread of G over the box, divided by T."""
        if self.terminal_cost is None or self.horizon is None:
            return 0.0
        values = box.finite("terminal_cost", self.terminal_cost)[1]
        return (values.mean() - values.min()) / self.horizon

    @property
    def usual_input(self) -> Array:
        """For each input, the size that costs as much as a usual state."""
        return matrices.usual_input(self.weights, self.usual)

    def admit(self, trim: Array, rests: bool) -> Array:
        """The trim, which is put on a bound if only rounding parts them."""
        for end in (self.lower, self.upper):
            trim = np.where(np.abs(trim - end) <= _ON_BOUND * self.usual_input, end, trim)
        if not ((self.lower <= trim) & (trim <= self.upper)).all():
            raise ValueError(
                f"the trim {checks.show(trim)} must lie between u_min = {checks.show(self.lower)} "
                f"and u_max = {checks.show(self.upper)}"
                + ("" if rests else ". Pass as trim the input that costs nothing")
            )
        return trim

    def aim(self, box: Box, equilibrium: Array, rests: bool) -> None:
        """Measure the cost from where the plant `rests`, which may have moved a little."""
        centre = equilibrium
        if rests:
            cost = box.probed(self.state_cost)
            centre = cost_centre(cost, equilibrium, box.centre, box.domain, self.usual)
        given = {name: getattr(self, name) for name in _FUNCTIONS}

        def centred(angles: Indices) -> Keywords:
            def moved(function: Batched) -> Batched:
                return lambda x: function(centre + wrap(x - equilibrium, angles))

            if not len(angles) and (centre == equilibrium).all():
                return given
            return {name: function and moved(function) for name, function in given.items()}

        self.unwrapped = centred(box.angles[:0])
        if self.terminal_weight is not None:  # so that it follows a new equilibrium
            self.unwrapped = self.unwrapped | {"terminal_cost": self.terminal_weight}
        vars(self).update(centred(box.angles))

    def arguments(self) -> Keywords:
        names = *_FUNCTIONS, "gamma", "constraint", "discount", "horizon"
        ends = (self.lower, self.upper) if self.bounded.any() else (None, None)
        return {name: getattr(self, name) for name in names} | {"u_min": ends[0], "u_max": ends[1]}

    def standard(self, box: Box, units: Units) -> Keywords:
        """The fields of `Standard`."""
        at = units.user_state
        cost = box.region.continued(self.state_cost)
        gradient = self.cost_gradient and box.region.continued(self.cost_gradient)
        final = self.terminal_cost and box.region.continued(self.terminal_cost)
        least = -np.inf if box.region.is_whole else 0  # a continuation could be negative
        return {
            "state_cost": lambda z: np.maximum(cost(at(z)), least) / units.cost,
            "horizon": self.horizon and self.horizon / units.time,
            "terminal_cost": final and (lambda z: final(at(z)) / units.value),
            "cost_gradient": gradient and (lambda z: gradient(at(z)) * (units.scale / units.cost)),
            "penalty": Penalty(*units.standard_bounds(), self.constraint),
            "coupling": self.coupling,
            "discount": self.discount * units.time,
        }
