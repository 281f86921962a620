"""Algorithm 3.2, with the rules by which its authors run it.

The unknowns are Legendre coefficients, and bonds are truncated by their effect on the residual.
That takes many short steps, but keeps the error in hand in many dimensions.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..tensor import amen
from .assembly import Assembly
from .equation import Equation
from .space import Space
from .system import PolicyState, ShiftedSystem, Step

FIRST_SHIFT = 50.0  # the paper's μ
_REDUCTION = 1.02  # 1 / q: it divides μ whenever the increment falls
_OF_THE_INCREMENT = 0.3  # a step is computed to this fraction of the last increment
_LOOSEST = 0.1  # the largest relative error that a step may have, whatever the increment
_MAX_SWEEPS = 7  # the most AMEn sweeps in one step
_EASY_SWEEPS = 3  # a step that needs more was too long, and μ doubles
# The bound on single precision's noise is for the stiffest mode, which a step of an accuracy above
# `_COARSE` hardly sees. Such a step allows `_LENIENCY` times that noise.
_COARSE, _LENIENCY = 1e-4, 10


def policy_iteration(
    equation: Equation,
    n: int,
    tol: float,
    rng: np.random.Generator,
    shift: float = FIRST_SHIFT,
    max_steps: int = 1000,
) -> Iterator[Step]:
    """Each step from V = 0 on. `basis.evaluate` gives V and DV from the last one's `legendre`."""
    space = Space(equation.dim, n, 2 * n)
    assembly = Assembly(equation, space, tol, rng)
    state = PolicyState(iterate=amen.Iterate.start(0.0 * space.one, rng), shift=shift)  # line 1
    for _ in range(max_steps):
        yield (new := step(assembly, state, rng))
        state = new.state
        if converged(state, tol):
            return
    raise RuntimeError(f"the increment is still {state.increment:.1e} after {max_steps} steps")


def converged(state: PolicyState, tol: float) -> bool:
    return state.increment <= tol  # line 2


def step(
    assembly: Assembly, state: PolicyState, rng: np.random.Generator, max_rank: int | None = None
) -> Step:
    """One pass through lines 3 to 11."""
    accuracy = min(_OF_THE_INCREMENT * state.increment, _LOOSEST)
    system = ShiftedSystem(assembly, state, accuracy, rng)  # lines 4 and 5
    system.round_right_side(accuracy)

    tolerance = amen.Accuracy(
        accuracy / np.sqrt(assembly.space.d),
        max_rank,
        of_residual=True,
        dtype=system.precision(accuracy * (_LENIENCY if accuracy > _COARSE else 1)),
    )
    iterate, sweeps = system.sweep(state.iterate, tolerance), 1  # lines 6 to 11
    while iterate.residual >= accuracy and sweeps < _MAX_SWEEPS:
        iterate, sweeps = system.sweep(iterate, tolerance), sweeps + 1
    new = system.measure(iterate, sweeps)

    shift = state.shift  # line 3, for the next step
    if new.state.increment < state.increment:
        shift /= _REDUCTION
    if sweeps > _EASY_SWEEPS:
        shift *= 2
    return replace(new, state=replace(new.state, shift=shift))
