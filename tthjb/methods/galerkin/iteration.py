"""The Galerkin method as a whole: its options, its attempts, and the verdict on the last one."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ...arguments import checks, limits
from ...law.forms import Polynomial
from ...law.law import Law
from ...law.report import Report
from ...paper import algorithm
from ...paper.space import Space
from ...paper.system import gigabytes, residual
from ...problem.problem import Problem
from ...tensor import amen
from ...tensor.train import TT
from . import fast, newton
from .guess import attempts, coefficients, misfit, riccati_guess
from .state import FAILED, UNBOUNDED, UNCONTROLLED, GalerkinState, Task

_SCHEMES = ("auto", "implicit", "semi-implicit", "paper", "newton")
_REJECTIONS = 10  # steps, before the next attempt takes over
_NEAR = 0.1  # an error at which an iterate is worth going on from
_FAR_ABOVE = 10  # times tol: a residual that is warned of
_UNSOLVED = 0.3  # a residual that is not "converged", but by the paper's own rule
_WAITED_AT_CAP = 4  # steps without progress at max_rank, before the cap is blamed
_THREADED_FROM = 1e7  # operations of a local product; threads slow smaller ones down


class Galerkin:
    """`tthjb.solve` documents the options."""

    name = "galerkin"
    shown: tuple[str, ...] = ("error", "rank", "shift")

    def __init__(
        self,
        problem: Problem,
        seed: int,
        threads: int | None,
        n: int = 5,
        tol: float = 1e-3,
        scheme: str = "auto",
        initial: str | Law = "auto",
        shift: float | None = None,
        max_rank: int = 400,
        max_memory: float = limits.MEMORY_GB,
    ) -> None:
        self.stated, self.problem, self.threads = problem, problem.standard, threads
        n, tol = checks.integer("n", n, 3, limits.DEGREE), checks.positive("tol", tol, below=1)
        max_rank = checks.integer("max_rank", max_rank, 1, limits.RANK)
        self.task = Task(self.problem, n, tol, seed, max_rank)
        self.scheme = checks.choice("scheme", scheme, _SCHEMES)
        self.max_memory = checks.positive("max_memory", max_memory)
        self.shift = None if shift is None else checks.positive("shift", shift)
        self.initial = initial
        if not isinstance(initial, Law):
            checks.choice("initial, if not a law,", initial, ("auto", "zero", "lqr"))
        elif initial.dim != problem.dim:
            raise ValueError(f"initial is a law for {initial.dim} states, not {problem.dim}")
        self._refuse_what_does_not_fit()
        first = "implicit" if scheme in ("auto", "newton") else scheme
        self.attempts = attempts(self.problem, first, initial)
        self.options: dict[str, Any] = {"n": n, "tol": tol, "scheme": scheme, "seed": seed}
        self.options |= {"shift": self.shift, "initial": _describe(initial, problem)}
        self._pools = ThreadpoolController()

    def _refuse_what_does_not_fit(self) -> None:
        problem, n = self.problem, self.task.n
        if len(problem.periods):
            raise ValueError(
                "the Galerkin method cannot take angles: its polynomials are not periodic. Use "
                'method="trajectory", or drop angles to solve within the box alone'
            )
        # F at rank 6, and two maps of rank 2 per input at 2n nodes, each held in both directions.
        if (needed := 16e-9 * problem.dim * n**2 * (36 + 16 * problem.inputs)) > self.max_memory:
            raise ValueError(
                f"the operators alone would need about {needed:.2g} GB. "
                "Lower n, or raise max_memory"
            )
        if self.scheme == "newton" and not self._dense_fits(n):
            raise ValueError(
                f'scheme="newton" takes at most {limits.DENSE_UNKNOWNS} unknowns n^d, at full '
                "rank and within max_memory"
            )

    def _dense_fits(self, n: int) -> bool:
        d = self.problem.dim
        if n**d > limits.DENSE_UNKNOWNS:
            return False
        return n ** (d // 2) <= self.task.max_rank and 32e-9 * n ** (2 * d) <= self.max_memory

    @cached_property
    def _equations(self) -> newton.DenseEquations:
        return newton.DenseEquations(self.problem, self.task.n)

    @cached_property
    def _newton_guess(self) -> Law | None:
        if isinstance(self.initial, Law):
            return self.initial
        return None if self.initial == "zero" else riccati_guess(self.problem)

    def start(self) -> GalerkinState:
        chosen = self.scheme == "auto" and self.shift is None and self._dense_fits(self.task.n)
        if chosen or self.scheme == "newton":
            return self._begin_newton(self.task)
        return self._begin(0, None)

    def resume(self, state: GalerkinState) -> GalerkinState:
        if max(state.best.ranks) > self.task.max_rank:
            raise ValueError(
                f"the checkpoint has rank {max(state.best.ranks)}, above max_rank = "
                f"{self.task.max_rank}. Raise max_rank, or choose another path"
            )
        if state.outcome not in ("rank_cap", "memory_cap"):
            return state
        # What looked like convergence under the cap is to be earned again.
        fresh = self._begin(state.attempt, (state.recent or [state.best])[-1])
        return replace(fresh, history=state.history, shift=state.shift)

    def _begin_newton(self, task: Task) -> GalerkinState:
        space = Space(self.problem.dim, task.n, 2 * task.n, False)
        v = coefficients(self.problem, space, self._newton_guess)
        iterate = amen.Iterate(space.one, space.one)  # Newton's method has no use for one
        return GalerkinState(attempt=-1, scheme="newton", iterate=iterate, shift=0.0, best=v)

    def _begin(self, attempt: int, v: TT | None) -> GalerkinState:
        """Start an attempt from its own guess, or from `v`."""
        (scheme, guess), task = self.attempts[attempt], self.task
        assembly, accuracy, shift = task.assembly(scheme), 1e-2, task.rate * (2 if attempt else 1)
        if v is None:
            v = coefficients(self.problem, assembly.space, guess).round(1e-13, task.max_rank)
            accuracy = 0.3 if guess is None else min(accuracy, misfit(self.problem, guess)[1])
        if accuracy < task.tol:  # a guess this good needs no small steps
            shift = min(shift, assembly.running_cost(v) / (assembly.space.spread(v) or 1)) or shift
        given = self.shift or (algorithm.FIRST_SHIFT if self.scheme == "paper" else None)
        if attempt == 0 and given:
            shift = given * self.problem.units.time
        x = assembly.space.each(assembly.space.from_legendre, v)
        return GalerkinState(
            attempt=attempt,
            scheme=scheme,
            iterate=amen.Iterate.start(x, task.rng(1)),
            shift=shift,
            best=v,
            accuracy=max(accuracy, 1e-11),
            # The paper's first step would otherwise truncate a good guess to a tenth.
            increment=accuracy if scheme == "paper" and accuracy <= 1e-2 else np.inf,
        )

    def step(self, state: GalerkinState) -> GalerkinState:
        try:
            with np.errstate(all="ignore"):
                if state.scheme == "newton":
                    state = newton.step(self.task, self._equations, state, self.scheme == "auto")
                else:
                    state = self._sweep(state)
        except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
            state = state.reject(state.record(self.task), **fast.raised(state))
        if state.rejections >= (1 if state.scheme == "newton" else _REJECTIONS):
            state = replace(state, outcome=FAILED)
        judged = state.outcome == "converged" and self.scheme != "paper"
        if judged and (left := self._residual(state)) > _UNSOLVED:
            state = replace(state, outcome=FAILED, best_error=left)
        over = state.outcome in (FAILED, UNBOUNDED, UNCONTROLLED)
        return self._fall_back(state) if over else state

    def _sweep(self, state: GalerkinState) -> GalerkinState:
        task = self.task
        assembly, rank = task.assembly(state.scheme), max(state.iterate.x.ranks)
        if (needed := gigabytes(assembly, state.iterate)) > self.max_memory:
            message = f"the next sweep needs {needed:.2g} GB; raise max_memory or tol, or lower n"
            return replace(state, outcome="memory_cap", message=message)
        large = rank**3 * max(assembly.drift.ranks) > _THREADED_FROM
        with self._pools.limit(limits=self.threads if large else 1):
            scheme = algorithm if state.scheme == "paper" else fast
            state = scheme.step(task, state, task.rng(2, len(state.history)))
        if (state.outcome or state.waited >= _WAITED_AT_CAP) and self._capped(state):
            message = f"tol needs ranks above {task.max_rank}; raise max_rank or tol"
            return replace(state, outcome="rank_cap", message=message)
        return state

    def _capped(self, state: GalerkinState) -> bool:
        x, cap = state.iterate.x, self.task.max_rank
        if max(x.ranks) < cap or cap >= self.task.n ** (len(x) // 2):
            return False
        return max(x.truncate(self.task.tol / 10).ranks) >= cap or state.waited > 0

    def _fall_back(self, state: GalerkinState) -> GalerkinState:
        """Begin the next attempt that could do better, or else name the final outcome."""
        later = list(range(state.attempt + 1, len(self.attempts)))
        safe = [i for i in later if self.attempts[i][0] == "paper"]
        near = state.best_error < _NEAR
        if state.outcome == UNCONTROLLED:
            later = safe
        elif state.outcome == UNBOUNDED:  # short steps would only take longer to find the same
            later = [i for i in later if i not in safe]
        if later and self.scheme != "newton" and not (near and state.scheme == "paper"):
            # The small errors of these two say nothing about their iterates.
            trusted = state.scheme != "newton" and state.outcome != UNCONTROLLED
            same_guess = self.attempts[later[0]][1] is self.attempts[state.attempt][1]
            warm = trusted and near and same_guess and later[0] not in safe
            fresh = replace(
                self._begin(later[0], state.best if warm else None), history=state.history
            )
            return replace(fresh, best=state.best, best_error=state.best_error) if warm else fresh
        message = (
            f"the error did not fall below {state.best_error:.1e}, and this is the best iterate. "
            f"{self._other_degree()}The cost may be infinite in part of the box: try a smaller "
            'domain, or method="trajectory"'
        )
        return replace(state, outcome="stalled" if near else "diverged", message=message)

    def _other_degree(self) -> str:
        """Advice on the degree, where Newton's method can test it."""
        n = self.task.n
        if not self._dense_fits(n):
            return ""
        for other in (n + 1, n - 1, n + 2, n - 2):
            if 3 <= other <= limits.DEGREE and self._dense_fits(other) and self._solvable(other):
                return (
                    f"The Galerkin equations may have no solution nearby at n = {n}. Try "
                    f"n = {other}, where Newton's method converges. "
                )
        return f"The Galerkin equations may have no solution nearby; try n = {n + 1}. "

    def _solvable(self, n: int) -> bool:
        task, equations = replace(self.task, n=n), newton.DenseEquations(self.problem, n)
        state = self._begin_newton(task)
        try:
            with np.errstate(all="ignore"):
                while not state.outcome:
                    state = newton.step(task, equations, state)
        except (FloatingPointError, np.linalg.LinAlgError):
            return False
        return state.outcome == "converged"

    def _residual(self, state: GalerkinState) -> float:
        if state.scheme == "newton":
            return self._equations.residual(state.best.full().ravel())
        if self._measured[0] is not state.best:
            assembly, tol = self.task.assembly(state.scheme), min(self.task.tol, state.accuracy)
            with np.errstate(all="ignore"):
                found = residual(assembly, state.best, tol, state.pivots, self.task.rng(3))
            self._measured = state.best, np.inf if np.isnan(found) else found
        return self._measured[1]

    _measured: tuple[TT | None, float] = (None, np.inf)  # the last V whose residual was estimated

    def finish(self, state: GalerkinState, hurried: bool) -> Law:
        task, problem = self.task, self.problem
        guess = self._newton_guess if state.attempt < 0 else self.attempts[state.attempt][1]
        details = {"n": task.n, "tol": task.tol, "scheme": state.scheme, "seed": task.seed}
        details["first_guess"] = guess.report.method if guess else "zero"
        report = Report(self.name, ranks=state.best.ranks[1:-1] or (1,), details=details)
        report.residual = self._residual(state)
        if state.outcome == "converged" and report.residual > _FAR_ABOVE * task.tol:
            report.message = (
                f"the steps met tol = {task.tol:g}, but the residual of the Galerkin equations is "
                f"{report.residual:.2g}. Check the law by simulation, or lower tol"
            )
        form = Polynomial(state.best, np.ones(problem.dim))
        return Law(form, problem.actuator, problem.penalty.constraint, problem.units, report)


def _describe(initial: str | Law, problem: Problem) -> str:
    """A first guess, well enough to tell it from another."""
    if not isinstance(initial, Law):
        return initial
    x = problem.equilibrium + problem.domain * np.cos(np.arange(problem.dim))
    return f"a law with the value {initial.value(x):.6e}"
