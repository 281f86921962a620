"""The search for optima on a plant, with states, times and laws in the user's units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ... import optional
from ...arguments.callbacks import in_batches
from ...problem import support
from ...problem.problem import Problem
from ...simulation.batch import follow
from ...simulation.controller import Feedback, controller
from ...simulation.endings import SETTLING
from ...simulation.plant import Design, Plant, Solved
from ...simulation.run import Run, Times
from ...standard.spectrum import Spectrum
from ...tensor.linalg import Array
from ...threads import limit_threads
from . import optimum
from .derivatives import Misread
from .flow import SearchFlow
from .gaps import outdone
from .multistart import MANY_STATES
from .optimum import Optima, require_stationary

REDUCED_FROM = 200  # states from which the trajectory method tries to reduce any other problem
_SCREENED_AT_ONCE = 128  # runs of LQR

Result = TypeVar("Result")


def searched(problem: Problem) -> SearchedPlant:
    """The problem's plant, which from now on can also search. It keeps any reduced model."""
    if not isinstance(problem.plant, SearchedPlant):
        reduced = problem.dim >= REDUCED_FROM and optional.get("a reduced model")(problem)
        problem.plant = reduced or SearchedPlant(problem.standard)
    return problem.plant


def require_searchable(method: str, problem: Problem) -> None:
    if not searched(problem).reducible:
        support.require_few_states(problem)
    support.require(method, problem)


def attempt(method: str, problem: Problem, work: Callable[[Problem], Result]) -> Result:
    """Do the `work`. If its runs refute what was inferred of the problem, do it again without."""
    require_searchable(method, problem)
    try:
        return work(problem)
    except Misread:
        if not problem._source.inferring:
            raise
    as_stated = problem._restated(replace(problem._source, inferring=False), {}, ["domain"])
    return attempt(method, as_stated, work)


class SearchedPlant(Plant):
    reducible = False  # whether it has a reduced model to try
    threads: int | None = 1  # that its runs gain from; None for all
    rough_rtol = 1e-5  # of a run, where many are compared

    def spectrum(self, law: Feedback) -> Spectrum:
        units, control = self.problem.units, controller(self.problem, law)
        require_stationary(control, "assess, without a horizon,")
        return self.problem.linearised_loop(
            lambda z: units.standard_input(control(units.user_state(z)))
        )[1]

    def lost_by_lqr(self, x: Array) -> Array:
        """From a batch of rough runs, since an exact one that spins ever faster takes very long."""
        if self.problem.dim > MANY_STATES:
            return np.zeros(len(x), bool)
        z = self.problem.units.standard_state(x)
        if not z.any():
            return np.zeros(len(x), bool)
        flow = SearchFlow.of(self.problem, z).careful()
        costs = in_batches(lambda rows: follow(flow, flow.lqr, rows).cost, z, _SCREENED_AT_ONCE)
        return np.isinf(costs) & (flow.lqr.value(z) > 0)

    def optimum(self, x0: Array, guess: Feedback, seed: int) -> Run:
        """The cheapest run from `x0`, which is never worse than that of `guess`."""
        problem = self.problem
        with limit_threads(1), np.errstate(all="ignore"):
            z0, none = problem.units.standard_state(x0[None]), optimum.unreachable(problem, x0)
            if none.violation:
                return none
            search = optimum.search(problem, z0, guess, seed)
            found, lqr = optimum.runs(search, x0), search.flow.lqr
            settled = SETTLING * lqr.settling_time * problem.units.time
            runs = [none, *found]
            if guess is not None:
                until = max([settled, *(2 * run.t[-1] for run in found)])
                runs.append(self.run(guess, x0, Times(until)))
            if lqr.weight is not problem.linearise()[2] or not lqr.value(z0)[0] > 0:
                runs.append(self.run(None, x0, Times(settled)))  # there may be nothing to do
            if not found and np.isfinite(follow(search.flow.careful(), lqr, z0).cost[0]):
                runs.append(self.run(optimum.feedback(lqr), x0, Times(settled)))
        best = min(runs, key=lambda run: run.cost)
        least = min([np.inf, *(run.cost for run in found)])
        return replace(best, searched=not (best.cost > 0 and outdone(least, best.cost)))

    def optimal_costs(
        self, starts: Array, guess: Feedback, done: Callable[[int], object], seed: int
    ) -> Optima:
        """What the search finds from each start, all in batches. `done` is told of progress."""
        with limit_threads(1), np.errstate(all="ignore"):
            z = self.problem.units.standard_state(starts)
            return optimum.costs(optimum.search(self.problem, z, guess, seed), z, done)

    def fitted(self, design: Design, seed: int, progress: bool, prefer_whole: bool) -> Solved:
        """A law that needs a model of the plant wherever its runs go."""
        return Solved(design(self.problem, None), self.problem)
