"""What can be measured about a Galerkin solve that has failed, and the advice that follows."""

from dataclasses import replace

import numpy as np

from ..arguments import limits
from ..law.law import Law
from ..simulation.batch import follow
from ..simulation.flow import Flow
from ..standard.regulator import Regulator
from ..tensor.train import TT
from .newton import newton_converges, newton_fits
from .task import Task

_TRAJECTORIES = 64  # the number of closed-loop runs that diagnose a failure
_MANY = 0.1  # if a larger fraction of them leaves the box, that is reported as a cause


def share_leaving(task: Task, legendre: TT) -> float:
    """The share of this V's closed-loop trajectories that start in the box and leave it.

    It is NaN if the problem has no LQR, from which a batched simulation takes its time scale.
    """
    problem, form = task.given, task.form(legendre)
    initial_states = problem.uniform(task.rng("diagnosis"), _TRAJECTORIES)
    try:
        flow = Flow.of(problem, initial_states)
    except ValueError:
        return np.nan
    paths = follow(flow, lambda x: form.demand(x, problem.actuator), initial_states)
    return float((np.abs(paths.x) > 1).any(axis=(0, 2)).mean())


def explain(task: Task, legendre: TT, guess: Law | None) -> str:
    """What was measured for the best iterate, and what to try next."""
    if np.isnan(leaving := share_leaving(task, legendre)):
        try:
            Regulator.of(task.given)
        except ValueError as error:
            return f"Note that {error}"
    cause = "Why they were not solved is not established"
    if not np.isnan(leaving):
        cause = f"Under its control, {leaving:.0%} of the trajectories from the box leave it"
        cause += (
            ", and the equations do not determine V outside"
            if leaving > _MANY
            else ", which does not explain the failure"
        )
    return (
        f"{cause}. Use stabilise=True, which chooses an iterate by its closed-loop cost, or "
        f'method="auto", which goes on to other methods{_other_degree(task, guess)}'
    )


def _other_degree(task: Task, guess: Law | None) -> str:
    """A neighbouring degree at which Newton's method converges, if it can be tried and does."""
    if not newton_fits(task):
        return ""
    for n in (task.n + 1, task.n - 1, task.n + 2, task.n - 2):
        other = replace(task, n=n)
        allowed = 3 <= n <= limits.DEGREE and newton_fits(other)
        if allowed and newton_converges(other, guess):
            return f". Try n = {n} too, where Newton's method converges"
    return ""
