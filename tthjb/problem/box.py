"""The box of interest, and the states in it at which the user's functions are checked."""

from typing import Any

import numpy as np

from ..arguments import callbacks, checks, matrices
from ..paper.equation import Batched
from ..tensor.linalg import Array


class Box:
    """Around the equilibrium as it was typed.

    Attributes:
        probes: a few states, to learn how to call a function.
        states: many, to check its values.
    """

    def __init__(self, dim: int, domain: Any, equilibrium: Any, angles: Any) -> None:
        self.domain = checks.positives("domain", domain, dim, "variable")
        self.angles = checks.indices("angles", angles, dim)
        self.centre = matrices.target(equilibrium, dim)
        self.probes = callbacks.probes(self.centre, self.domain)
        self.states = self.centre + self.domain * callbacks.box_sample(dim)

    def finite(self, name: str, function: Batched) -> tuple[Array, Array]:
        """The centre and the `states`, and the function there, which must be finite."""
        x = np.vstack([self.centre, self.states])
        with np.errstate(all="ignore"):
            return x, callbacks.finite(name, function(x), x)

    def derivative(self, name: str, given: Batched | None, of: Batched) -> Batched | None:
        return callbacks.read_derivative(name, given, of, self.probes, self.domain)
