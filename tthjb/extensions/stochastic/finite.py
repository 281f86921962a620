"""The `Plant` of a problem that does not come to rest. Its optima are those to a horizon."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...simulation.controller import Feedback, controller, require_long_enough
from ...simulation.plant import Plant
from ...simulation.run import Run, Times
from ...streams import stream
from ...tensor.linalg import Array
from ...threads import limit_threads
from ..open_loop import optimum
from ..open_loop.gaps import outdone
from ..open_loop.optimum import Optima
from .search import FiniteFlow, FiniteLinearisation, FiniteSearch

_ACCURACY = 1e-4  # of the time grid
_BUDGET, _FEWEST, _MOST = 200, 4, 36  # guesses: that budget over the states of all starts


class FinitePlant(Plant):
    def _search(self, z: Array, guess: Feedback, seed: int) -> tuple[FiniteSearch, float]:
        """The search needs positive costs, so it also gives what it leaves out of each."""
        problem, units, rng = self.problem, self.problem.units, stream(seed, "guesses")
        control = controller(problem, guess)
        require_long_enough(guess, self._horizon)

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

    @property
    def _horizon(self) -> float:
        assert self.problem.horizon is not None
        return self.problem.horizon * self.problem.units.time

    def optimum(self, x0: Array, guess: Feedback, seed: int) -> Run:
        with limit_threads(1), np.errstate(all="ignore"):
            z0 = self.problem.units.standard_state(x0[None])
            search, left_out = self._search(z0, guess, seed)
            found = [optimum.as_run(search.model, plans, x0) for plans in search(z0, _ACCURACY)]
        found = [replace(run, accrued=run.accrued + left_out) for run in found]
        runs = [
            optimum.unreachable(self.problem, x0),
            *found,
            self.run(guess, x0, Times(self._horizon)),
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
