"""The schemes and first guesses that a solve tries, and which of them follows a failure."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arguments import checks
from ..law.law import Law
from ..simulation.batch import Flow, follow
from ..standard.problem import Standard
from ..standard.regulator import Regulator
from ..tensor.train import TT
from .guess import misfit
from .state import NEAR, UNBOUNDED, UNCONTROLLED, GalerkinState, Task
from .steps import newton_converges, newton_fits

_REJECTIONS = 10  # the number of rejected steps after which the next attempt takes over
# A raised μ shortens the steps, which should make them small. Once μ is this many times what it was
# in the best step, a relative residual or an increment above these two shows divergence.
_DIVERGED_SHIFT = 30
_DIVERGED_RESIDUAL, _DIVERGED_INCREMENT = 10, 0.9
_LEAST_USUAL_RANK = 32  # up to this rank, steps are quick


class Attempt(NamedTuple):
    scheme: str
    guess: Law | None  # None is V = 0


def plan(problem: Standard, scheme: str, initial: str | Law, linear: Law | None) -> list[Attempt]:
    """The scheme and guess asked for, then those to fall back on. `linear` is LQR, if it exists.

    A checkpoint names its attempt by its place in this list, so the places must not change.
    """
    guess = initial if isinstance(initial, Law) else None if initial == "zero" else linear
    if initial == "auto" and linear is not None and not misfit(problem, linear)[0] < 1:
        guess = None  # whose misfit is 1
    other = None if guess else linear
    pairs = [(scheme, guess), ("implicit", guess), ("implicit", other), ("paper", None)]
    return [Attempt(*pair) for pair in dict.fromkeys(pairs)]


def _usual_rank(task: Task) -> int:
    """n²d / 10. The paper's cases gain at most about half of that for each digit of accuracy."""
    return max(_LEAST_USUAL_RANK, task.n**2 * task.given.dim // 10)


def ranks_explode(task: Task, state: GalerkinState) -> bool:
    """Whether the rank has grown by much more than the digits that V has gained can explain.

    For a V that suits the tensor train, the rank grows with log(1 / error), as in Theorem 3.1.
    """
    accepted = [step for step in state.steps_of_attempt() if step["accepted"]]
    if not accepted:
        return False
    digits = -np.log10(max(accepted[-1]["error"], task.tol))
    return accepted[-1]["rank"] - accepted[0]["rank"] > _usual_rank(task) * max(1, 0.5 + digits)


def diverged(task: Task, state: GalerkinState) -> bool:
    """Whether V runs away although the steps have been shortened."""
    steps = state.steps_of_attempt()
    accepted = [step for step in steps if step["accepted"]]
    if not accepted:
        return False
    last, best = steps[-1], min(accepted, key=lambda step: step["error"])
    # From V = 0, the first two increments are large whatever the shift.
    jumped = len(accepted) > 2 and last.get("increment", np.inf) > _DIVERGED_INCREMENT
    wild = jumped or last.get("residual", 0) > _DIVERGED_RESIDUAL
    usual = max(best["shift"], task.rate / task.problem.units.time)
    last_resort = state.rank_limit is not None  # which is not given the time to recover
    return (jumped and last_resort) or (wild and last["shift"] > _DIVERGED_SHIFT * usual)


def exhausted(state: GalerkinState) -> bool:
    """Whether an attempt has used up its rejections or its rank. Newton's method gets no retry."""
    allowed = 1 if state.scheme == "newton" else _REJECTIONS
    return not state.outcome and (state.rejections >= allowed or state.past_rank_limit)


def rank_limit(task: Task, attempt: Attempt, failed: GalerkinState) -> int | None:
    """The rank up to which an `attempt` may go after the `failed` one, if it is limited.

    Algorithm 3.2 is slow on all but small problems. It may finish what a fast scheme has nearly
    solved, or lost control of. After any other failure, it is not worth a high rank.
    """
    if attempt.scheme != "paper" or failed.outcome == UNCONTROLLED or failed.came_near():
        return None
    full_rank = task.n ** (task.given.dim // 2)
    return _usual_rank(task) if full_rank > _usual_rank(task) else None


def following(attempts: list[Attempt], failed: GalerkinState) -> int | None:
    """The place of the next attempt that could do better, if there is one."""
    if failed.scheme == "paper" and failed.best_error < NEAR:
        return None  # no other scheme is safer
    for place in range(failed.attempt + 1, len(attempts)):
        short_steps = attempts[place].scheme == "paper"
        if failed.outcome == UNCONTROLLED and not short_steps:
            continue  # another fast scheme would lose control of its error too
        if failed.outcome == UNBOUNDED and short_steps:
            continue  # they would only take longer to find V infinite
        return place
    return None


# What can be measured about a Galerkin solve that has failed, and the advice that follows.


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
        allowed = 3 <= n <= checks.DEGREE and newton_fits(other)
        if allowed and newton_converges(other, guess):
            return f". Try n = {n} too, where Newton's method converges"
    return ""
