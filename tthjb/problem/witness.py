"""A function cannot be copied, so it follows any variable that it reads. This notices that."""

from __future__ import annotations

import numpy as np

from ..arguments import callbacks
from ..standard.problem import Standard
from ..tensor.linalg import Array

_EDITED = 1e-6  # a function whose values change by more than this fraction has been edited
_WITNESSED = 64  # the most states at which that is tested


class Witness:
    """Keeps some values of each function, from when the problem was stated."""

    def __init__(self, problem: Standard) -> None:
        self.problem = problem
        self.stated = self._values()

    @np.errstate(all="ignore")
    def _values(self) -> dict[str, Array]:
        problem = self.problem
        z = problem.make_feasible(callbacks.spread_states(problem.dim, _WITNESSED))
        u = problem.penalty.control(np.full((len(z), problem.inputs), 0.5))
        others = {name: getattr(problem, name) for name in ("state_cost", "terminal_cost", "noise")}
        values = {name: function(z) for name, function in others.items() if callable(function)}
        if problem.region is not None:
            values["safe"] = problem.region.clearance(z)
        return {"dynamics": problem.rate(z, u)} | values

    def require_unchanged(self) -> None:
        for name, now in self._values().items():
            then = self.stated[name]
            if not np.abs(now - then).max() <= _EDITED * np.abs(then).max():
                raise ValueError(
                    f"the problem's {name} function has changed since the problem was stated, "
                    "most likely with a variable that it reads. State the problem anew. In a loop, "
                    "give each function its own value, as in lambda x, b=b: b * x"
                )
