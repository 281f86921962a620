"""One law, run on a reduced model and on the full plant in the same time steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ... import resources
from ...law.law import Law
from ...open_loop.derivatives import Misread, confirm_rate
from ...simulation.endings import escaped
from ...standard.problem import Standard
from ...standard.sparse import SparsePlant
from ...tensor.linalg import Array
from .model import Model
from .stepper import SparsePoint, Stepper

AGREEMENT = 5e-3  # the largest relative difference between the full and the reduced plant's costs
_STEP_TOLERANCE = 1e-2  # of the time steps. Most of their error cancels, as both plants take them
_LEFT_OVER = 0.02  # the share of the cost that the law's own V may stand in for
_TIME_CONSTANTS = 100  # a run fails if it has not converged after this many time constants
_MAX_STEPS = 3000  # it also fails after this many steps
# If the full plant's run fails, the reduced one has failed too unless it ends below this fraction
# of the full state's size.
_FOLLOWS = 0.3


@dataclass(frozen=True)
class Agreement:
    """What the runs showed.

    Attributes:
        error: the largest relative difference of the costs. It is infinite if an initial state is
            not stabilised.
        visited: weighted states of the full plant's runs.
        unstabilised: for each initial state, whether the full plant missed the target.
        foreseen: whether the model fails from those too, so that a larger one would not help.
    """

    error: float
    visited: Array
    unstabilised: Array
    foreseen: bool = False

    @property
    def passed(self) -> bool:
        return self.error <= AGREEMENT

    def __str__(self) -> str:
        if self.unstabilised.any():
            return (
                "on the full plant the law does not reach the target from "
                f"{self.unstabilised.sum()} of {len(self.unstabilised)} initial states, so its "
                "costs there could not be compared"
            )
        return f"the law's costs on the reduced and the full plant differ by {self.error:.1%}"


@np.errstate(all="ignore")
def compare(
    problem: Standard,
    plant: SparsePlant,
    model: Model,
    law: Law,
    y: Array,
    tick: Callable[[], object],
) -> Agreement:
    """`y` are the initial states, as offsets from the equilibrium. `tick` is told of each step."""
    rho, sizes = problem.discount / problem.units.time, plant.norm(y)

    def steer(z: Array) -> tuple[Array, Array]:
        v = law.standard_control(z / law.units.scale)
        return law.units.user_input(v), law.units.cost * law.penalty.cost(v).sum(axis=1)

    def control(y: Array) -> tuple[Array, Array]:
        return steer(y @ model.project.T)

    def left(t: float, z: Array) -> Array:
        return np.exp(-rho * t) * np.abs(law.value(np.nan_to_num(z)))

    def arrived(at: SparsePoint) -> Array:
        allowed = _LEFT_OVER * at.accrued
        faded = np.exp(-rho * at.t) * at.running * at.t <= allowed
        return faded & (left(at.t, at.y @ model.project.T) <= allowed)

    large, small = (Stepper(p, rho, _STEP_TOLERANCE, plant.rate) for p in (plant, model.plant))
    here = large.begin(y, control)
    there = small.begin(y @ model.project.T, steer)
    box, visited, since = plant.norm(problem.units.scale[None]), [], 0.0
    closed = model.plant.linear + model.plant.forcing @ law.local_gain()
    until = _TIME_CONSTANTS / max(rho / 2 - np.linalg.eigvals(closed).real.max(), 1e-3 * plant.rate)
    for count, here in enumerate(large.steps(here, control, until), 1):  # noqa: B020
        there = small.step(there, steer, large.shift)[0]
        resources.check_time()
        tick()
        if here.t > 1.7 * since:  # snapshots at times that grow geometrically
            _confirm(problem, plant, here)
            weight = np.sqrt(min((here.t - since) * plant.rate, 1))
            visited.append(weight * here.y / np.maximum(sizes, plant.norm(here.y))[:, None])
            since = here.t
        gone = escaped(plant.norm(here.y) / box, sizes / box).any()
        if arrived(here).all() or gone or count >= _MAX_STEPS:
            break

    unstabilised = ~arrived(here) & (sizes > 0)
    seen = np.nan_to_num(np.vstack(visited or [y]))
    if unstabilised.any():
        if (growth := np.nan_to_num(plant.norm(here.y) / sizes)).max() > 1:
            unstabilised &= growth > 1  # the others were only cut short
        behind = np.linalg.norm(there.y, axis=1) < _FOLLOWS * np.minimum(growth, 1) * sizes
        return Agreement(np.inf, seen, unstabilised, not behind[unstabilised].any())
    full = here.accrued + left(here.t, here.y @ model.project.T)
    reduced = there.accrued + left(here.t, there.y)
    errors = np.nan_to_num(np.abs(reduced - full) / (full + 1e-300), nan=np.inf, posinf=np.inf)
    return Agreement(float(errors.max()), seen, unstabilised)


def _confirm(problem: Standard, plant: SparsePlant, at: SparsePoint) -> None:
    """Samples may have suggested that g is constant, and that the cost is y'Qy."""
    units = problem.units
    confirm_rate(problem, z := at.y / units.scale, units.standard_input(units.trim + at.v))
    if plant.cost_inferred:
        stated = units.cost * problem.state_cost(z)
        if (np.abs(plant.state_cost(at.y) - stated) > AGREEMENT / 10 * stated.max()).any():
            raise Misread("state_cost is not the quadratic form that its samples suggested")
