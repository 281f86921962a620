"""Choosing the degree for noise or a horizon: it rises until V passes its own check."""

from contextlib import suppress
from dataclasses import replace
from math import inf

from ...driver import Request, Runner
from ...law.law import Law
from ...problem.problem import Problem
from .marching import Marching, MarchingOptions

DEGREES = (5, 9, 13, 19, 29, 43, 63)  # the values of n. They are odd, as an even V needs
_PROGRESS = 0.9  # a degree improves V if it lowers its error to this share of the best one's
_PATIENCE = 2  # this many degrees in a row that do not improve V end the search


def law_of_rising_degree(problem: Problem, options: MarchingOptions, request: Request) -> Law:
    """The first law that is "converged", or else the one whose V has the least error."""
    solvers = _solvers(problem, options, request)
    with Runner.of(solvers, problem, request) as runner:
        best, idle = runner.law_of(solvers[0]), 0
        for solver in solvers[1:]:
            if best.report.converged or runner.stop or idle >= _PATIENCE:
                break
            law = runner.law_of(solver)
            idle = 0 if _error(law) < _PROGRESS * _error(best) else idle + 1
            if law.report.converged or _error(law) < _error(best):
                best = law
            if runner.stop and best is not law:
                best.report.outcome = runner.stop.outcome
                best.report.remark(runner.stop.message)
        runner.record(best.report)
    return best


def _solvers(problem: Problem, options: MarchingOptions, request: Request) -> list[Marching]:
    def solver(n: int) -> Marching:
        return Marching(problem.standard, request, replace(options, n=n))

    solvers = [solver(DEGREES[0])]
    if solvers[0].audits and not solvers[0].quadratic:
        with suppress(ValueError):  # from some degree on, the operators exceed max_memory
            for n in DEGREES[1:]:
                solvers.append(solver(n))
                solvers[-1].name += f", n = {n}"
    return solvers


def _error(law: Law) -> float:
    return inf if law.report.value_error is None else law.report.value_error
