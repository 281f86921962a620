"""Policy iteration: which steps to accept, when to stop, and what to try when it goes badly."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ...core import checks, limits
from ...core.law import Law
from ...core.problem import Problem
from ...core.report import Report
from ...core.values import Polynomial
from ...tensor import amen
from ...tensor.cross import Pivots
from ...tensor.train import TT
from .. import driver
from .assembly import Assembly
from .guess import attempts, coefficients, misfit
from .shift import Shift, first_shift
from .space import MONOMIAL_LIMIT, Space, nodes_needed
from .step import Accuracy, Step, advance, gigabytes, growth, residual

# How μ falls after a good step. "cautious" is the last resort: implicit, in Legendre coordinates.
_FACTORS = {"implicit": 0.6, "semi-implicit": 0.85, "paper": 0.98, "cautious": 0.85}
_PATIENCE = 24  # steps without progress before the next scheme takes over
_REJECTIONS = 10  # likewise


@dataclass(frozen=True, kw_only=True)
class GalerkinState(driver.State):
    attempt: int
    scheme: str
    iterate: amen.Iterate
    shift: Shift
    accuracy: Accuracy
    best: TT  # Legendre coefficients
    best_error: float = np.inf
    mark: float = np.inf  # the error when it last fell by a tenth
    waited: int = 0  # steps since then
    rejections: int = 0
    recent: list[TT] = field(default_factory=list)  # the last two V, as Legendre coefficients
    change: float = np.inf
    increment: float = np.inf
    speed: float = np.inf
    defect: float = 0.0
    pivots: list[Pivots] = field(default_factory=list)


class Galerkin:
    """`tthjb.solve` documents the options."""

    name = "galerkin"
    classes: tuple[type, ...] = (GalerkinState, amen.Iterate, Shift, Accuracy, Pivots)
    shown: tuple[str, ...] = ("error", "rank", "shift")

    def __init__(
        self,
        problem: Problem,
        seed: int,
        threads: int | None,
        n: int = 5,
        tol: float = 1e-3,
        scheme: str = "implicit",
        initial: str | Law = "auto",
        shift: float | None = None,
        max_rank: int = 400,
        max_memory: float = limits.MEMORY_GB,
    ) -> None:
        self.problem, self.seed, self.threads = problem, seed, threads
        self.n = checks.integer("n", n, 3, limits.DEGREE)
        self.tol = checks.positive("tol", tol, below=1)
        self.scheme = checks.choice("scheme", scheme, ("implicit", "semi-implicit", "paper"))
        self.max_rank = checks.integer("max_rank", max_rank, 1, limits.RANK)
        self.max_memory = checks.positive("max_memory", max_memory)
        if not isinstance(initial, Law):
            checks.choice("initial, if not a law,", initial, ("auto", "zero", "lqr"))
        elif initial.dim != problem.dim:
            raise ValueError(f"initial is a law for {initial.dim} states, not {problem.dim}")
        self.attempts = attempts(problem, scheme, initial)
        self.rate = first_shift(problem, self.n)
        self.shift = None if shift is None else checks.positive("shift", shift)
        self.options: dict[str, Any] = {
            "n": self.n,
            "tol": self.tol,
            "scheme": scheme,
            "seed": seed,
        }
        self._assemble = cache(self._assembled)
        self._pools = ThreadpoolController()

    def _assembly(self, scheme: str) -> Assembly:
        return self._assemble(self.n <= MONOMIAL_LIMIT and scheme != "cautious")

    def _assembled(self, monomial: bool) -> Assembly:
        space = Space(self.problem.dim, self.n, nodes_needed(self.problem, self.n), monomial)
        return Assembly(self.problem, space, self.tol, self.rate, self.seed)

    def start(self) -> GalerkinState:
        return self._begin(0, None)

    def _begin(self, attempt: int, v: TT | None) -> GalerkinState:
        """Start an attempt from its own guess, or from `v`."""
        scheme, guess = self.attempts[attempt]
        assembly, level, shift = self._assembly(scheme), 1e-2, self.rate * (2 if attempt else 1)
        if v is None:
            v = coefficients(assembly, guess).round(1e-13, self.max_rank)
            level = 0.3 if guess is None else min(level, misfit(self.problem, guess)[1])
        if level < self.tol:  # a guess this good needs no small steps
            shift = min(shift, assembly.running_cost(v) / (assembly.space.spread(v) or 1)) or shift
        if attempt == 0:
            shift = self.shift or (50.0 if scheme == "paper" else shift)
        x = assembly.space.each(assembly.space.from_legendre, v)
        return GalerkinState(
            attempt=attempt,
            scheme=scheme,
            iterate=amen.Iterate.start(x, np.random.default_rng([self.seed, 1])),
            shift=Shift(shift, _FACTORS[scheme]),
            accuracy=Accuracy(max(level, 1e-11)),
            best=v,
        )

    def step(self, state: GalerkinState) -> GalerkinState:
        assembly = self._assembly(state.scheme)
        rng = np.random.default_rng([self.seed, 2, len(state.history)])
        iterate, rank = state.iterate, max(state.iterate.x.ranks)
        # A few long steps need more enrichment than the paper's many short ones.
        wanted = min(24, max(2 * (rank // 14), 8 if assembly.stiffness > 15 else 4))
        if state.scheme != "paper" and wanted > max(iterate.z.ranks):
            iterate = iterate.enriching(wanted, rng)
        needed = gigabytes(assembly, iterate)
        if needed > self.max_memory:
            message = f"the next sweep needs {needed:.2g} GB; raise max_memory or tol, or lower n"
            return replace(state, outcome="memory_cap", message=message)
        large = rank**3 * max(assembly.drift.ranks) > 1e7  # threads slow small products down
        try:
            with self._pools.limit(limits=self.threads if large else 1), np.errstate(all="ignore"):
                step = advance(
                    assembly,
                    iterate,
                    state.shift.value,
                    state.scheme != "semi-implicit",
                    state.accuracy,
                    self.max_rank,
                    state.defect,
                    state.pivots,
                    rng,
                )
                return self._judge(state, step)
        except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
            return self._reject(state, {"scheme": state.scheme, "shift": state.shift.value})

    def _judge(self, state: GalerkinState, step: Step) -> GalerkinState:
        increment, paper = step.increment, state.scheme == "paper"
        # μ(v⁺ - v) is the residual that the step sees. Relative to the running cost it is the
        # speed, which stays large when only a large μ makes the increment small.
        speed = state.shift.value * increment / (step.rate or 1)
        error = increment if paper else max(increment, speed)
        record = {"scheme": state.scheme, "shift": state.shift.value, "increment": increment}
        record |= {"error": error, "rank": max(step.legendre.ranks), "krylov": step.iterate.krylov}
        # V may have far to grow before its control takes hold. It then keeps its direction,
        # which noise and instability do not.
        growing = speed > 0.9 * state.speed and self._keeps_direction(state, step)
        # An exact guess leaves only rounding noise, which GMRES need not reduce.
        exact = not state.recent and state.accuracy.level < self.tol and error <= self.tol
        unsolved = step.iterate.unsolved > 0.7 and not exact
        jumped = (
            not growing and speed > 3 * state.speed and increment > min(0.5, 3 * state.increment)
        )
        if not np.isfinite(error) or unsolved or (jumped and error > 3 * self.tol):
            return self._reject(state, record)

        done = max(error, state.accuracy.level / 1.5, step.cross_error / 2) <= self.tol
        progress = error < 0.9 * state.mark
        waited = 0 if progress else state.waited + (not growing or increment < 0.05)
        finest = self.tol * increment / error if error else self.tol
        level = min(state.accuracy.level, max(increment if paper else increment / 2, finest))
        restless = waited % 6 == 4 and increment < 0.1 and not paper
        state = replace(
            state,
            history=[*state.history, {**record, "accepted": True}],
            iterate=step.iterate,
            shift=state.shift if done else self._next_shift(state, step, speed, growing),
            accuracy=Accuracy(level, state.accuracy.margin * (0.5 if restless else 1)),
            best=step.legendre if done or error < state.best_error else state.best,
            best_error=min(error, state.best_error),
            mark=error if progress or (growing and increment >= 0.05) else state.mark,
            recent=[*state.recent[-1:], step.legendre],
            change=step.change,
            waited=waited,
            increment=increment,
            speed=speed,
            defect=step.defect,
            pivots=step.pivots,
        )
        if (done or waited >= 4) and self._capped(state):
            message = f"tol needs ranks above {self.max_rank}; raise max_rank or tol"
            return replace(state, outcome="rank_cap", message=message)
        if done:
            return replace(state, outcome="converged")
        unbounded = step.rate < 1e-12 * self.rate
        lost = unbounded or waited >= _PATIENCE * (3 if paper else 1)
        return self._fall_back(state) if lost else state

    def _keeps_direction(self, state: GalerkinState, step: Step) -> bool:
        if len(state.recent) < 2:
            return False
        both = self._assembly(state.scheme).space.spread(step.legendre - state.recent[0])
        return both**2 - step.change**2 - state.change**2 > 1.4 * step.change * state.change

    def _next_shift(self, state: GalerkinState, step: Step, speed: float, growing: bool) -> Shift:
        if not growing and speed > 1.2 * state.speed and step.increment > 1.2 * state.increment:
            return state.shift.raised(2)
        if state.scheme == "paper":
            return state.shift.after_progress(0)
        # Far below V's own rate a smaller μ gains nothing, and amplifies the noise of a cross.
        useful = step.rate * (0.1 if self.problem.u_max is None else 0.7)
        # Below the growth rate, a step would flip V towards a root that does not stabilise.
        safe = 1.3 * growth(self._assembly(state.scheme), step.legendre.round(1e-3))
        shift = state.shift.after_progress(useful)
        return replace(shift, value=max(shift.value, min(safe, 2 * state.shift.value)))

    def _capped(self, state: GalerkinState) -> bool:
        x = state.iterate.x
        if max(x.ranks) < self.max_rank or self.max_rank >= self.n ** min(len(x) // 2, 12):
            return False
        return max(x.truncate(self.tol / 10).ranks) >= self.max_rank or state.waited > 0

    def _reject(self, state: GalerkinState, record: dict[str, Any]) -> GalerkinState:
        state = replace(
            state,
            history=[*state.history, {**record, "accepted": False}],
            shift=state.shift.raised(3),
            rejections=state.rejections + 1,
        )
        return self._fall_back(state) if state.rejections >= _REJECTIONS else state

    def _fall_back(self, state: GalerkinState) -> GalerkinState:
        near = state.best_error < 0.1
        if state.attempt + 1 < len(self.attempts):
            fresh = self._begin(state.attempt + 1, state.best if near else None)
            return replace(
                fresh, history=state.history, best=state.best, best_error=state.best_error
            )
        message = (
            f"the error did not fall below {state.best_error:.1e}, and this is the best iterate. "
            "The cost may be infinite in part of the box: try a smaller domain, or "
            'method="trajectory"'
        )
        return replace(state, outcome="stalled" if near else "diverged", message=message)

    def finish(self, state: GalerkinState) -> tuple[Polynomial, Report]:
        rng = np.random.default_rng([self.seed, 3])
        report = Report(self.name, ranks=state.best.ranks[1:-1] or (1,), details=dict(self.options))
        tol = min(self.tol, state.accuracy.level)
        report.residual = residual(self._assembly(state.scheme), state.best, tol, state.pivots, rng)
        guess = self.attempts[state.attempt][1]
        report.details |= {
            "scheme": state.scheme,
            "first_guess": guess.report.method if guess else "zero",
        }
        return Polynomial(state.best, self.problem.domain), report
