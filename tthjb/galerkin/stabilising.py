"""`stabilise=True`: the Galerkin iterate whose blend with LQR costs least in simulation.

Iterate k approximates the value function for the horizon Σ 1/μ of its steps. An early one can
therefore be a good law even where the later ones diverge.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..check.check import Check
from ..check.comparison import RESOLUTION, Comparison, improvement
from ..check.outcome import Evidence, conclude
from ..driver import STOPPED, Request
from ..law.law import Law
from ..standard.problem import Standard
from ..tensor.linalg import Array
from ..tensor.train import TT
from . import guess, measures
from .attempts import SchemeAttempt
from .blend import FEW, NEIGHBOURS, RADII, REFINEMENTS, Blender, converging_costs
from .iteration import Galerkin
from .options import GalerkinOptions
from .state import FAILED, Choice, GalerkinState

_FROM_ZERO = SchemeAttempt("implicit", None), SchemeAttempt("paper", None)


class Stabilising(Galerkin):
    shown = Galerkin.shown | {"score": ".3g"}

    def __init__(self, problem: Standard, request: Request, given: GalerkinOptions) -> None:
        super().__init__(problem, request, given)
        self.options["stabilise"] = True
        # If the first attempt fails, the short steps of the semi-implicit scheme follow V furthest.
        self.attempts = list(
            dict.fromkeys(
                [self.attempts[0], SchemeAttempt("semi-implicit", self.linear), *_FROM_ZERO]
            )
        )
        try:
            self.check = Check(self.problem, self.task.seed)
        except ValueError as error:
            raise ValueError(f"stabilise=True needs a stabilising LQR, but {error}") from None
        if (abscissa := self.check.flow.lqr.abscissa) >= 0:
            raise ValueError(
                "stabilise=True needs a stabilising LQR, but under this discount, LQR leaves the "
                f"eigenvalue {abscissa / self.problem.units.time:+.3g} unstable. Lower the discount"
            )
        self.blender = Blender(self.check)

    def resume(self, state: GalerkinState) -> GalerkinState:
        """The costs of the chosen iterate are computed if the state lacks them."""
        state = super().resume(state)
        choice = state.choice
        if choice.iterate is None or choice.costs is not None:
            return state
        costs = self._best_radius(choice.iterate, np.array([choice.radius]))[1]
        return replace(state, choice=replace(choice, costs=costs))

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
        longer = horizon > self.task.thresholds.horizon_growth * simulated
        return longer and measures.hjb_residual(self.task, state.recent[-1]) < 1  # that of V = 0

    def _consider(self, state: GalerkinState) -> GalerkinState:
        """Simulate the last iterate, and choose it if it is the best so far."""
        iterate, choice = state.holding(state.recent[-1]), state.choice
        earlier = [s for s in state.steps_of_attempt() if "radius" in s]
        radii = RADII
        if earlier and earlier[-1]["score"] < -RESOLUTION:
            radii = earlier[-1]["radius"] * NEIGHBOURS
        radius, costs = self._best_radius(iterate, radii)
        gain = improvement(self.blender.lqr_costs[:FEW], costs)
        margin = self.task.thresholds.tie_with_solution if state.outcome == "converged" else 0
        wins = choice.costs is None or improvement(choice.costs, costs) > -margin
        if wins and gain > RESOLUTION:
            choice = Choice(iterate, len(state.history), radius, costs)
        last = state.history[-1] | {"score": -gain, "radius": radius}
        return replace(state, history=[*state.history[:-1], last], choice=choice)

    def _best_radius(
        self, iterate: GalerkinState, radii: Array, count: int | None = FEW
    ) -> tuple[float, Array]:
        polynomial, report = self.rounded(iterate)
        return self.blender.best_radius(polynomial, radii, report.hjb_residual, count)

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
        choice = state.choice
        if choice.iterate is not None and not interrupted:
            radius, costs = self._best_radius(choice.iterate, choice.radius * REFINEMENTS, None)
            gains = improvement(self.blender.lqr_costs, costs) > RESOLUTION
            choice = replace(choice, radius=radius) if gains else Choice()
        law = self._law(state, choice)
        report = law.report
        converged = state.outcome == "converged" and self._solves(state)
        earlier = converged and 0 < choice.step < len(state.history)
        if not interrupted:
            evidence = Evidence(self._held_out(law), goal=None, solved=converged and not earlier)
            conclude(report, evidence, self.problem)

        report.equations_converged = converged
        if choice.iterate is None:
            report.remark(f"no iterate costs {RESOLUTION:.1%} less than LQR, so this law is LQR")
        if not converged and state.outcome in ("converged", STOPPED):
            report.remark("the Galerkin equations did not converge")
        if earlier:
            report.remark("an earlier iterate costs less than the Galerkin equations' solution")
        if self.check.flow.lqr.regularised:
            report.remark(
                "the quadratic part of state_cost misses some modes, so LQR is designed with a "
                "small multiple of |x|² added to it"
            )
        return law

    def _law(self, state: GalerkinState, choice: Choice) -> Law:
        if choice.iterate is None:
            report = replace(self._settings(state), kept="lqr")
            return Law.of(self.problem, self.check.lqr.form, report, self.check.lqr.actuator)
        polynomial, report = self.rounded(choice.iterate)
        report.residual = self._residual(choice.iterate)
        report.chosen_step, report.radius = choice.step, choice.radius
        return Law.of(self.problem, self.blender.form(polynomial, choice.radius), report)

    def _held_out(self, law: Law) -> Comparison:
        check, states = self.check, self.check.states.held_out

        def costs(law: Law) -> Array:
            unconstrained = check.unconstrained(law)
            return converging_costs(check.flow.careful(), lambda x, rows: unconstrained(x), states)

        return Comparison(states, costs(law), costs(check.lqr), np.full(len(states), np.nan), 0)
