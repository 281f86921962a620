"""The things that can steer a trajectory law."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from ...law.forms import Quadratic
from ...paper.equation import Batched
from ...standard.actuator import Actuator
from ...standard.problem import Standard
from ...standard.regulator import Regulator
from .anchored import Anchored
from .network import Branches


@dataclass(frozen=True, eq=False)
class Steering:
    """A form, the actuator that its law keeps, and its demand at any state, wrapped or not."""

    name: Literal["exact Riccati solution", "lqr", "smooth", "switching"]
    form: Any
    actuator: Actuator
    demand: Batched

    @classmethod
    def lqr(cls, regulator: Regulator) -> Steering:
        at_origin = Actuator(regulator.problem.actuator.offset)
        return cls("lqr", Quadratic(regulator.matrix), at_origin, regulator)

    @classmethod
    def riccati(cls, regulator: Regulator) -> Steering:
        """LQR's V, with the plant's own g."""
        problem, value = regulator.problem, Quadratic(regulator.matrix)
        g = problem.actuator
        return cls("exact Riccati solution", value, g, lambda x: value.demand(problem.wrap(x), g))

    @classmethod
    def smooth(cls, problem: Standard, value: Anchored) -> Steering:
        g = problem.actuator
        return cls("smooth", value, g, lambda x: g.demand(x, value(problem.wrap(x))[1]))

    @classmethod
    def switching(cls, problem: Standard, branches: Branches) -> Steering:
        return cls("switching", branches, Actuator(problem.actuator.offset), branches.quick())
