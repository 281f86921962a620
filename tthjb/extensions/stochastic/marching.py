"""The Galerkin method for noise or a horizon: the time steps of horizon.py."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arguments import checks
from ...driver import Method, Request, State
from ...galerkin import measures
from ...galerkin.guess import coefficients, misfit, riccati_guess
from ...galerkin.options import TrainOptions
from ...galerkin.state import PROGRESS, STEP_TAGS
from ...galerkin.task import Task
from ...law.law import Law
from ...law.report import Report
from ...law.slices import Slices
from ...paper import basis
from ...paper.assembly import Assembly
from ...paper.space import MONOMIAL_LIMIT, Space, monomials
from ...standard.problem import Standard
from ...standard.structure import is_linear_quadratic
from ...storage.checkpoint import STATE_FIELDS, Tag
from ...tensor.train import TT
from ...threads import limit_threads
from . import horizon, self_check
from .diffusion import NoisyAssembly
from .horizon import March, MarchStep

STORED_STEPS = 5000  # the most time steps that a law with a horizon stores

_PATIENCE = 60  # without a horizon, V does not settle if this many steps make no progress
_USEFUL_SHIFT = 0.1  # μ stays above this multiple of V's own rate, below which AMEn is erratic
# If runs overshoot the box, a term grows like that overshoot to the power of its total degree. So
# after a blow-up the total degree is limited to n - 1, then halved while it is above these,
# and then limited to each of them.
_LOW_DEGREES = (4, 2)
_NEARLY = 10  # a V that stalls at an increment below this multiple of tol is worth keeping
_LEAST_AVERAGE_COST = 1e-3  # an average cost counts as at least this times a typical running cost


@dataclass(frozen=True, kw_only=True)
class MarchingState(State):
    march: March
    attempt: int = 0
    least: float = np.inf  # the increment at the last progress towards a stationary V
    idle: int = 0  # steps since then


class MarchAttempt(NamedTuple):
    guess: Law | None  # of a stationary V, which otherwise starts from 0
    degree: int | None  # a limit on the total degree; `Assembly` is then damped too


@dataclass(frozen=True)
class MarchingOptions(TrainOptions):
    audit: bool = True


class Marching(Method):
    name = "galerkin"
    shown = {"done": ".0%", "increment": ".2g", "rank": "d"}
    tags = STEP_TAGS | {
        "MarchingState": Tag(MarchingState, f"{STATE_FIELDS} march attempt least idle"),
        "March": Tag(March, "times trains constants length policy"),
    }

    def __init__(self, problem: Standard, request: Request, given: MarchingOptions) -> None:
        self.problem, self.threads = problem, request.threads
        self.task = task = Task.read(problem, given, request.seed)
        checks.choice("with noise or a horizon, scheme", given.scheme, ("auto", "implicit"))
        self.audits = checks.flag("audit", given.audit)
        self.quadratic = is_linear_quadratic(problem)
        self.options = {"n": task.n, "tol": task.tol, "seed": task.seed}
        self._assemblies: dict[bool, Assembly] = {}

    @cached_property
    def space(self) -> Space:
        """Long steps need the fast schemes' coordinates. Short ones are truer in Legendre's."""
        n = 3 if self.quadratic else self.task.n
        long = self.problem.horizon is None and n <= MONOMIAL_LIMIT
        return Space(self.problem.dim, n, 2 * n, monomials(n) if long else None)

    @cached_property
    def attempts(self) -> list[MarchAttempt]:
        """Each is tried if the one before fails."""
        problem = self.problem
        linear = None if problem.horizon else riccati_guess(problem)
        first = linear if linear and misfit(problem, linear)[0] < 1 else None
        if self.quadratic:
            return [MarchAttempt(linear, 2), MarchAttempt(None, 2)][: 2 if linear else 1]
        full = self.task.n - 1
        halves = [full >> k for k in range(1, full.bit_length()) if full >> k > _LOW_DEGREES[0]]
        lower = [
            MarchAttempt(linear, degree) for degree in (*halves, *_LOW_DEGREES) if degree < full
        ]
        return [MarchAttempt(first, None), MarchAttempt(first, full), *lower]

    def _assembly(self, attempt: int) -> Assembly:
        if (damped := self.attempts[attempt].degree is not None) not in self._assemblies:
            rate = min(1.0, 1 / (self.problem.horizon or 1))  # of the slow dynamics, at most
            rng = self.task.rng("assembly")
            self._assemblies[damped] = NoisyAssembly(
                self.problem, self.space, self.task.tol, rng, rate, damped
            )
        return self._assemblies[damped]

    def _in_legendre(self, march: March) -> list[TT]:
        return [self.space.each(self.space.to_legendre, train) for train in march.trains]

    def start(self, attempt: int = 0) -> MarchingState:
        space, v = self.space, None
        if (guess := self.attempts[attempt].guess) is not None:
            v = space.each(
                space.from_legendre, coefficients(self.problem, space, guess).round(1e-13)
            )
        march = horizon.begin(
            self._assembly(attempt), self.task.tol, self.task.rng("enrichment"), v
        )
        return MarchingState(march=march, attempt=attempt)

    def resume(self, state: MarchingState) -> MarchingState:
        capped = state.outcome in ("rank_cap", "memory_cap")
        return replace(state, outcome="", message="") if capped else state

    def phase(self, state: MarchingState) -> str:
        return "stepping V back in time"

    def step(self, state: MarchingState) -> MarchingState:
        march, assembly = state.march, self._assembly(state.attempt)
        if lacking := self._lack_of_room(assembly, march):
            return replace(state, outcome="memory_cap", message=lacking)
        threads = self.threads if measures.worth_threads(assembly, march.policy.iterate) else 1
        # As V settles its steps must get more exact, or they would lengthen until they fail.
        loosest = float(np.clip(state.least, self.task.tol, horizon.LOOSEST))
        degree = self.attempts[state.attempt].degree
        rng = self.task.rng("cross", len(state.history))
        with limit_threads(threads), np.errstate(all="ignore"):
            trial = horizon.step(
                assembly, march, self.task.tol, rng, loosest, degree, self.quadratic
            )
        rank = max(trial.march.trains[-1].ranks)
        if rank > self.task.max_rank:  # the step is dropped, so that a checkpoint can take it again
            return replace(state, outcome="rank_cap", message=self.task.lack_of_rank)
        record = {"shift": trial.shift / self.problem.units.time, "error": float(trial.error)}
        record |= {"rank": rank, "accepted": trial.accepted}
        after = replace(state, march=trial.march, history=[*state.history, record])
        if self.problem.horizon is not None:
            record["done"] = trial.march.times[-1] / self.problem.horizon
            if horizon.finished(self.problem, trial.march):
                return replace(after, outcome="converged")
        elif trial.accepted:
            after = self._settling(after, trial, march.policy.defect)
        if not after.outcome and horizon.collapsed(after.march):
            after = replace(after, outcome="diverged")
        return self._fall_back(after) if after.outcome in ("diverged", "stalled") else after

    def _lack_of_room(self, assembly: Assembly, march: March) -> str:
        stored = 8e-9 * sum(core.size for train in march.trains for core in train.cores)
        if len(march.trains) > STORED_STEPS:
            return f"a law may store {STORED_STEPS} steps; raise tol, or shorten the horizon"
        return self.task.lack_of_memory(stored + measures.gigabytes(assembly, march.policy.iterate))

    def _settling(self, state: MarchingState, trial: MarchStep, defect: float) -> MarchingState:
        """Judge a step towards the stationary V, before which the equation had this `defect`."""
        march, (old, new) = state.march, self._in_legendre(state.march)
        size = self.space.spread(new) or 1.0
        change = self.space.spread(new - old)
        scale = measures.cost_scale(self._assembly(state.attempt), new) or 1.0
        moved = abs(march.policy.defect - defect) / (
            abs(march.policy.defect) + _LEAST_AVERAGE_COST * scale
        )
        # A short step changes V little however far off it is, but its speed shows that.
        increment = float(max(change / size, trial.shift * change / scale, moved))
        state.history[-1]["increment"] = increment
        if increment <= self.task.tol:
            return replace(state, outcome="converged")
        if scale < measures.INFINITE * size:
            return replace(state, outcome="diverged")
        if self.problem.dim > 2:
            march = replace(march, length=min(march.length, size / scale / _USEFUL_SHIFT))
        if increment < PROGRESS * state.least:
            return replace(state, march=march, least=increment, idle=0)
        stalled = "stalled" if state.idle >= _PATIENCE else ""
        return replace(state, march=march, idle=state.idle + 1, outcome=stalled)

    def _fall_back(self, failed: MarchingState) -> MarchingState:
        if (
            failed.outcome == "stalled"
            and failed.history[-1]["increment"] < _NEARLY * self.task.tol
        ):
            return replace(failed, message="V still changes by a little more than tol. Raise tol")
        if failed.attempt + 1 < len(self.attempts):
            return replace(self.start(failed.attempt + 1), history=failed.history)
        symptom = "grows without bound" if failed.outcome == "diverged" else "does not settle"
        message = (
            f"V {symptom}. The cost may be infinite in part of the box, or optimal paths may go "
            "far outside it. Try a box that holds them, a terminal cost or a discount that keeps "
            "them in, or another n"
        )
        if self.problem.terminal_cost is not None:
            message += ". A terminal cost that is very heavy can also be the cause"
        return replace(failed, message=message)

    def finish(self, state: MarchingState, interrupted: bool) -> Law:
        problem, march = self.problem, state.march
        features = {"noise": problem.noise, "a horizon": problem.horizon}
        setting = " and ".join(name for name, part in features.items() if part is not None)
        degree = self.attempts[state.attempt].degree
        report = Report(
            Marching.name, total_degree=degree, setting=f"with {setting}", **self.options
        )
        report.ranks = max((train.ranks for train in march.trains), key=max)[1:-1] or (1,)
        form = self._form(march, report)
        law = Law.of(problem, form, report)
        if problem.horizon is not None and not horizon.finished(problem, march):
            report.message = (
                f"V is known only for the last {march.times[-1] * problem.units.time:.3g} of the "
                "horizon, and at earlier times the law stays as it is there"
            )
        elif not self.audits:
            report.outcome = "converged"
        elif state.outcome == "converged" and not interrupted:
            self_check.judge(problem, form, report, self.task.seed)
        # With a check that passed, the limit has done no harm.
        doubtful = state.outcome == "converged" and not (self.audits and report.converged)
        if doubtful and self.quadratic and self.audits:
            report.remark("the problem looked linear-quadratic all over the box, so V is quadratic")
        elif doubtful and degree and not self.quadratic:
            report.remark(
                f"V blew up until its total degree was limited to {degree}, so a higher n may not "
                "help. Optimal trajectories may go far outside the box"
            )
        return law

    def _form(self, march: March, report: Report) -> Slices:
        problem = self.problem
        if problem.horizon is not None:
            times, constants = np.array(march.times), np.array(march.constants)
            return Slices(times, tuple(march.trains), constants, np.array([problem.horizon]))
        # The constant that no V can remove from the equation is ρ times V's own, or else the
        # average cost.
        v, defect = self._in_legendre(march)[-1], march.policy.defect
        if problem.discount:
            constant = defect / problem.discount - march.trains[-1].dot(self.space.one)
        else:
            constant = -basis.evaluate(v, np.zeros((1, problem.dim)))[0][0]
            report.average_cost = float(defect * problem.units.cost)
        return Slices(np.zeros(1), (v,), np.array([constant]), np.zeros(1))
