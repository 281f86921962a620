"""Algorithm 3.2, with the rules by which its authors run it.

The unknowns are Legendre coefficients, and bonds are truncated by their effect on the residual.
That takes many short steps, but keeps the error in hand where the fast schemes lose it.
"""

from dataclasses import replace

import numpy as np

from ..methods.galerkin.state import FAILED, PROGRESS, UNBOUNDED, GalerkinState, Task
from ..tensor import amen
from .system import ShiftedSystem

FIRST_SHIFT = 50.0  # the paper's μ, in the user's units of time
_OF_THE_INCREMENT, _LOOSEST = 0.3, 0.1  # a step works to this share of the last increment, or this
_MAX_SWEEPS = 7
_EASY_SWEEPS = 3  # a step that needs more was too long, and μ doubles
_REDUCTION = 1.02  # divides μ whenever the increment falls
# The bound on single precision's noise is for the stiffest mode, which a coarse step hardly sees.
_COARSE, _LENIENCY = 1e-4, 10
_PATIENCE = 200  # steps without progress; μ needs 35 of them to recover from each doubling


def step(task: Task, state: GalerkinState, rng: np.random.Generator) -> GalerkinState:
    """One pass through lines 3 to 11."""
    assembly, iterate = task.in_legendre, state.iterate
    accuracy = min(_OF_THE_INCREMENT * state.increment, _LOOSEST)
    system = ShiftedSystem(assembly, state, accuracy, True, rng)  # lines 4 and 5
    tolerance = amen.Tolerance(
        accuracy / np.sqrt(assembly.space.d),
        task.max_rank,
        of_residual=True,
        dtype=system.precision(accuracy * (_LENIENCY if accuracy > _COARSE else 1)),
    )
    sweeps = 0
    while sweeps < _MAX_SWEEPS and (not sweeps or iterate.residual >= accuracy):
        iterate, sweeps = system.sweep(iterate, tolerance), sweeps + 1  # lines 6 to 11
    new = system.measure(iterate)

    used = state.shift
    shift = used / (_REDUCTION if new.increment < state.increment else 1)  # line 3
    shift *= 2 if sweeps > _EASY_SWEEPS else 1
    record = state.record(task) | {"increment": new.increment, "error": new.increment}
    record |= {"sweeps": sweeps, "krylov": iterate.krylov}
    done = new.increment <= task.tol  # line 2
    state = state.accept(new.legendre, record, done, shift=shift, **new.carried)
    # The increment rises as μ falls. Their product, the residual, shows progress too.
    if (speed := used * new.increment) < PROGRESS * state.speed:
        state = replace(state, speed=speed, waited=0)
    if not done and new.unbounded(task.rate):
        return replace(state, outcome=UNBOUNDED)
    return replace(state, outcome=FAILED) if not done and state.waited >= _PATIENCE else state
