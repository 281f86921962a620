"""The simulations by which `stabilise=True` chooses an iterate and the size of its LQR region."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..law.forms import Polynomial, Stabilised
from ..simulation import batch
from ..simulation.flow import Flow
from ..standard.problem import Standard
from ..tensor.linalg import Array

# A radius is a distance from the origin, as an RMS in half-widths of the box. The first search for
# one tries all of RADII, later ones its NEIGHBOURS, and the last one its REFINEMENTS.
RADII = 0.05 * 1.5 ** np.arange(7)
NEIGHBOURS, REFINEMENTS = 1.25 ** np.arange(-2, 3), 1.1 ** np.arange(-3, 4)
# That RMS is weighted as the state cost is, which on a grid makes it the L² norm. This share of the
# weight is spread evenly, so that states without a cost count too.
_EVEN_WEIGHT = 0.1

# White noise cannot rank laws for a PDE, since diffusion removes it under any of them. So half of
# the states are mixtures of this many slowest modes, each with half the weight of the one before.
# Their sizes are spread evenly over this range, in half-widths of the box.
_MODES, _REACH = 3, (0.05, 0.8)

_FAILURE = 1000  # a state that is not stabilised counts as this many times LQR's cost
# An iterate that is far from solving the HJB equation is used no more than necessary. Its region is
# the largest that loses at most this share of the best gain, times the iterate's relative residual.
_DISTRUST = 0.1


class Sample(NamedTuple):
    """Initial states, the simulator for them, and what LQR costs from each."""

    states: Array
    flow: Flow
    lqr_costs: Array

    def costs_of(self, policy: batch.Policy, copies: int = 1) -> Array:
        """From each state, and that so many times over. A run that fails has an infinite cost."""
        return _costs(self.flow, policy, np.tile(self.states, (copies, 1)))


class Simulations:
    """Three independent samples: to compare iterates, to refine the radius, and to report on."""

    def __init__(self, problem: Standard, rng: np.random.Generator) -> None:
        self.problem = problem
        pools: Sequence[Array | None] = [None, None]
        if problem.pool is not None:  # a finite set of initial states is divided in two
            pools = np.array_split(rng.permutation(np.unique(problem.pool, axis=0)), 2)
        self._comparing = self._draw(rng, 32, pools[0])
        self._refining = self._draw(rng, 96, pools[0])
        self._held_out = self._draw(rng, 100, pools[1])

        self.flow = Flow.of(problem, self._comparing)
        self.lqr = self.flow.lqr
        if self.lqr.abscissa >= 0:
            raise ValueError(
                "under this discount, LQR leaves the eigenvalue "
                f"{self.lqr.abscissa / problem.units.time:+.3g} unstable. Lower the discount"
            )
        weight, even = self.lqr.weight, np.eye(problem.dim) / problem.dim
        self.metric = (1 - _EVEN_WEIGHT) * weight / np.trace(weight) + _EVEN_WEIGHT * even

    def _draw(self, rng: np.random.Generator, count: int, pool: Array | None) -> Array:
        problem, half = self.problem, count // 2
        own = problem.draw(rng, half) if pool is None else rng.permutation(pool)[:half]
        modes = problem.modes[:_MODES]
        slow = (rng.standard_normal((half, len(modes))) / 2 ** np.arange(len(modes))) @ modes
        slow *= np.linspace(*_REACH, half)[:, None] / np.abs(slow).max(axis=1, keepdims=True)
        states = np.vstack([own, slow])
        return states[states.any(axis=1)]

    def _sample(self, states: Array, flow: Flow) -> Sample:
        return Sample(states, flow, _costs(flow, lambda x, rows: self.lqr(x), states))

    @cached_property
    def comparing(self) -> Sample:
        return self._sample(self._comparing, self.flow)

    @cached_property
    def refining(self) -> Sample:
        return self._sample(self._refining, self.flow)

    @cached_property
    def held_out(self) -> Sample:
        return self._sample(self._held_out, self.flow.careful())

    def blend(self, galerkin: Polynomial, radius: float) -> Stabilised:
        return Stabilised(self.lqr.matrix, self.metric / radius**2, galerkin)

    def costs(self, sample: Sample, galerkin: Polynomial, radii: Array) -> Array:
        """(radius, state): the costs of the blended law, with each of these `radii`."""
        form, each = self.blend(galerkin, 1.0), np.repeat(radii, len(sample.states))

        def policy(x: Array, rows: Array) -> Array:
            return form.demand(x, self.problem.actuator, each[rows])

        return sample.costs_of(policy, len(radii)).reshape(len(radii), -1)

    def score(self, sample: Sample, costs: Array) -> Array:
        """For each row of `costs`, the mean logarithm of the cost over LQR's. Lower is better."""
        stabilised = np.isfinite(sample.lqr_costs)
        usual = np.where(stabilised, sample.lqr_costs, self.lqr.value(sample.states))
        ceiling = _FAILURE * usual
        ratios = np.log(np.minimum(costs, ceiling) / np.minimum(sample.lqr_costs, ceiling))
        return np.nan_to_num(ratios).mean(axis=-1)  # it is NaN where nothing is to pay

    def best_radius(
        self, sample: Sample, galerkin: Polynomial, radii: Array, residual: float
    ) -> tuple[float, float]:
        """The best of these rising `radii` and its score, for an iterate with this `residual`."""
        radii = np.unique(np.clip(radii, RADII[0], RADII[-1]))
        scores = self.score(sample, self.costs(sample, galerkin, radii))
        allowed = scores.min() + _DISTRUST * min(residual, 1) * max(-scores.min(), 0)
        best = np.flatnonzero(scores <= allowed)[-1]
        return float(radii[best]), float(scores[best])


def _costs(flow: Flow, policy: batch.Policy, starts: Array) -> Array:
    costs, problem = batch.run(flow, policy, starts).cost, flow.problem
    if not problem.discount:
        return costs
    # A discounted cost is finite wherever a run ends, so only a run without it shows convergence.
    horizon = flow.horizon * flow.lqr.decay / -flow.lqr.abscissa
    undiscounted = replace(flow, problem=replace(problem, discount=0.0), horizon=horizon)
    return np.where(np.isfinite(batch.run(undiscounted, policy, starts).cost), costs, np.inf)
