"""How a problem was given, where its functions were derived from something else."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import callbacks, checks, matrices
from ..simulation.plant import Plant
from ..standard import initial_states
from ..standard.problem import Standard
from ..tensor.linalg import Array
from .box import STATE_CONSTRAINTS, Box, Part
from .dynamics import Dynamics, Rate, read_rate, split_rate
from .equilibrium import RestPoint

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
class Source(Part):
    """`Problem.replace` derives the functions anew from this, as if the problem were restated.

    Attributes:
        rate: f(x, u).
        weight: Q, if the state cost is its form in x - x_eq.
        linear: whether the plant was given as A and B.
        inferring: whether g may be taken as constant or affine on the evidence of samples.
    """

    rate: Rate | None = None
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
            arguments = arguments | split_rate(self.rate, arguments, self.inferring)
        return arguments

    # A problem that was given by sparse matrices has its own versions of the rest.

    @property
    def large(self) -> bool:
        return False

    @property
    def most_states(self) -> int:
        return checks.DIMENSION

    def require_supported(self, box: Box, rests: bool) -> None:
        pass

    def rest_point(self, dynamics: Dynamics, box: Box, input_scale: Array) -> RestPoint:
        return RestPoint(dynamics, box, input_scale)

    def plant(self, problem: Any) -> Plant:
        return Plant(problem.standard)

    def default_states(self, problem: Any, rng: np.random.Generator, count: int) -> Array:
        standard, uniform = problem.standard, problem._box.uniform(problem.equilibrium, rng, count)
        if problem.dim <= initial_states.MODES:  # the slowest modes are then the whole space
            return uniform
        z = initial_states.mixed(
            standard.units.standard_state(uniform), standard.smooth_shapes, rng
        )
        return standard.units.user_state(standard.make_feasible(z))


# Matrices, f(x, u) and python-control systems, turned into the arguments of `Problem`.


Statement = tuple[Source, dict[str, Any]]  # with the arguments that the user's `options` complete


def _cost(given: Any, dim: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Q, if the cost is a matrix (by default I) and not a function; and its arguments."""
    if callable(given):
        return None, {"state_cost": given}
    q = sp.eye_array(dim, format="csr") if given is None else matrices.semidefinite("Q", given, dim)
    return q, matrices.quadratic_cost(q, matrices.target(options.get("equilibrium"), dim))


def from_dense(A: Any, N: Any, B: Any, Q: Any, options: dict[str, Any]) -> Statement:
    a = matrices.square("A", A)
    d = a.shape[0]
    b = checks.columns("B", B, d)
    ns = [] if N is None else matrices.couplings(N, d, b.shape[1])

    def actuator(x: Array) -> Array:
        return b + np.stack([x @ n.T for n in ns], axis=2)

    q, cost = _cost(Q, d, options)
    plant = {"dim": d, "drift": lambda x: x @ a.T, "actuator": actuator if ns else b}
    return Source(weight=q, linear=not ns), plant | cost


def from_function(
    f: Any, dim: int, inputs: int, state_cost: Any, options: dict[str, Any]
) -> Statement:
    d = checks.integer("dim", dim, 1, checks.DIMENSION)
    m = checks.integer("inputs", inputs, 1, checks.INPUTS)
    q, cost = _cost(state_cost, d, options)
    cost["state_cost"] = callbacks.read_cost(cost["state_cost"], Box.of(d, options).probes)
    arguments = options | cost | {"dim": d}
    rate = read_rate(f, m, arguments)
    return Source(rate=rate, weight=q), {"dim": d} | cost | split_rate(rate, arguments, True)


# A function cannot be copied, so it follows any variable that it reads. This notices that.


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
        found = {name: function(z) for name, function in others.items() if callable(function)}
        if problem.region is not None:
            found["safe"] = problem.region.clearance(z)
        return {"dynamics": problem.rate(z, u)} | found

    def require_unchanged(self) -> None:
        for name, now in self._values().items():
            then = self.stated[name]
            if not np.abs(now - then).max() <= _EDITED * np.abs(then).max():
                raise ValueError(
                    f"the problem's {name} function has changed since the problem was stated, "
                    "most likely with a variable that it reads. State the problem anew. In a loop, "
                    "give each function its own value, as in lambda x, b=b: b * x"
                )
