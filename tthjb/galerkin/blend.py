"""LQR near the equilibrium and a Galerkin iterate away from it, joined where simulation says.

A polynomial of low degree follows V over the box, but can miss the curvature at the equilibrium on
which stability depends. The Riccati solution does the opposite. Dolgov, Kalise and Saluzzi switch
between the two in their public code TT-Gradient-Cross, under the name "two boxes". Here the switch
is smooth.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..check.check import Check
from ..check.comparison import scores
from ..law.forms import Continued, Stabilised
from ..simulation import batch
from ..simulation.flow import Flow
from ..tensor.linalg import Array

# A radius is a distance from the origin, as an RMS in half-widths of the box. The first search for
# one tries all of RADII, later ones its NEIGHBOURS, and the last one its REFINEMENTS.
RADII = 0.05 * 1.5 ** np.arange(7)
NEIGHBOURS, REFINEMENTS = 1.25 ** np.arange(-2, 3), 1.1 ** np.arange(-3, 4)
FEW = 32  # the number of validation states in all searches but the last
# That RMS is weighted as the state cost is, which on a grid makes it the L² norm. This share of the
# weight is spread evenly, so that states without a cost count too.
_EVEN_WEIGHT = 0.1
# An iterate that is far from solving the HJB equation is used no more than necessary. Its region is
# the largest that loses at most this share of the best gain, times the iterate's relative residual.
_DISTRUST = 0.1


def converging_costs(flow: Flow, policy: batch.Policy, initial_states: Array) -> Array:
    """They are infinite unless the run reaches the equilibrium, even under a discount."""
    costs, problem = batch.run_batch(flow, policy, initial_states).cost, flow.problem
    if not problem.discount or flow.lqr.abscissa >= 0:
        return costs
    # A discounted cost is finite wherever a run ends, so only a run without it shows convergence.
    horizon = flow.horizon * flow.lqr.decay / -flow.lqr.abscissa
    undiscounted = replace(flow, problem=replace(problem, discount=0.0), horizon=horizon)
    converged = np.isfinite(batch.run_batch(undiscounted, policy, initial_states).cost)
    return np.where(converged, costs, np.inf)


@dataclass(frozen=True)
class Blender:
    """Chooses the radius of the LQR region by runs from the check's validation states."""

    check: Check

    @cached_property
    def lqr_costs(self) -> Array:
        flow = self.check.flow.private()
        return converging_costs(flow, lambda x, rows: flow.lqr(x), self.check.states.validation)

    def form(self, galerkin: Continued, radius: float) -> Stabilised:
        lqr, d = self.check.flow.lqr, self.check.problem.dim
        metric = (1 - _EVEN_WEIGHT) * lqr.weight / np.trace(lqr.weight)
        return Stabilised(lqr.matrix, (metric + _EVEN_WEIGHT * np.eye(d) / d) / radius**2, galerkin)

    def costs(self, galerkin: Continued, radii: Array, count: int | None) -> Array:
        """(radius, state): with each of the `radii`, from the first `count` states or from all."""
        form, states = self.form(galerkin, 1.0), self.check.states.validation[:count]
        each = np.repeat(radii, len(states))

        def policy(x: Array, rows: Array) -> Array:
            return form.unconstrained(x, self.check.problem.actuator, each[rows])

        costs = converging_costs(
            self.check.flow.private(), policy, np.tile(states, (len(radii), 1))
        )
        return costs.reshape(len(radii), -1)

    def best_radius(
        self, galerkin: Continued, radii: Array, residual: float, count: int | None = FEW
    ) -> tuple[float, Array]:
        """The best of these rising `radii` and its costs, for an iterate with this `residual`."""
        radii = np.unique(np.clip(radii, RADII[0], RADII[-1]))
        costs = self.costs(galerkin, radii, count)
        linear, *blends = scores(np.vstack([self.lqr_costs[:count], costs]))
        gains = linear - np.array(blends)
        allowed = gains.max() - _DISTRUST * min(residual, 1) * max(gains.max(), 0)
        best = np.flatnonzero(gains >= allowed)[-1]
        return float(radii[best]), costs[best]
