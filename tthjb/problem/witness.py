"""A function cannot be copied, so it follows any variable that it reads. This notices that."""

import warnings

import numpy as np

from ..arguments import callbacks
from ..standard.problem import Standard
from ..tensor.linalg import Array

_EDITED = 1e-6  # relative: a change of a function's values that is no rounding


class Witness:
    """Keeps a few values of each function, from when the problem was stated."""

    def __init__(self, problem: Standard) -> None:
        self.problem = problem
        self.stated = self._values()

    @np.errstate(all="ignore")
    def _values(self) -> dict[str, Array]:
        problem = self.problem
        z = callbacks.probes(np.zeros(problem.dim), np.ones(problem.dim))[:2]
        z = problem.drawn_in(z)
        u = problem.penalty.control(np.full((len(z), problem.inputs), 0.5))
        others = {name: getattr(problem, name) for name in ("state_cost", "terminal_cost", "noise")}
        found = {name: function(z) for name, function in others.items() if callable(function)}
        if problem.region is not None:
            found["safe"] = problem.region.clearance(z)
        return {"dynamics": problem.rate(z, u)} | found

    def warn_if_edited(self) -> None:
        for name, now in self._values().items():
            then = self.stated[name]
            if np.abs(now - then).max() > _EDITED * np.abs(then).max():
                warnings.warn(
                    f"the problem's {name} function has changed since the problem was stated, "
                    "most likely with a variable that it reads. Its equilibrium and linearisation "
                    "are those of before, so state the problem anew",
                    stacklevel=4,
                )
