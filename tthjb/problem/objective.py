"""The cost's half of a problem: checked, and then put in standard units."""

from typing import Any

import numpy as np

from ..arguments import callbacks, checks, matrices
from ..paper.equation import Batched
from ..paper.penalty import Penalty
from ..standard.units import Units, wrap
from ..tensor.linalg import Array, Indices
from .box import Box, Part
from .equilibrium import cost_centre

_ROUNDING = 1e-12  # rounding may make a cost negative by this fraction of the largest cost
_ON_BOUND = 1e-9  # a trim within this fraction of a typical input from a bound lies on it


class Objective(Part):
    """∫ exp(-discount·t) (l(x) + price(u)) dt, with u between `lower` and `upper`.

    Attributes:
        usual: the unit of a running cost: the mean of l in the box.
        weights: R.
        mixing, coupling: see `matrices.input_mixing`.
        unwrapped: its `functions` after `aim`, but not made periodic in the angles.
    """

    functions: tuple[str, ...] = "state_cost", "cost_gradient"

    def __init__(
        self,
        box: Box,
        inputs: int,
        state_cost: Any,
        cost_gradient: Batched | None,
        gamma: Any,
        u_min: Any,
        u_max: Any,
        constraint: str,
        discount: float,
    ) -> None:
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
        self.usual = float(costs.mean() + self._further_cost(box)) or 1.0
        self.cost_gradient = box.derivative("cost_gradient", cost_gradient, self.state_cost)

        self.weights = matrices.input_weights(gamma, inputs)
        given = checks.array("gamma", gamma)
        given = given if given.shape == self.weights.shape else checks.vector("gamma", gamma)
        self.gamma = given if given.ndim else float(given)
        self.lower, self.upper = matrices.input_bounds(u_min, u_max, inputs)
        self.bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.mixing, self.coupling = matrices.input_mixing(self.weights / self.usual, self.bounded)

    def _further_cost(self, box: Box) -> float:
        """The usual size per unit of time of any cost that a subclass adds."""
        return 0.0

    def refusal(self, method: str, problem: Any) -> str:
        if self.coupling is None:
            return ""
        return (
            "gamma couples two inputs that both have bounds, and the optimal control is then "
            "not a saturation of each. Use one gamma per input, or drop one of the bounds"
        )

    @property
    def usual_input(self) -> Array:
        """For each input, the size that costs as much as a usual state."""
        return np.sqrt(self.usual / np.diag(self.weights))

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
        given = {name: getattr(self, name) for name in self.functions}

        def centred(angles: Indices) -> dict[str, Any]:
            def moved(function: Batched) -> Batched:
                return lambda x: function(centre + wrap(x - equilibrium, angles))

            if not len(angles) and (centre == equilibrium).all():
                return given
            return {name: function and moved(function) for name, function in given.items()}

        self.unwrapped = centred(box.angles[:0])
        vars(self).update(centred(box.angles))

    def arguments(self) -> dict[str, Any]:
        names = *self.functions, "gamma", "constraint", "discount"
        ends = (self.lower, self.upper) if self.bounded.any() else (None, None)
        return {name: getattr(self, name) for name in names} | {"u_min": ends[0], "u_max": ends[1]}

    def standard(self, box: Box, units: Units) -> dict[str, Any]:
        """The fields of `Standard`."""
        at = units.user_state
        cost = box.continued(self.state_cost, least=0)
        gradient = self.cost_gradient and box.continued(self.cost_gradient)
        return {
            "state_cost": lambda z: cost(at(z)) / units.cost,
            "cost_gradient": gradient and (lambda z: gradient(at(z)) * (units.scale / units.cost)),
            "penalty": Penalty(*units.standard_bounds(), self.constraint),
            "coupling": self.coupling,
            "discount": self.discount * units.time,
        }
