"""`stabilise=True`: LQR near the equilibrium, and the best Galerkin iterate away from it.

A polynomial of low degree follows V over the box, but can miss the curvature at the equilibrium on
which stability depends. The Riccati solution does the opposite. Dolgov, Kalise and Saluzzi switch
between the two in their public code TT-Gradient-Cross, under the name "two boxes". Here the switch
is smooth, and simulation chooses both its place and the iterate.

Iterate k approximates the value function for the horizon Σ 1/μ of its steps. An early one can
therefore be a good law even where the later ones diverge.
"""

from dataclasses import replace

import numpy as np

from ..driver import STOPPED
from ..law.forms import Polynomial
from ..law.law import Law, lqr_law
from ..law.report import Report
from ..tensor.linalg import Array
from ..tensor.train import TT
from . import guess, measures, selection
from .attempts import Attempt
from .iteration import Galerkin
from .state import FAILED, Choice, GalerkinState

_HORIZON_GROWTH = 1.6  # an iterate is simulated when its horizon has grown by this factor
_GAIN = 0.005  # in the score: what a law must gain on LQR, beyond the error of the simulations
_TIE = 0.002  # likewise between two iterates, whose errors are more alike
_TIE_WITH_SOLUTION = 0.01  # a solution of the equations may cost this much more, and still win
_ROUNDING = 1e-3  # the accuracy of the law's train, unless `tol` is finer
_FROM_ZERO = Attempt("implicit", None), Attempt("paper", None)
_PATIENCE = 30  # steps without a better law, after which an attempt ends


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
            self.simulations = selection.Simulations(self.problem, self.task.rng("selection"))
        except ValueError as error:
            raise ValueError(f"stabilise=True needs a stabilising LQR, but {error}") from None

    def _begin(self, attempt: int, v: TT | None) -> GalerkinState:
        """Any iterate may become the law, so the early steps cannot be as rough as usual."""
        state = super()._begin(attempt, v)
        return replace(state, accuracy=min(state.accuracy, guess.ROUGH))

    def _advance(self, state: GalerkinState) -> GalerkinState:
        state = super()._advance(state)
        if state.history and state.history[-1]["accepted"] and self._worth_simulating(state):
            state = self._consider(state)
        choice = state.choice
        waited = min(len(state.history) - choice.step, len(state.steps_of_attempt()))
        idle = choice.iterate is not None and choice.scored > choice.step and waited > _PATIENCE
        return replace(state, outcome=FAILED) if idle and not state.outcome else state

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
        radii = selection.RADII
        if earlier and earlier[-1]["score"] < -_GAIN:
            radii = earlier[-1]["radius"] * selection.NEIGHBOURS
        radius, score = self._best_radius(simulations.comparing, iterate, radii)
        margin = _TIE_WITH_SOLUTION if state.outcome == "converged" else -_TIE
        choice = state.choice
        if score < min(choice.score + margin, -_GAIN):
            choice = Choice(iterate, step, radius, score)
        last = state.history[-1] | {"score": score, "radius": radius}
        history = [*state.history[:-1], last]
        return replace(state, history=history, choice=replace(choice, scored=step))

    def _best_radius(
        self, sample: selection.Sample, iterate: GalerkinState, radii: Array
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
            radii = choice.radius * selection.REFINEMENTS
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
        polynomial, report = self._polynomial(choice.iterate), self._report(choice.iterate)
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
