"""The stages that propose laws. Each takes the best law so far, and returns it or a better one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from .. import resources, stability
from ..check.check import Check
from ..check.comparison import RESOLUTION
from ..check.outcome import GOAL
from ..driver import Runner
from ..galerkin.blend import NEIGHBOURS, RADII, Blender
from ..galerkin.iteration import Galerkin
from ..law.forms import Continued
from ..law.law import Law
from ..simulation.plant import Solved
from ..trajectory.network_training import NetworkTraining
from ..trajectory.sampling import NoTrajectory
from ..trajectory.tensor_train import TensorTrainFit

Stage = Callable[[Law], Law]


@dataclass(frozen=True)
class GalerkinStages:
    """Without a `solver` they propose nothing, so that LQR is tried next."""

    solver: Galerkin | None
    check: Check
    runner: Runner

    def solution(self, best: Law) -> Law:
        """The solution of the Galerkin equations, if it is stabilising. It wins a tie."""
        if self.solver is None:
            return best
        with suppress(resources.OutOfWork):
            self.runner.run(self.solver)
        state = self.runner.states.get(self.solver.name)
        if state is None or state.outcome != "converged":
            return best
        plain, problem = self.solver.finish(state, interrupted=False), self.check.problem
        law = Law.of(problem, Continued.of(plain.polynomial()), plain.report)
        if not law.report.converged or stability.judge(Solved(law, problem)):
            return best
        return self.check.better(best, law, -RESOLUTION)

    def blend(self, best: Law) -> Law:
        """LQR near the equilibrium, and the best Galerkin iterate away from it."""
        state = self.runner.states.get(Galerkin.name)
        if self.solver is None or state is None or not state.history:
            return best
        iterate, blender = self.solver.best_iterate(state), Blender(self.check)
        polynomial, report = self.solver.rounded(iterate)
        if not report.hjb_residual < 1:  # which is that of V = 0
            return best
        radius, costs = blender.best_radius(polynomial, RADII, report.hjb_residual)
        if not self.check.rough_comparison(costs).exceeds(GOAL):  # or it is not worth refining
            radius = blender.best_radius(polynomial, radius * NEIGHBOURS, report.hjb_residual)[0]
        report.radius = radius
        law = Law.of(self.check.problem, blender.form(polynomial, radius), report)
        return self.check.better(best, law, RESOLUTION)


@dataclass(frozen=True)
class TrajectoryStages:
    """If it is `optional`, a fit that finds no trajectory to learn from is no error."""

    fit: TensorTrainFit
    runner: Runner
    optional: bool

    def tensor_train(self, best: Law) -> Law:
        try:
            state = self.runner.run(self.fit)
        except NoTrajectory:
            if not self.optional:
                raise
            return best
        return best if state is None else self.fit.check.better(best, self.fit.law(state))

    def network(self, best: Law) -> Law:
        """Its rounds compare it with the best law, on the validation states and some more."""
        training = NetworkTraining(self.fit.check, self.fit.chosen, rival=best)
        return training.law(self.runner.run(training))
