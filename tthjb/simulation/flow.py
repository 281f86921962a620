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
from .exponential import Exponentials, RowWise

_HORIZON, _MAX_STEPS = 60, 600  # of a run, in time constants of LQR's slowest mode and in steps
# A run that judges a law takes shorter steps, and is not counted as lost for being slow.
_CAREFUL_STRICTNESS, _CAREFUL_HORIZON, _CAREFUL_STEPS = 3.0, 100, 4000


@dataclass(frozen=True, eq=False)
class Flow:
    """dx/dt = A x + rest(x, u), where exponential steps treat A x exactly.

    Attributes:
        lqr: steers near the origin, and its value stands for the cost that a run has left.
        steps, closed_steps: the integrator's matrices for A, and for LQR's closed loop.
        horizon, max_steps: at which a run ends that has not arrived.
        fixed: whether the user chose the length of a step, so that it does not adapt.
        strictness: divides the error that a step may make.
        exact: whether its runs judge a law, so that none is cut short or counted by a lenient rule.
    """

    problem: Standard
    lqr: Regulator
    steps: Exponentials
    closed_steps: Exponentials
    horizon: float
    max_steps: int = _MAX_STEPS
    fixed: bool = False
    strictness: float = 1.0
    exact: bool = False

    @classmethod
    def of(
        cls,
        problem: Standard,
        typical: Array,
        horizon: float | None = None,
        step: float | None = None,
        **more: Any,
    ) -> Self:
        """For states like the `typical` ones. `horizon` and `step` are chosen unless given."""
        lqr = Regulator.settling(problem, typical)
        unit, horizon = step or 1 / lqr.decay, horizon or _HORIZON * lqr.settling_time
        steps = Exponentials(problem.drift_slope.value, unit)
        flow = cls(problem, lqr, steps, Exponentials(lqr.closed_loop, unit), horizon, **more)
        return replace(flow, fixed=True, max_steps=int(horizon / step) + 2) if step else flow

    def adaptive(self) -> Self:
        """The same flow with its own steps and horizon, whatever the user chose."""
        horizon = max(self.horizon, _HORIZON * self.lqr.settling_time)
        if not self.fixed:
            return replace(self, horizon=horizon)
        steps, closed_steps = (
            Exponentials(s.linear, self.time_constant) for s in (self.steps, self.closed_steps)
        )
        return replace(
            self,
            steps=steps,
            closed_steps=closed_steps,
            horizon=horizon,
            max_steps=_MAX_STEPS,
            fixed=False,
        )

    def careful(self) -> Self:
        return replace(
            self.adaptive(),
            exact=True,
            strictness=_CAREFUL_STRICTNESS,
            horizon=max(self.horizon, _CAREFUL_HORIZON * self.lqr.settling_time),
            max_steps=_CAREFUL_STEPS,
        )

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
        b, gain, codes = self.problem.actuator.offset, self.lqr.gain, 2 * levels + closed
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
