"""How a problem was given, where its functions were derived from something else."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arguments import limits, matrices
from ..simulation.plant import Plant
from ..tensor.linalg import Array
from . import affine
from .box import LIMITS, Box, Part
from .dynamics import Dynamics
from .equilibrium import RestPoint

# The arguments that decide at which states and inputs f(x, u) is tried.
_SPLIT_BY = {"state_cost", "gamma", "domain", "equilibrium", "trim", "u_min", "u_max", *LIMITS}


@dataclass(frozen=True)
class Source(Part):
    """`Problem.replace` derives the functions anew from this, as if the problem were restated.

    Attributes:
        rate: f(x, u).
        weight: Q, if the state cost is its form in x - x_eq.
        linear: whether the plant was given as A and B.
        inferring: whether g may be taken as constant or affine on the evidence of samples.
    """

    rate: affine.Rate | None = None
    weight: Any = None
    linear: bool = False
    inferring: bool = True

    @property
    def linear_quadratic(self) -> bool:
        return self.linear and self.weight is not None

    def without(self, changed: Collection[str]) -> Source:
        """What still holds once these arguments of `Problem` are given anew."""
        source = self
        if {"dim", "drift", "actuator"}.intersection(changed):
            source = replace(source, rate=None, linear=False)
        if {"dim", "state_cost"}.intersection(changed):
            source = replace(source, weight=None)
        return source

    def derived(self, arguments: dict[str, Any], changed: Collection[str]) -> dict[str, Any]:
        """The `arguments`, with the functions that follow from the `changed` ones."""
        if self.weight is not None and "equilibrium" in changed:
            centre = matrices.target(arguments["equilibrium"], arguments["dim"])
            arguments = arguments | matrices.quadratic_cost(self.weight, centre)
        if self.rate is not None and _SPLIT_BY.intersection(changed):
            arguments = arguments | affine.split(self.rate, arguments, self.inferring)
        return arguments

    # A problem that was given by sparse matrices has its own versions of the rest.

    @property
    def large(self) -> bool:
        return False

    @property
    def most_states(self) -> int:
        return limits.DIMENSION

    def require_supported(self, box: Box, rests: bool) -> None:
        pass

    def rest_point(self, dynamics: Dynamics, box: Box, input_scale: Array) -> RestPoint:
        return RestPoint(dynamics, box, input_scale)

    def plant(self, problem: Any) -> Plant:
        return Plant(problem.standard)

    def default_states(self, problem: Any, rng: np.random.Generator, count: int) -> Array:
        return problem._box.uniform(problem.equilibrium, rng, count)
