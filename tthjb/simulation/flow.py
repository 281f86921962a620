"""A problem prepared for fast, rough runs of many states at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..paper.equation import Batched
from ..standard.problem import Standard
from ..standard.regulator import Regulator
from ..tensor.linalg import Array, Indices
from . import exponential
from .endings import PROVEN, WITH_LQR, Convergence
from .exponential import Exponentials, RowWise

_HORIZON = 60  # a run fails after this many time constants of LQR's slowest mode
_MAX_STEPS = 600  # it also fails after this many steps
# A lightly damped mode needs more: this many for each radian that it turns in one time constant.
_STEPS_PER_RADIAN = 40
MOST_RADIANS = 100  # beyond this many, runs get no more steps
# A run that judges a law divides the error of a step by this. It gets the next two limits
# in place of those above, so that it does not fail for being slow.
_CAREFUL_STRICTNESS = 3.0
_CAREFUL_HORIZON = 100
_CAREFUL_STEPS = 4000
_PRECISE_STRICTNESS = 30.0  # for a run whose cost stands in for that of `simulate`


@dataclass(frozen=True, eq=False)
class Flow:
    """dx/dt = A x + rest(x, u), where exponential steps treat A x exactly.

    Attributes:
        lqr: steers near the origin, and its value stands for the cost that a run has left.
        steps, closed_steps: the integrator's matrices for A, and for LQR's closed loop.
        horizon, max_steps: at which a run ends that has not converged.
        fixed: whether the user chose the length of a step, so that it does not adapt.
        strictness: divides the error that a step may make.
        allowance: a run that comes this near a state constraint counts as having broken it.
        exact: whether its runs judge a law, so that none is cut short or counted by a lenient rule.
        convergence: the rule by which a run has reached the target.
    """

    problem: Standard
    lqr: Regulator
    steps: Exponentials
    closed_steps: Exponentials
    horizon: float
    max_steps: int = _MAX_STEPS
    fixed: bool = False
    strictness: float = 1.0
    allowance: float = 0.0
    exact: bool = False
    convergence: Convergence = WITH_LQR

    @classmethod
    def of(cls, problem: Standard, typical: Array, **more: Any) -> Self:
        """For states like the `typical` ones."""
        lqr = Regulator.settling(problem, typical)
        steps, closed = (
            Exponentials(a, 1 / lqr.decay) for a in (problem.drift_slope.value, lqr.closed_loop)
        )
        most = max(_MAX_STEPS, int(_STEPS_PER_RADIAN * min(lqr.oscillation, MOST_RADIANS)))
        return cls(problem, lqr, steps, closed, _HORIZON * lqr.settling_time, most, **more)

    def careful(self) -> Self:
        return replace(
            self,
            exact=True,
            strictness=_CAREFUL_STRICTNESS,
            horizon=max(self.horizon, _CAREFUL_HORIZON * self.lqr.settling_time),
            max_steps=max(_CAREFUL_STEPS, int(_CAREFUL_STRICTNESS) * self.max_steps),
        )

    def precise(self) -> Self:
        """Its runs do not count on LQR to finish them."""
        return replace(self.careful(), strictness=_PRECISE_STRICTNESS, convergence=PROVEN)

    @cached_property
    def time_constant(self) -> float:
        """Of LQR's slowest mode."""
        return 1 / self.lqr.decay

    def size(self, x: Array) -> Array:
        return np.sqrt(np.vecdot(x, x))

    @property
    def a(self) -> Array:
        return self.steps.linear

    def rest(self, x: Array, u: Array) -> Array:
        return self.problem.rate(x, u) - x @ self.a.T

    def review(self, visited: Array) -> None:
        """A subclass that infers something of the problem can test that where its runs went."""

    def step_each(
        self,
        levels: Indices,
        closed: Array,
        x: Array,
        rest: Array,
        rest_at: Batched,
        transposed: bool = False,
    ) -> tuple[Array, Array]:
        """One step in which each row has its own level, or the transpose of that step.

        The rows `closed` move LQR's feedback from `rest` into the linear part. That suits a law
        that acts much like LQR, whose high gain then does not limit the step.
        """
        b = self.problem.actuator.offset
        gain = self.lqr.gain
        codes = 2 * levels + closed
        into, out = (b, gain.T) if transposed else (gain, b.T)
        used = set(codes.tolist())
        groups = [np.flatnonzero(codes == code) for code in used]
        triples = [(self.closed_steps if code % 2 else self.steps)[code // 2] for code in used]
        matrices = [
            RowWise(groups, part if transposed else [m.T for m in part])
            for part in zip(*triples, strict=True)
        ]

        def feedback(y: Array) -> Array:
            return (closed[:, None] * (y @ into)) @ out

        return exponential.step(matrices, x, rest - feedback(x), lambda y: rest_at(y) - feedback(y))
