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
from ...standard.problem import Standard
from ...tensor import amen
from ...tensor.train import TT
from . import attempts, fast, measures, newton, published
from .guess import coefficients, misfit, riccati_guess
from .state import FAILED, UNBOUNDED, UNCONTROLLED, GalerkinState
from .task import Task

_SCHEMES = ("auto", "implicit", "semi-implicit", "paper", "newton")
_REJECTIONS = 10  # steps, before the next attempt takes over
_FROM_ZERO, _FROM_A_GUESS, _FINEST = 0.3, 1e-2, 1e-11  # accuracies of a first step
_FAR_ABOVE = 10  # times tol: a residual that is warned of
_UNSOLVED = 0.3  # a residual that is not "converged"
_IDLE_AT_CAP = 4  # steps without progress at max_rank, before the cap is blamed


class Galerkin:
    """`tthjb.solve` documents the options."""

    name = "galerkin"
    shown = {"error": ".2g", "rank": "d", "shift": ".3g"}
    checks_clock = False

    def __init__(
        self,
        problem: Standard,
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
        self.problem, self.threads = problem, threads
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
        self.attempts = attempts.plan(self.problem, first, initial)
        self.options: dict[str, Any] = {"n": n, "tol": tol, "scheme": scheme, "seed": seed}
        self.options |= {"shift": self.shift, "initial": _describe(initial, problem)}
        self._pools = ThreadpoolController()
        self._measured: tuple[TT | None, float] = (None, np.inf)  # the last V, and its residual

    def _refuse_what_does_not_fit(self) -> None:
        measures.require_room(self.problem, n := self.task.n, self.max_memory)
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
            return newton.start(self.task, self._newton_guess)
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

    def _begin(self, attempt: int, v: TT | None) -> GalerkinState:
        """Start an attempt from its own guess, or from `v`."""
        (scheme, guess), task = self.attempts[attempt], self.task
        assembly, accuracy = task.assembly(scheme), _FROM_A_GUESS
        shift = task.rate * (2 if attempt else 1)
        if v is None:
            v = coefficients(self.problem, assembly.space, guess).round(1e-13, task.max_rank)
            accuracy = (
                _FROM_ZERO if guess is None else min(accuracy, misfit(self.problem, guess)[1])
            )
        if accuracy < task.tol:  # a guess this good needs no small steps
            shift = (
                min(shift, measures.cost_scale(assembly, v) / (assembly.space.spread(v) or 1))
                or shift
            )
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
            accuracy=max(accuracy, _FINEST),
            # The paper's first step would otherwise truncate a good guess to a tenth.
            increment=accuracy if scheme == "paper" and accuracy <= _FROM_A_GUESS else np.inf,
        )

    def phase(self, state: GalerkinState) -> str:
        return f"scheme {state.scheme!r}"

    def step(self, state: GalerkinState) -> GalerkinState:
        try:
            with np.errstate(all="ignore"):
                if state.scheme == "newton":
                    state = newton.step(self.task, self._equations, state, self.scheme == "auto")
                else:
                    state = self._sweep(state)
        except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
            state = state.reject(state.record(self.task), **fast.raised_shift(state))
        if _rejected_too_often(state):
            return self._fall_back(replace(state, outcome=FAILED))
        if self._falsely_converged(state):
            return self._fall_back(replace(state, outcome=FAILED, best_error=self._residual(state)))
        if state.outcome in (FAILED, UNBOUNDED, UNCONTROLLED):
            return self._fall_back(state)
        return state

    def _falsely_converged(self, state: GalerkinState) -> bool:
        """Whether the steps have met `tol` while the equations remain unsolved."""
        return (
            state.outcome == "converged"
            and self.scheme != "paper"  # who asks for that scheme gets its result, and a warning
            and self._residual(state) > _UNSOLVED
        )

    def _sweep(self, state: GalerkinState) -> GalerkinState:
        task = self.task
        assembly = task.assembly(state.scheme)
        if (needed := measures.gigabytes(assembly, state.iterate)) > self.max_memory:
            message = f"the next sweep needs {needed:.2g} GB; raise max_memory or tol, or lower n"
            return replace(state, outcome="memory_cap", message=message)
        threaded = measures.worth_threads(assembly, state.iterate)
        with self._pools.limit(limits=self.threads if threaded else 1):
            step = published.step if state.scheme == "paper" else fast.step
            state = step(task, state, task.rng(2, len(state.history)))
        if _held_back_by_rank(task, state):
            message = f"tol needs ranks above {task.max_rank}; raise max_rank or tol"
            return replace(state, outcome="rank_cap", message=message)
        return state

    def _fall_back(self, failed: GalerkinState) -> GalerkinState:
        """Begin the next attempt that could do better, or else name the final outcome."""
        place = None if self.scheme == "newton" else attempts.following(self.attempts, failed)
        if place is None:
            message = (
                f"the error did not fall below {failed.best_error:.1e}, and this is the best "
                f"iterate. {self._other_degree()}The cost may be infinite in part of the box: try "
                'a smaller domain, or method="trajectory"'
            )
            outcome = "stalled" if failed.best_error < attempts.NEAR else "diverged"
            return replace(failed, outcome=outcome, message=message)
        if not attempts.warm_start(self.attempts, failed, place):
            return replace(self._begin(place, None), history=failed.history)
        fresh = self._begin(place, failed.best)
        return replace(
            fresh, history=failed.history, best=failed.best, best_error=failed.best_error
        )

    def _other_degree(self) -> str:
        """Advice on the degree, where Newton's method can test it."""
        n = self.task.n
        if not self._dense_fits(n):
            return ""
        for other in (n + 1, n - 1, n + 2, n - 2):
            allowed = 3 <= other <= limits.DEGREE and self._dense_fits(other)
            if allowed and newton.converges(replace(self.task, n=other), self._newton_guess):
                return (
                    f"The Galerkin equations may have no solution nearby at n = {n}. Try "
                    f"n = {other}, where Newton's method converges. "
                )
        return f"The Galerkin equations may have no solution nearby; try n = {n + 1}. "

    def _residual(self, state: GalerkinState) -> float:
        if state.scheme == "newton":
            return self._equations.residual(state.best.full().ravel())
        if self._measured[0] is not state.best:
            assembly, tol = self.task.assembly(state.scheme), min(self.task.tol, state.accuracy)
            with np.errstate(all="ignore"):
                found = measures.residual(assembly, state.best, tol, state.pivots, self.task.rng(3))
            self._measured = state.best, np.inf if np.isnan(found) else found
        return self._measured[1]

    def finish(self, state: GalerkinState, interrupted: bool) -> Law:
        task, problem = self.task, self.problem
        guess = self._newton_guess if state.attempt < 0 else self.attempts[state.attempt].guess
        details = {"n": task.n, "tol": task.tol, "scheme": state.scheme, "seed": task.seed}
        details["first_guess"] = guess.report.method if guess else "zero"
        report = Report(self.name, ranks=state.best.ranks[1:-1] or (1,), details=details)
        report.residual = self._residual(state)
        if report.residual <= max(_UNSOLVED, _FAR_ABOVE * task.tol):
            report.outcome = "converged"
        if state.outcome == "converged" and report.residual > _FAR_ABOVE * task.tol:
            report.message = (
                f"the steps met tol = {task.tol:g}, but the residual of the Galerkin equations is "
                f"{report.residual:.2g}. Check the law by simulation, or lower tol"
            )
        form = Polynomial(state.best, np.ones(problem.dim))
        return Law.of(problem, form, report)


def _rejected_too_often(state: GalerkinState) -> bool:
    """Newton's method has no shift to raise, so it gets no second try."""
    return state.rejections >= (1 if state.scheme == "newton" else _REJECTIONS)


def _held_back_by_rank(task: Task, state: GalerkinState) -> bool:
    """Whether `max_rank` is what ended this attempt, or what keeps it from progress."""
    x, cap = state.iterate.x, task.max_rank
    if not state.outcome and state.idle < _IDLE_AT_CAP:
        return False  # it is still getting somewhere
    if max(x.ranks) < cap or cap >= task.n ** (len(x) // 2):
        return False  # the cap is not reached, or allows every tensor
    return state.idle > 0 or max(x.truncate(task.tol / 10).ranks) >= cap


def _describe(initial: str | Law, problem: Standard) -> str:
    """A first guess, well enough to tell it from another."""
    if not isinstance(initial, Law):
        return initial
    x = problem.units.equilibrium + problem.units.scale * np.cos(np.arange(problem.dim))
    return f"a law with the value {initial.value(x):.6e}"
