"""One law, run on a reduced model and on the full plant in the same time steps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ... import clock
from ...law.law import Law
from ...simulation.endings import escaped
from ...standard.problem import Standard
from ...tensor.linalg import Array
from ..open_loop.derivatives import Misread, confirm_rate
from .imex import Point, Stepper
from .model import Model
from .sparse import SparsePlant

AGREEMENT = 5e-3  # between the costs on the full and the reduced plant, from each start
_STEP_TOLERANCE = 1e-2  # both plants take the same steps, so most of this error cancels
_LEFT_OVER = 0.02  # the share of the cost that the law's own V may stand in for
_TIME_CONSTANTS, _MAX_STEPS = 100, 3000  # after which a run that has not arrived is lost
_FOLLOWS = 0.3  # of the full state's size: a reduced run that is this large is lost as well


@dataclass(frozen=True)
class Check:
    """What the runs showed.

    Attributes:
        error: the largest relative difference of the costs. It is infinite if a start is lost.
        visited: weighted states of the full plant's runs.
        lost: for each start, whether the law did not bring the full plant to the target.
        foreseen: whether the model loses those starts too, so that a larger one would not help.
    """

    error: float
    visited: Array
    lost: Array
    foreseen: bool = False

    @property
    def passed(self) -> bool:
        return self.error <= AGREEMENT

    def __str__(self) -> str:
        if self.lost.any():
            return (
                f"on the full plant the law does not reach the target from {self.lost.sum()} of "
                f"{len(self.lost)} starts, so its costs there could not be compared"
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
) -> Check:
    """`y` are the starts, as offsets from the equilibrium. `tick` is told of each step."""
    rho, sizes = problem.discount / problem.units.time, plant.norm(y)

    def steer(z: Array) -> tuple[Array, Array]:
        v = law.standard_control(z / law.units.scale)
        return law.units.user_input(v), law.units.cost * law.penalty.cost(v).sum(axis=1)

    def control(y: Array) -> tuple[Array, Array]:
        return steer(y @ model.project.T)

    def left(t: float, z: Array) -> Array:
        return np.exp(-rho * t) * np.abs(law.value(np.nan_to_num(z)))

    def arrived(at: Point) -> Array:
        allowed = _LEFT_OVER * at.accrued
        faded = np.exp(-rho * at.t) * at.running * at.t <= allowed
        return faded & (left(at.t, at.y @ model.project.T) <= allowed)

    large, small = (Stepper(p, rho, _STEP_TOLERANCE, plant.rate) for p in (plant, model.plant))
    here, there = large.begin(y, control), small.begin(y @ model.project.T, steer)
    box, visited, since = plant.norm(problem.units.scale[None]), [], 0.0
    closed = model.plant.linear + model.plant.forcing @ law.local_gain()
    until = _TIME_CONSTANTS / max(rho / 2 - np.linalg.eigvals(closed).real.max(), 1e-3 * plant.rate)
    for count, here in enumerate(large.steps(here, control, until), 1):  # noqa: B020
        there = small.step(there, steer, large.shift)[0]
        clock.check()
        tick()
        if here.t > 1.7 * since:  # snapshots at times that grow geometrically
            _confirm(problem, plant, here)
            weight = np.sqrt(min((here.t - since) * plant.rate, 1))
            visited.append(weight * here.y / np.maximum(sizes, plant.norm(here.y))[:, None])
            since = here.t
        gone = escaped(plant.norm(here.y) / box, sizes / box).any()
        if arrived(here).all() or gone or count >= _MAX_STEPS:
            break

    lost, seen = ~arrived(here) & (sizes > 0), np.nan_to_num(np.vstack(visited or [y]))
    if lost.any():
        if (growth := np.nan_to_num(plant.norm(here.y) / sizes)).max() > 1:
            lost &= growth > 1  # the others were only cut short
        behind = np.linalg.norm(there.y, axis=1) < _FOLLOWS * np.minimum(growth, 1) * sizes
        return Check(np.inf, seen, lost, not behind[lost].any())
    full = here.accrued + left(here.t, here.y @ model.project.T)
    reduced = there.accrued + left(here.t, there.y)
    errors = np.nan_to_num(np.abs(reduced - full) / (full + 1e-300), nan=np.inf, posinf=np.inf)
    return Check(float(errors.max()), seen, lost)


def _confirm(problem: Standard, plant: SparsePlant, at: Point) -> None:
    """Samples may have suggested that g is constant, and that the cost is y'Qy."""
    units = problem.units
    confirm_rate(problem, z := at.y / units.scale, units.standard_input(units.trim + at.v))
    if plant.cost_inferred:
        stated = units.cost * problem.state_cost(z)
        if (np.abs(plant.state_cost(at.y) - stated) > AGREEMENT / 10 * stated.max()).any():
            raise Misread("state_cost is not the quadratic form that its samples suggested")
