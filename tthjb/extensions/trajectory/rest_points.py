"""Other states at which the plant can rest, such as a pendulum that hangs down.

Optimal paths leave such a place, so few pass near it, and a law that was fitted to them dithers
there. Yet it is where a real plant is switched on.
"""

import numpy as np

from ...tensor.linalg import Array
from ..open_loop.flow import SearchFlow

_STEPS, _LONGEST = 25, 0.5  # of Newton's method, and the length of one in half-widths of the box
_STARTS, _ENTRIES = 32, 2**19  # from which it begins, unless their Jacobians have more entries
_AT_REST = 1e-6  # a rate, where a typical one is 1
_APART, _BEYOND = 0.3, 1.2  # from the target: the least and the most, in times the starts' extent


@np.errstate(all="ignore")
def find(flow: SearchFlow, starts: Array) -> Array:
    """Where Newton's method leads from the `starts`, with the input at its trim."""
    problem, x = flow.problem, starts[: min(_STARTS, _ENTRIES // starts.shape[1] ** 2)]
    if not len(x):
        return x
    held, extent = np.zeros((len(x), problem.inputs)), np.abs(starts).max(axis=0)
    for _ in range(_STEPS):
        rates, slopes = problem.drift(x), flow.a + flow.derivatives.dense(x, held)
        rates, slopes = (np.nan_to_num(a, posinf=0, neginf=0) for a in (rates, slopes))
        gram = slopes @ slopes.mT
        gram += (1e-10 * np.trace(gram.T)[:, None, None] + 1e-300) * np.eye(problem.dim)
        step = (slopes.mT @ np.linalg.solve(gram, rates[..., None]))[..., 0]
        x = x - step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST, 1)
        x = problem.drawn_in(x)
    x = problem.wrap(x)
    reach = (np.abs(x) / (extent + 1e-3 * extent.max())).max(axis=1)
    return x[(flow.size(problem.drift(x)) < _AT_REST) & (reach > _APART) & (reach < _BEYOND)]
