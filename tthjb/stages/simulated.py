"""The plain call on a problem without a linearisation, which has no LQR and no optimal controls."""

import numpy as np

from ..check.comparison import Comparison
from ..check.outcome import Evidence, conclude
from ..check.states import InitialStates
from ..driver import INTERRUPTED, Runner, Stop
from ..galerkin.iteration import Galerkin
from ..law.forms import Continued
from ..law.law import Law
from ..plants import plant_of
from ..problem.problem import Problem
from ..simulation.endings import SETTLING
from ..simulation.times import Times

_STATES = 32  # the number of held-out states, each of which needs a run of its own
_RTOL = 1e-5  # the integrator's tolerance in those runs


def simulated_law(solver: Galerkin, stated: Problem, runner: Runner) -> Law:
    """The Galerkin law, continued outside its box, and checked by simulation alone."""
    problem, plain = solver.problem, runner.law_of(solver)
    law = Law.of(problem, Continued.of(plain.polynomial()), plain.report)
    report, runs = law.report, None
    unsolved = None if report.converged else Stop(report.outcome, report.message)
    if runner.stop != INTERRUPTED:
        with runner.stoppable(runner.request.deadline):
            states = InitialStates(problem, solver.task.seed).held_out[:_STATES]
            times = Times(SETTLING * problem.units.time, open_ended=True)
            x = problem.units.user_state(states)
            costs = np.array([plant_of(stated).run(law, x0, times, _RTOL).cost for x0 in x])
            unknown = np.full(len(states), np.nan)
            runs = Comparison(states, costs / problem.units.value, unknown, unknown, 0)
    conclude(report, Evidence(runs, goal=None, stop=runner.stop or unsolved), problem)
    report.remark("without a linearisation, the law's optimality gap is not established")
    return law
