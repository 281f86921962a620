"""How a problem was given, where its functions were derived from something else."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

from ..arguments import limits, matrices
from ..arguments.checks import Keywords
from ..arguments.matrices import Matrix
from .box import STATE_CONSTRAINTS
from .rate import Rate, split_rate
from .sparse import Matrices

# The arguments that decide at which states and inputs f(x, u) is tried.
_SPLIT_BY = {
    "state_cost",
    "gamma",
    "domain",
    "equilibrium",
    "trim",
    "u_min",
    "u_max",
    *STATE_CONSTRAINTS,
}


@dataclass(frozen=True)
class Source:
    """`Problem.replace` derives the functions anew from this, as if the problem were restated.

    Attributes:
        rate: f(x, u).
        weight: Q, if the state cost is its form in x - x_eq.
        linear: whether the plant was given as A and B.
        inferring: whether g may be taken as constant or affine on the evidence of samples.
        matrices: the sparse ones, if it was given by such.
    """

    rate: Rate | None = None
    weight: Matrix | None = None
    linear: bool = False
    inferring: bool = True
    matrices: Matrices | None = None

    @property
    def linear_quadratic(self) -> bool:
        return self.linear and self.weight is not None

    def without(self, changed: Collection[str]) -> Source:
        """What still holds once these arguments of `Problem` are given anew."""
        source = self
        if {"dim", "drift", "actuator"}.intersection(changed):
            source = replace(source, rate=None, linear=False, matrices=None)
        if {"dim", "state_cost"}.intersection(changed):
            source = replace(source, weight=None, matrices=None)
        return source

    def derived(self, arguments: Keywords, changed: Collection[str]) -> Keywords:
        """The `arguments`, with the functions that follow from the `changed` ones."""
        if self.weight is not None and "equilibrium" in changed:
            centre = matrices.target(arguments["equilibrium"], arguments["dim"])
            arguments = arguments | matrices.quadratic_cost(self.weight, centre)
        if self.rate is not None and _SPLIT_BY.intersection(changed):
            arguments = arguments | split_rate(self.rate, arguments, self.inferring)
        return arguments

    @property
    def large(self) -> bool:
        return self.matrices is not None and self.matrices.large

    @property
    def most_states(self) -> int:
        return limits.DIMENSION if self.matrices is None else limits.SPARSE_DIMENSION
