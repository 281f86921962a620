"""The one interface through which a problem is run, searched and solved.

`Plant` treats the problem whole, with dense algebra. `tthjb.large` has the two other kinds, which
go by way of a reduced model. States, times and laws are in the user's units throughout.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arguments.callbacks import in_batches
from ..extensions.open_loop import optimum
from ..extensions.open_loop.gaps import outdone
from ..extensions.open_loop.multistart import MANY_STATES
from ..extensions.open_loop.optimum import Optima
from ..law.law import Law
from ..standard.problem import Standard
from ..standard.spectrum import Spectrum
from ..tensor.linalg import Array
from ..threads import limit_threads
from .batch import follow
from .controller import Feedback, controller, require_stationary
from .endings import SETTLING
from .flow import Flow
from .integrator import integrate
from .run import Run, Times

# Gives a law for a model of the plant. If that is reduced, the rows of the array span its states.
Design = Callable[[Standard, Array | None], Law]
_SCREENED_AT_ONCE = 128  # runs of LQR


class Solved(NamedTuple):
    law: Law  # for the plant itself
    model: Standard  # the problem that it was computed for
    spectrum: Spectrum | None = None  # of the plant's own closed loop, if the model is reduced


class Plant:
    large = False  # whether nothing of size d × d may be formed
    reducible = False  # whether it has a reduced model to try
    threads: int | None = 1  # that its runs gain from; None for all
    rtol, rough_rtol = 1e-7, 1e-5  # of a run: by default, and where many are compared

    def __init__(self, problem: Standard) -> None:
        self.problem = problem

    def default_starts(self, noise: Array) -> Array:
        """From uniform noise in the unit box."""
        return noise

    def run(self, law: Feedback, x0: Array, times: Times, rtol: float | None = None) -> Run:
        control = controller(self.problem, law, times.samples is not None)
        return integrate(self.problem, control, x0, times, rtol or self.rtol)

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
        flow = Flow.of(self.problem, z).careful()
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

    def regulated(self, design: Design) -> Solved:
        """A law that needs a model of the plant only near the equilibrium."""
        return Solved(design(self.problem, None), self.problem)

    def fitted(self, design: Design, seed: int, progress: bool, prefer_whole: bool) -> Solved:
        """A law that needs a model of the plant wherever its runs go."""
        return Solved(design(self.problem, None), self.problem)
