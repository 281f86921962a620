"""A problem prepared for fast, rough runs of many states at once."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..extensions.constraints.wall import Wall
from ..extensions.open_loop.derivatives import Derivatives
from ..paper.equation import Batched
from ..standard.problem import Standard
from ..standard.regulator import Regulator
from ..tensor.linalg import Array, Indices
from . import exponential
from .endings import WITH_LQR
from .exponential import Exponentials, RowWise

LEFT_OVER = WITH_LQR.of_cost  # the share of the cost that the Riccati form may stand in for
_HORIZON, _MAX_STEPS = 60, 600  # of a run, in time constants of LQR's slowest mode and in steps
# A run that judges a law calls the user's own f, takes shorter steps, and is not counted as lost
# for being slow.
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
        exact: whether dx/dt comes from the user's own functions, with nothing inferred.
        wall: the search's price on nearing a limit, if there are any.
        allowance: a run that comes this near a limit counts as having broken it.
        pull: multiplies the search's terminal cost away from the target.
    """

    problem: Standard
    derivatives: Derivatives
    lqr: Regulator
    steps: Exponentials
    closed_steps: Exponentials
    horizon: float
    max_steps: int = _MAX_STEPS
    fixed: bool = False
    strictness: float = 1.0
    exact: bool = False
    wall: Wall | None = None
    allowance: float = 0.0
    pull: float = 1.0

    @classmethod
    def of(
        cls,
        problem: Standard,
        typical: Array,
        horizon: float | None = None,
        step: float | None = None,
    ) -> Flow:
        """For states like the `typical` ones. `horizon` and `step` are chosen unless given."""
        derivatives, lqr = Derivatives(problem, typical), Regulator.settling(problem, typical)
        unit, horizon = step or 1 / lqr.decay, horizon or _HORIZON * lqr.settling_time
        steps, closed_steps = Exponentials(derivatives.a, unit), Exponentials(lqr.closed_loop, unit)
        wall = Wall(problem.region) if problem.region else None
        flow = cls(problem, derivatives, lqr, steps, closed_steps, horizon, wall=wall)
        return replace(flow, fixed=True, max_steps=int(horizon / step) + 2) if step else flow

    def adaptive(self) -> Flow:
        """The same flow with its own steps and horizon, whatever the user chose."""
        unit, steps, closed_steps = self.time_constant, self.steps, self.closed_steps
        if self.fixed:
            steps, closed_steps = (Exponentials(s.linear, unit) for s in (steps, closed_steps))
        horizon = max(self.horizon, _HORIZON * self.lqr.settling_time)
        return Flow(
            self.problem, self.derivatives, self.lqr, steps, closed_steps, horizon, wall=self.wall
        )

    def private(self) -> Flow:
        """A copy for one task, so that what its runs refute does not depend on other tasks."""
        return replace(self, derivatives=copy(self.derivatives))

    def careful(self) -> Flow:
        return replace(
            self.adaptive(),
            exact=True,
            strictness=_CAREFUL_STRICTNESS,
            horizon=max(self.horizon, _CAREFUL_HORIZON * self.lqr.settling_time),
            max_steps=_CAREFUL_STEPS,
        )

    def relaxed(self, factor: float) -> Flow:
        """The same flow under bounds that are wider by this `factor`."""
        if factor == 1 or not self.problem.penalty.bounded:
            return self
        wider = replace(self.problem, penalty=self.problem.penalty.widened(factor))
        return replace(self, problem=wider)

    @property
    def a(self) -> Array:
        return self.derivatives.a

    @cached_property
    def time_constant(self) -> float:
        """Of LQR's slowest mode."""
        return 1 / self.lqr.decay

    def mean_cost(self, costs: Array) -> float:
        """Over the runs that arrived, in the user's units."""
        arrived = costs[np.isfinite(costs)]
        return float(arrived.mean()) * self.problem.units.value if len(arrived) else np.inf

    def size(self, x: Array) -> Array:
        return np.sqrt(np.vecdot(x, x))

    def rest(self, x: Array, u: Array) -> Array:
        if self.exact or self.problem.rate_is_direct:
            return self.derivatives.exact_rest(x, u)
        return self.derivatives.remainder(x) + self.problem.actuator.apply(x, u)

    def step_held(self, level: int, x: Array, u: Array) -> tuple[Array, Array]:
        """One step under the constant controls u: the new states, and their second-order part."""
        e, p, r = self.steps[level]
        return exponential.step((e.T, p.T, r.T), x, self.rest(x, u), lambda y: self.rest(y, u))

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
