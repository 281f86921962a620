"""`stabilise=True`: LQR near the equilibrium, and the best Galerkin iterate away from it.

A polynomial of low degree follows V over the box, but can miss the curvature at the equilibrium on
which stability depends. The Riccati solution does the opposite. Dolgov, Kalise and Saluzzi switch
between the two in their public code TT-Gradient-Cross, under the name "two boxes". Here the switch
is smooth, and simulation chooses both its place and the iterate.

Iterate k approximates the value function for the horizon Σ 1/μ of its steps. An early one can
therefore be a good law even where the later ones diverge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..driver import STOPPED
from ..law.forms import Polynomial, Stabilised
from ..law.law import Law, lqr_law
from ..law.report import Report
from ..simulation import batch
from ..simulation.batch import Flow
from ..standard.problem import Standard
from ..tensor.linalg import Array
from ..tensor.train import TT
from . import guess, measures
from .attempts import Attempt
from .iteration import Galerkin
from .state import FAILED, Choice, GalerkinState

_HORIZON_GROWTH = 1.6  # an iterate is simulated when its horizon has grown by this factor
# What a law must gain on LQR in the score. For a law close to LQR, the rough simulations that
# choose it and the careful ones that test it give scores up to 0.0014 apart.
_GAIN = 0.002
_TIE_WITH_SOLUTION = 0.01  # a solution of the equations may cost this much more, and still win
_ROUNDING = 1e-3  # the accuracy of the law's train, unless `tol` is finer
_FROM_ZERO = Attempt("implicit", None), Attempt("paper", None)


class Stabilising(Galerkin):
    """It has the options of `Galerkin`."""

    shown = Galerkin.shown | {"score": ".3g"}

    def _prepare(self) -> None:
        self.options["stabilise"] = True
        # If the first attempt fails, the short steps of the semi-implicit scheme follow V furthest.
        self.attempts = list(
            dict.fromkeys([self.attempts[0], Attempt("semi-implicit", self.linear), *_FROM_ZERO])
        )
        try:
            self.simulations = Simulations(self.problem, self.task.rng("selection"))
        except ValueError as error:
            raise ValueError(f"stabilise=True needs a stabilising LQR, but {error}") from None

    def _begin(self, attempt: int, v: TT | None) -> GalerkinState:
        """Any iterate may become the law, so the early steps cannot be as rough as usual."""
        state = super()._begin(attempt, v)
        return replace(state, accuracy=min(state.accuracy, guess.ROUGH))

    def _advance(self, state: GalerkinState) -> GalerkinState:
        state = super()._advance(state)
        if state.history and state.history[-1]["accepted"] and self._worth_simulating(state):
            return self._consider(state)
        return state

    def _worth_simulating(self, state: GalerkinState) -> bool:
        """Whether the last iterate is a solution, or is plausible and has a much longer horizon."""
        if state.outcome == "converged" or state.scheme == "newton":
            return True
        horizon, simulated = 0.0, 0.0
        for step in state.steps_of_attempt():
            horizon += step["accepted"] / step["shift"]
            simulated = horizon if "radius" in step else simulated
        longer = horizon > _HORIZON_GROWTH * simulated
        return longer and measures.hjb_residual(self.task, state.recent[-1]) < 1  # that of V = 0

    def _consider(self, state: GalerkinState) -> GalerkinState:
        """Simulate the last iterate, and choose it if it is the best so far."""
        simulations, step = self.simulations, len(state.history)
        iterate = state.holding(state.recent[-1])
        earlier = [s for s in state.steps_of_attempt() if "radius" in s]
        radii = RADII
        if earlier and earlier[-1]["score"] < -_GAIN:
            radii = earlier[-1]["radius"] * NEIGHBOURS
        radius, score = self._best_radius(simulations.comparing, iterate, radii)
        margin = _TIE_WITH_SOLUTION if state.outcome == "converged" else 0
        choice = state.choice
        if score < min(choice.score + margin, -_GAIN):
            choice = Choice(iterate, step, radius, score)
        last = state.history[-1] | {"score": score, "radius": radius}
        history = [*state.history[:-1], last]
        return replace(state, history=history, choice=choice)

    def _best_radius(
        self, sample: Sample, iterate: GalerkinState, radii: Array
    ) -> tuple[float, float]:
        residual = measures.hjb_residual(self.task, iterate.best)
        return self.simulations.best_radius(sample, self._polynomial(iterate), radii, residual)

    def _polynomial(self, iterate: GalerkinState) -> Polynomial:
        """A step truncates V far below `tol`, which a law does not need and which slows it."""
        return self.task.form(iterate.best.round(min(self.task.tol, _ROUNDING)))

    def _next_attempt(self, failed: GalerkinState) -> int | None:
        """With a law in hand, only a fast scheme goes on, and only if V is far from settled."""
        place = super()._next_attempt(failed)
        if place is None or failed.choice.iterate is None:
            return place
        return None if failed.came_near() or self.attempts[place].scheme == "paper" else place

    def _too_costly(self, state: GalerkinState) -> GalerkinState:
        return replace(state, outcome=FAILED)

    def _give_up(self, failed: GalerkinState) -> GalerkinState:
        return replace(failed, outcome=STOPPED)

    def finish(self, state: GalerkinState, interrupted: bool) -> Law:
        simulations, choice = self.simulations, state.choice
        if choice.iterate is not None and not interrupted:
            radii = choice.radius * REFINEMENTS
            radius, score = self._best_radius(simulations.refining, choice.iterate, radii)
            choice = replace(choice, radius=radius) if score < -_GAIN else Choice()
        law = self._law(state, choice)
        report = law.report

        solved = state.outcome == "converged" and self._solves(state)
        report.details["equations_converged"] = solved
        if not solved and state.outcome in ("converged", STOPPED):
            report.remark("the Galerkin equations did not converge")
        if solved and 0 < choice.step < len(state.history):
            solved = False
            report.remark("an earlier iterate costs less than the Galerkin equations' solution")
        if simulations.lqr.weight is not self.problem.linearise()[2]:
            report.remark(
                "the quadratic part of state_cost misses some modes, so LQR is designed with a "
                "small multiple of |x|² added to it"
            )
        if not interrupted:
            self._judge(law, solved)
        return law

    def _law(self, state: GalerkinState, choice: Choice) -> Law:
        if choice.iterate is None:
            law = lqr_law(self.simulations.lqr)
            law.report = Report(self.name, details=self._settings(state) | {"kept": "lqr"})
            law.report.remark(f"no iterate costs {_GAIN:.1%} less than LQR, so this law is LQR")
            return law
        polynomial = self._polynomial(choice.iterate)
        report = self._report(choice.iterate)
        report.ranks = polynomial.train.ranks[1:-1] or (1,)
        report.details |= {"chosen_step": choice.step, "radius": choice.radius}
        return Law.of(self.problem, self.simulations.blend(polynomial, choice.radius), report)

    def _judge(self, law: Law, solved: bool) -> None:
        """Run the law itself from states that have chosen nothing, and name the outcome."""
        report, sample = law.report, self.simulations.held_out
        costs = sample.lqr_costs
        if "radius" in report.details:
            costs = sample.costs_of(lambda x, rows: law.form.demand(x, law.actuator))
        ours, theirs = np.isfinite(costs), np.isfinite(sample.lqr_costs)
        report.details |= {"held_out_states": len(costs), "held_out_stabilised": float(ours.mean())}
        report.details["lqr_stabilised"] = float(theirs.mean())
        if total := sample.lqr_costs[ours & theirs].sum():
            report.details["cost_over_lqr"] = float(costs[ours & theirs].sum() / total)

        worse = self.simulations.score(sample, costs) > 0
        if worse:
            report.remark("on the held-out states, the law does worse than LQR")
        if not ours.all():
            report.remark(
                f"the law fails to stabilise {(~ours).sum()} of {len(costs)} held-out states, and "
                f'LQR {(~theirs).sum()}. Try a higher n, or method="trajectory"'
            )
        report.outcome = "unverified"
        if solved and not worse and ours.mean() > 0.5:
            report.outcome = "converged"
        elif ours.all() and not worse:
            report.outcome = "stabilised"


# The simulations by which `stabilise=True` chooses an iterate and the size of its LQR region.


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
        form = self.blend(galerkin, 1.0)
        each = np.repeat(radii, len(sample.states))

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


def _costs(flow: Flow, policy: batch.Policy, initial_states: Array) -> Array:
    costs, problem = batch.run_batch(flow, policy, initial_states).cost, flow.problem
    if not problem.discount:
        return costs
    # A discounted cost is finite wherever a run ends, so only a run without it shows convergence.
    horizon = flow.horizon * flow.lqr.decay / -flow.lqr.abscissa
    undiscounted = replace(flow, problem=replace(problem, discount=0.0), horizon=horizon)
    converged = np.isfinite(batch.run_batch(undiscounted, policy, initial_states).cost)
    return np.where(converged, costs, np.inf)
