"""The Galerkin iteration as the first stage of the plain call, where it may give up early."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from .. import resources
from ..driver import STOPPED, Request
from ..paper.assembly import SolverWarning
from ..standard.problem import Standard
from ..storage.checkpoint import is_of_whole_plant
from . import measures
from .iteration import Galerkin
from .options import GalerkinOptions
from .state import GalerkinState

_MOST_STATES = 100  # with more, the bound would allow too few steps to be of use
# Work is counted in seconds of one core of an AMD EPYC, but is never measured. A step costs this
# much for each core of the train and each GMRES iteration, and for each GB of its work arrays. On
# the benchmark problems that is within a factor of two of the time.
_WORK = 3.0
_PER_CALL, _PER_GIGABYTE = 2e-3, 12.0
_SAMPLED_ENTRIES = 3e7  # TT-Cross may evaluate f, g and l at states with so many entries in all


class GalerkinStage(Galerkin):
    """A failure needs no message here, since the next stage takes over."""

    @contextmanager
    def _sampling(self) -> Iterator[None]:
        """The check of the law shows whether a TT-Cross that missed its tolerance did harm."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "TT-Cross of", SolverWarning)
            yield

    def start(self) -> GalerkinState:
        with self._sampling():
            return super().start()

    def step(self, state: GalerkinState) -> GalerkinState:
        with self._sampling():
            return super().step(state)

    def _give_up(self, failed: GalerkinState) -> GalerkinState:
        return replace(failed, outcome=STOPPED)


class BoundedStage(GalerkinStage):
    """It has the same iterates, and stops before a step that would take it past its bound."""

    @contextmanager
    def _sampling(self) -> Iterator[None]:
        with super()._sampling(), resources.work_limit(_SAMPLED_ENTRIES):
            yield

    def step(self, state: GalerkinState) -> GalerkinState:
        work = state.work + _PER_CALL * self.problem.dim
        if state.scheme != "newton":
            with self._sampling():
                assembly = self.task.assembly(state.scheme)
            work += _PER_GIGABYTE * measures.gigabytes(assembly, state.iterate)
        if work > _WORK:
            raise resources.OutOfWork
        after = super().step(state)
        return replace(after, work=work + _PER_CALL * after.history[-1].get("krylov", 0))


def stage_for(
    problem: Standard, request: Request, given: GalerkinOptions | None
) -> Galerkin | None:
    """Options lift the bound. Without any, a large problem has the stage only to resume it."""
    if given is not None:
        return GalerkinStage(problem, request, given)
    if problem.dim <= _MOST_STATES or is_of_whole_plant(request.checkpoint):
        with suppress(ValueError):  # its operators would exceed the default of max_memory
            return BoundedStage(problem, request, GalerkinOptions())
    return None
