"""Other equilibria of the plant, such as a pendulum that hangs down.

Optimal paths leave such a place, so few pass near it, and a law that was fitted to them dithers
there. Yet it is where a real plant is switched on.
"""

from __future__ import annotations

import numpy as np

from ..open_loop.flow import OptimiserFlow
from ..tensor.linalg import Array

_NEWTON_STEPS = 25  # the number of steps of Newton's method
_LONGEST = 0.5  # the longest of them, in half-widths of the box
_STATES = 32  # the number of states from which it begins
_ENTRIES = 2**19  # fewer are used if their Jacobians would hold more numbers than this
_AT_REST = 1e-6  # a state is an equilibrium if its speed is below this, where a typical one is 1
_APART = 0.3  # an equilibrium within this fraction of the initial states' extent is the target
_BEYOND = 1.2  # one beyond this multiple of that extent is ignored


@np.errstate(all="ignore")
def rest_points(flow: OptimiserFlow, initial_states: Array) -> Array:
    """Where Newton's method leads from the `initial_states`, with the input at its trim."""
    problem = flow.problem
    x = initial_states[: min(_STATES, _ENTRIES // initial_states.shape[1] ** 2)]
    if not len(x):
        return x
    held = np.zeros((len(x), problem.inputs))
    extent = np.abs(initial_states).max(axis=0)
    for _ in range(_NEWTON_STEPS):
        rates = problem.drift(x)
        slopes = flow.a + flow.derivatives.dense(x, held)
        rates, slopes = (np.nan_to_num(a, posinf=0, neginf=0) for a in (rates, slopes))
        gram = slopes @ slopes.mT
        gram += (1e-10 * np.trace(gram.T)[:, None, None] + 1e-300) * np.eye(problem.dim)
        step = (slopes.mT @ np.linalg.solve(gram, rates[..., None]))[..., 0]
        x = x - step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST, 1)
        x = problem.make_feasible(x)
    x = problem.wrap(x)
    reach = (np.abs(x) / (extent + 1e-3 * extent.max())).max(axis=1)
    return x[(flow.size(problem.drift(x)) < _AT_REST) & (reach > _APART) & (reach < _BEYOND)]
