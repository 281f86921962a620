"""The Galerkin method as a whole: its options, its attempts, and the verdict on the last one."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arguments import checks, limits
from ..driver import Method, Request
from ..law.forms import Continued, Quadratic
from ..law.law import Law
from ..law.report import Report
from ..paper import algorithm
from ..paper.system import DenseEquations
from ..standard.problem import Standard
from ..standard.regulator import Regulator
from ..standard.riccati import NotStabilisable
from ..tensor import amen
from ..tensor.train import TT
from ..threads import limit_threads
from . import attempts, guess, measures, newton, ordering, paper_step, steps
from .guess import regulator
from .options import GalerkinOptions
from .state import FAILED, NEAR, TAGS, UNBOUNDED, UNCONTROLLED, GalerkinState
from .task import Task

_SCHEMES = ("auto", "implicit", "semi-implicit", "paper", "newton")
_FROM_ZERO = 0.3  # the relative accuracy of a first step from V = 0
_FINEST = 1e-11  # the finest relative accuracy that any step is asked for
_FAR_ABOVE = 10  # a final residual above this multiple of tol is warned of
_UNSOLVED = 0.3  # with a relative residual above this, the equations do not count as solved
_ROUNDING = 1e-3  # the accuracy of a train that is blended with LQR, unless `tol` is finer


class Galerkin(Method):
    name = "galerkin"
    shown = {"error": ".2g", "rank": "d", "shift": ".3g"}
    tags = TAGS

    def __init__(self, problem: Standard, request: Request, given: GalerkinOptions) -> None:
        self.problem, self.threads = problem, request.threads
        self.watches_ranks = given.max_rank is None  # a cap replaces `attempts.ranks_explode`
        self.task = task = Task.read(problem, given, request.seed)
        self.scheme = scheme = checks.choice("scheme", given.scheme, _SCHEMES)
        self.shift = None if given.shift is None else checks.positive("shift", given.shift)
        self.initial = initial = guess.read(problem, given.initial)
        self.reorder = checks.flag("reorder", given.reorder)
        self.callback = callback = given.callback
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function of one argument, not {type(callback)}")
        if self.scheme == "newton" and not newton.newton_fits(self.task):
            raise ValueError(
                f'scheme="newton" takes at most {limits.DENSE_UNKNOWNS} unknowns n^d, at full '
                "rank and within max_memory"
            )

        self.linear = regulator(problem) if initial == "lqr" else guess.riccati_guess(problem)
        if self.reorder and self.linear is not None and isinstance(self.linear.form, Quadratic):
            self.task = replace(self.task, order=ordering.choose(self.linear.form.matrix))
        first = "implicit" if scheme in ("auto", "newton") else scheme
        self.attempts = attempts.plan(problem, first, initial, self.linear)
        self.options = {"n": task.n, "tol": task.tol, "scheme": scheme, "seed": task.seed}
        self.options |= {"shift": self.shift, "initial": _describe(initial, problem)}
        self._measured: tuple[TT | None, float] = (None, np.inf)  # the last V, and its residual

    @cached_property
    def _equations(self) -> DenseEquations:
        return newton.dense_equations(self.task)

    @cached_property
    def _newton_guess(self) -> Law | None:
        if isinstance(self.initial, Law):
            return self.initial
        return None if self.initial == "zero" else self.linear

    def start(self) -> GalerkinState:
        free = self.scheme == "auto" and self.shift is None
        if self.scheme == "newton" or (free and newton.newton_fits(self.task)):
            return newton.newton_start(self.task, self._newton_guess)
        return self._begin(0, None)

    def resume(self, state: GalerkinState) -> GalerkinState:
        if max(state.best.ranks) > self.task.max_rank:
            raise ValueError(
                f"the checkpoint has rank {max(state.best.ranks)}, above max_rank = "
                f"{self.task.max_rank}. Raise max_rank, or choose another path"
            )
        if state.order is not None and not self.reorder:
            raise ValueError(
                "the checkpoint has its states in another order. Leave out reorder=False, or "
                "choose another path"
            )
        self.task = replace(self.task, order=state.order)
        if state.outcome not in ("rank_cap", "memory_cap"):
            return state
        # What looked like convergence under the cap is to be earned again.
        fresh = self._begin(state.attempt, (state.recent or [state.best])[-1])
        return replace(fresh.succeeding(state), shift=state.shift)

    def _begin(self, attempt: int, v: TT | None) -> GalerkinState:
        """Start an attempt from its own guess, or from `v`."""
        (scheme, first), task = self.attempts[attempt], self.task
        assembly, accuracy = task.assembly(scheme), guess.ROUGH
        shift = task.rate * (2 if attempt else 1)
        if v is None:
            accuracy = (
                _FROM_ZERO if first is None else min(accuracy, guess.misfit(self.problem, first)[1])
            )
            sampled = min(max(accuracy, task.tol), guess.ROUGH)
            v = guess.coefficients(self.problem, assembly.space, first, task.order, sampled)
            v = v.round(1e-13, task.max_rank)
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
            iterate=amen.Iterate.start(x, task.rng("enrichment")),
            shift=shift,
            best=v,
            order=task.order,
            accuracy=max(accuracy, _FINEST),
            # The paper's first step would otherwise truncate a good guess to a tenth.
            increment=accuracy if scheme == "paper" and accuracy <= guess.ROUGH else np.inf,
        )

    def phase(self, state: GalerkinState) -> str:
        return f"scheme {state.scheme!r}"

    def step(self, state: GalerkinState) -> GalerkinState:
        after = self._advance(state)
        if self.callback is not None and len(after.history) > len(state.history):
            form = self.task.form((after.recent or [after.best])[-1])
            law = Law.of(self.problem, form, self._settings(after))
            self.callback(after.history[-1] | {"step": len(after.history), "law": law})
        if after.outcome not in (FAILED, UNBOUNDED, UNCONTROLLED):
            return after
        if (place := self._next_attempt(after)) is None:
            return self._give_up(after)
        limit = attempts.rank_limit(self.task, self.attempts[place], after)
        return replace(self._begin(place, None).succeeding(after), rank_limit=limit)

    def _advance(self, before: GalerkinState) -> GalerkinState:
        """One step of the present attempt. The outcome says whether that attempt has failed."""
        try:
            with np.errstate(all="ignore"):
                if before.scheme == "newton":
                    state = newton.newton_step(
                        self.task, self._equations, before, self.scheme == "auto"
                    )
                else:
                    state = self._sweep(before)
        except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
            raised = steps.raised_shift(self.task, before, self.task.thresholds.after_rejection)
            state = before.reject(before.record(self.task), **raised)
        diverged = self._falsely_converged(state) or (
            not state.outcome and attempts.diverged(self.task, state)
        )
        if diverged or attempts.exhausted(self.task, state):
            state = replace(state, outcome=FAILED)

        # Near a solution, the attempt's own error tells which iterate is best. Elsewhere it cannot.
        candidates = [] if before.recent else [before.best]
        if state.best_error >= NEAR and state.recent is not before.recent:
            candidates.append(state.recent[-1])
        if state.outcome in (FAILED, UNBOUNDED, UNCONTROLLED):
            candidates += [before.best, state.best]
        state = self._remember(state, candidates)
        return replace(state, best_error=np.inf) if diverged else state

    def _remember(self, state: GalerkinState, candidates: list[TT]) -> GalerkinState:
        for v in candidates:
            residual = measures.penalised_residual(self.task, v)
            if state.fittest is None or residual < state.fittest.best_error:
                state = replace(state, fittest=replace(state.holding(v), best_error=residual))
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
        if lacking := task.lack_of_memory(measures.gigabytes(assembly, state.iterate)):
            return replace(state, outcome="memory_cap", message=lacking)
        threaded = measures.worth_threads(assembly, state.iterate)
        with limit_threads(self.threads if threaded else 1):
            step = paper_step.paper_step if state.scheme == "paper" else steps.fast_step
            state = step(task, state, task.rng("cross", len(state.history)))
        if _held_back_by_rank(task, state):
            return replace(state, outcome="rank_cap", message=task.lack_of_rank)
        if not state.outcome and self.watches_ranks and attempts.ranks_explode(task, state):
            return self._too_costly(state)
        return state

    def _too_costly(self, state: GalerkinState) -> GalerkinState:
        """The ranks explode. If V is converging, they would do so in any other attempt too."""
        if state.history[-1]["error"] > min(NEAR, 2 * state.best_error):
            return replace(state, outcome=FAILED)
        message = (
            f"the rank has grown to {max(state.recent[-1].ranks)} while the error fell only to "
            f'{state.best_error:.2g}, so tol is out of reach. Use method="auto", which needs no '
            "converged V; or raise tol; or pass max_rank to go on up to that rank"
        )
        return replace(state, outcome="rank_cap", message=message)

    def _next_attempt(self, failed: GalerkinState) -> int | None:
        """The place of the next attempt that could do better, if there is one."""
        return None if self.scheme == "newton" else attempts.following(self.attempts, failed)

    def best_iterate(self, state: GalerkinState) -> GalerkinState:
        """A state whose `best` is the best iterate of all attempts so far."""
        fittest = state.fittest
        if fittest is None or state.outcome == "converged":
            return state
        if fittest.attempt == state.attempt and state.best_error < NEAR:
            return state
        return (
            state
            if measures.penalised_residual(self.task, state.best) < fittest.best_error
            else fittest
        )

    def _give_up(self, failed: GalerkinState) -> GalerkinState:
        failed = replace(failed, outcome="stalled" if failed.best_error < NEAR else "diverged")
        sentences = [
            "no attempt solved the Galerkin equations, and this is the best iterate",
            self._remedy(),
        ]
        if failed.past_rank_limit and failed.best_error < np.inf:
            sentences.append(
                f"Algorithm 3.2 came last, and was stopped as its rank passed {failed.rank_limit}; "
                'with scheme="paper" it goes on'
            )
        return replace(failed, message=". ".join(sentences))

    def _remedy(self) -> str:
        try:
            Regulator.of(self.problem)
        except NotStabilisable as error:
            return f"Note that {error}"
        except ValueError:  # other methods may still find a law
            pass
        return 'Use method="auto", which goes on to other methods, or try another n'

    def _residual(self, state: GalerkinState) -> float:
        if state.scheme == "newton":
            return newton.newton_residual(self._equations, state.best)
        if self._measured[0] is not state.best:
            assembly = self.task.assembly(state.scheme)
            tol = min(self.task.tol, state.accuracy)
            with np.errstate(all="ignore"):
                relative = measures.residual(
                    assembly, state.best, tol, state.pivots, self.task.rng("Galerkin residual")
                )
            self._measured = state.best, np.inf if np.isnan(relative) else relative
        return self._measured[1]

    def _solves(self, state: GalerkinState) -> bool:
        return self._residual(state) <= max(_UNSOLVED, _FAR_ABOVE * self.task.tol)

    def _settings(self, state: GalerkinState) -> Report:
        """A report that holds nothing else yet."""
        task = self.task
        first = self._newton_guess if state.attempt < 0 else self.attempts[state.attempt].guess
        report = Report(self.name, n=task.n, tol=task.tol, scheme=state.scheme, seed=task.seed)
        report.first_guess = first.report.method if first else "zero"
        report.order = None if task.order is None else task.order.tolist()
        return report

    def _report(self, state: GalerkinState, train: TT) -> Report:
        """On this state's best V, of which the law holds the `train`."""
        pointwise = measures.hjb_residual(self.task, state.best)
        return replace(
            self._settings(state), ranks=train.ranks[1:-1] or (1,), hjb_residual=pointwise
        )

    def rounded(self, state: GalerkinState) -> tuple[Continued, Report]:
        """A step truncates V far below `tol`, which a blend does not need and which slows it."""
        train = state.best.round(min(self.task.tol, _ROUNDING))
        return Continued.of(self.task.form(train)), self._report(state, train)

    def finish(self, state: GalerkinState, interrupted: bool) -> Law:
        best, tol = self.best_iterate(state), self.task.tol
        report = self._report(best, best.best)
        report.residual = self._residual(best)
        if self._solves(best):
            report.outcome = "converged"
        if state.outcome == "converged" and report.residual > _FAR_ABOVE * tol:
            report.message = (
                f"the steps met tol = {tol:g}, but the residual of the Galerkin equations is "
                f"{report.residual:.2g}. Check the law by simulation, or lower tol"
            )
        if state.outcome == "converged" and measures.is_negative(self.task, best.best):
            report.outcome = "unverified"
            report.remark(
                "V is negative in part of the box, so this solution of the Galerkin equations is "
                'not the value function. Use method="auto", or another n'
            )
        elif state.outcome == "converged" and report.hjb_residual > 1:
            report.remark(
                f"the relative residual of the HJB equation itself is {report.hjb_residual:.2g}, "
                'which is more than that of V = 0. Raise n, or use method="auto"'
            )
        return Law.of(self.problem, self.task.form(best.best), report)


def _held_back_by_rank(task: Task, state: GalerkinState) -> bool:
    """Whether `max_rank` is what ended this attempt, or what keeps it from progress."""
    x, cap = state.iterate.x, task.max_rank
    if not state.outcome and state.idle < task.thresholds.patience_at_cap:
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
