"""The plant of a problem, which is run whole and with dense algebra unless a subclass says not.

States, times and laws are in the user's units throughout.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arguments import checks, nonfinite
from ..law.law import Law
from ..standard.problem import Standard
from ..standard.spectrum import Spectrum
from ..standard.units import Units
from ..tensor.linalg import Array
from .control import Feedback, controller
from .integrator import integrate
from .run import Run
from .times import USUAL_LENGTH, Times

# Gives a law for a model of the plant. If that is reduced, the rows of the array span its states.
Design = Callable[[Standard, Array | None], Law]


class Solved(NamedTuple):
    law: Law  # for the plant itself
    model: Standard  # the problem that it was computed for
    spectrum: Spectrum | None = None  # of the plant's own closed loop, if the model is reduced


class Plant:
    rtol = 1e-7  # of a run, by default

    def __init__(self, problem: Standard) -> None:
        self.problem = problem

    def final_time(self, given: float | None) -> float:
        return USUAL_LENGTH if given is None else checks.positive("t_final", given)

    def simulate(
        self, law: Feedback, x0: Array, times: Times, rtol: float | None, paths: int, seed: int
    ) -> Run:
        """`paths` and `seed` matter only to a plant with noise."""
        return defined(self.problem.units, partial(self.run, law, x0, times, rtol))

    def run(self, law: Feedback, x0: Array, times: Times, rtol: float | None = None) -> Run:
        control = controller(self.problem, law, times.period is not None)
        return integrate(self.problem, control, x0, times, rtol or self.rtol)

    def regulated(self, design: Design) -> Solved:
        """A law that needs a model of the plant only near the equilibrium."""
        return Solved(design(self.problem, None), self.problem)


def defined(units: Units, work: Callable[[], Run]) -> Run:
    """The run, unless it ended because one of the user's functions is not finite on its way."""
    with nonfinite.watching(units) as watch:
        run = work()
    if run.outcome == "blew_up" or not np.isfinite(run.accrued + run.violation):
        watch.refuse()
    return run
