"""The plant of a problem that does not come to rest, and its optima up to a horizon."""

from __future__ import annotations

import numpy as np

from ...arguments.matrices import ROUNDING
from ...open_loop.flow import OptimiserFlow
from ...open_loop.multistart import Optimiser
from ...open_loop.plant import SearchedPlant, unconstrained_of
from ...problem.problem import Problem
from ...simulation.control import Feedback, controller, require_long_enough
from ...simulation.integration import Integration
from ...simulation.integrator import integrate
from ...simulation.run import Run
from ...simulation.times import USUAL_LENGTH, Times
from ...streams import stream
from ...tensor.linalg import Array
from . import noisy
from .optimiser import FiniteFlow, FiniteLinearisation, FiniteOptimiser

_BUDGET = 200  # the number of guesses is this, over the number of entries in all initial states
_FEWEST = 4  # the fewest guesses from an initial state
_MOST = 36  # the most guesses from an initial state


_FADING = 10  # a discounted run with noise goes on until the discount has this exponent


class _ToHorizon(Integration):
    def verdict(self) -> tuple[str, float]:
        if not self.problem.ends_at(self.t[-1]):
            return "unsettled", 0.0
        return "completed", self.problem.final_cost(self.y[-1][None, :-1])[0]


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
        control = controller(self.problem, law)  # paths are repeated, so it can have no memory
        return noisy.run(self.problem, control, x0, times, paths, seed, rtol)

    def run(self, law: Feedback, x0: Array, times: Times, rtol: float | None = None) -> Run:
        control = controller(self.problem, law, times.period is not None)
        return integrate(self.problem, control, x0, times, rtol or self.rtol, _ToHorizon)

    def optimiser(self, initial_states: Array, guess: Feedback, seed: int) -> Optimiser:
        problem, rng = self.problem, stream(seed, "guesses")
        law = None if guess is None else unconstrained_of(problem, controller(problem, guess))
        require_long_enough(guess, self.final_time(None))
        typical = np.vstack([initial_states[:8], problem.uniform(rng, 256), 0 * initial_states[:1]])
        flow = FiniteFlow.to_horizon(problem, problem.make_feasible(typical))
        guesses = int(np.clip(_BUDGET // initial_states.size, _FEWEST, _MOST))
        return FiniteOptimiser(FiniteLinearisation(flow, None), rng, guesses, timed_law=law)

    def _rivals(
        self, flow: OptimiserFlow, optimised: list[Run], x0: Array, guess: Feedback
    ) -> list[Run]:
        return [self.run(guess, x0, Times(self.final_time(None)))]
