"""The `Plant` of a problem that does not come to rest. Its optima are those to a horizon."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...arguments.matrices import ROUNDING
from ...problem.problem import Problem
from ...simulation.controller import Feedback, controller, require_long_enough
from ...simulation.integrator import Integration, integrate
from ...simulation.plant import USUAL_LENGTH
from ...simulation.run import Run, Times
from ...streams import stream
from ...tensor.linalg import Array
from ...threads import limit_threads
from ..open_loop import optimum
from ..open_loop.gaps import outdone
from ..open_loop.optimum import Optima
from ..open_loop.plant import SearchedPlant
from . import noisy
from .search import FiniteFlow, FiniteLinearisation, FiniteSearch
from .statement import ends_at, final_cost

_ACCURACY = 1e-4  # of the time grid
_BUDGET, _FEWEST, _MOST = 200, 4, 36  # guesses: that budget over the states of all starts


_FADING = 10  # a discounted run with noise goes on until the discount has this exponent


class _ToHorizon(Integration):
    def verdict(self) -> tuple[str, float]:
        if not ends_at(self.problem, self.t[-1]):
            return "unsettled", 0.0
        return "completed", final_cost(self.problem, self.y[-1][None, :-1])[0]


class FinitePlant(SearchedPlant):
    def __init__(self, stated: Problem) -> None:
        super().__init__(stated.standard)
        self.horizon, self.discount = stated.horizon, stated.discount

    def final_time(self, given: float | None) -> float:
        if given is None:
            return self.horizon or (_FADING / self.discount if self.discount else USUAL_LENGTH)
        t_final = super().final_time(given)
        if self.horizon is None or t_final <= self.horizon * (1 - ROUNDING):
            return t_final
        if t_final > self.horizon * (1 + ROUNDING):
            raise ValueError(
                f"t_final = {t_final:g} is past the problem's horizon {self.horizon:g}"
            )
        return self.horizon

    def simulate(
        self, law: Feedback, x0: Array, times: Times, rtol: float | None, paths: int, seed: int
    ) -> Run:
        if self.problem.noise is None:
            return super().simulate(law, x0, times, rtol, paths, seed)
        control = controller(self.problem, law, times.samples is not None)
        return noisy.run(self.problem, control, x0, times, paths, seed, rtol)

    def run(self, law: Feedback, x0: Array, times: Times, rtol: float | None = None) -> Run:
        control = controller(self.problem, law, times.samples is not None)
        return integrate(self.problem, control, x0, times, rtol or self.rtol, _ToHorizon)

    def _search(self, z: Array, guess: Feedback, seed: int) -> tuple[FiniteSearch, float]:
        """The search needs positive costs, so it also gives what it leaves out of each."""
        problem, units, rng = self.problem, self.problem.units, stream(seed, "guesses")
        control = controller(problem, guess)
        require_long_enough(guess, self.final_time(None))

        def law(y: Array, t: float) -> Array:
            u = control(units.user_state(y), t * units.time)
            return problem.penalty.demand(units.standard_input(u))

        typical, low = np.vstack([z[:8], problem.uniform(rng, 256), 0 * z[:1]]), 0.0
        typical = problem.drawn_in(typical)
        if (final := problem.terminal_cost) is not None and (least := final(typical).min()) < 0:
            low = 2 * least
            problem = replace(problem, terminal_cost=lambda y: final(y) - low)
        model = FiniteLinearisation(FiniteFlow.to_horizon(problem, typical[:16]), None)
        guesses = int(np.clip(_BUDGET // z.size, _FEWEST, _MOST))
        search = FiniteSearch(model, rng, guesses, timed_law=None if guess is None else law)
        return search, float(units.value * problem.fade(model.flow.horizon) * low)

    def optimum(self, x0: Array, guess: Feedback, seed: int) -> Run:
        with limit_threads(1), np.errstate(all="ignore"):
            z0 = self.problem.units.standard_state(x0[None])
            search, left_out = self._search(z0, guess, seed)
            found = [optimum.as_run(search.model, plans, x0) for plans in search(z0, _ACCURACY)]
        found = [replace(run, accrued=run.accrued + left_out) for run in found]
        runs = [
            optimum.unreachable(self.problem, x0),
            *found,
            self.run(guess, x0, Times(self.final_time(None))),
        ]
        best, least = min(runs, key=lambda run: run.cost), min(run.cost for run in runs[:-1])
        return replace(
            best, searched=not outdone(least, best.cost + 1e-12 * self.problem.units.value)
        )

    def optimal_costs(
        self, starts: Array, guess: Feedback, done: Callable[[int], object], seed: int
    ) -> Optima:
        with limit_threads(1), np.errstate(all="ignore"):
            z = self.problem.units.standard_state(starts)
            search, left_out = self._search(z, guess, seed)
            found = optimum.costs(search, z, done)
        return found._replace(costs=found.costs + left_out)
