"""Enlarging a reduced model until a law costs the same on it as on the full plant."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from tqdm.auto import tqdm

from ... import resources
from ...law.law import Law
from ...law.report import Report
from ...open_loop.derivatives import Misread, confirm_rate
from ...open_loop.flow import OptimiserFlow
from ...problem.problem import Problem
from ...simulation.endings import escaped
from ...standard.problem import Standard
from ...streams import stream
from ...tensor.linalg import Array
from ...trajectory import anchored
from . import spectrum
from .integrator import Point, Stepper
from .model import Model, choose_basis, project
from .sparse import SparsePlant

_ROUNDS = 3  # the most times that a reduced model is enlarged
_HALVINGS = 6  # the most times that an initial state is halved, if a stand-in law fails from it
# The number of initial states for the check. In this pair and the next two, the first number is for
# a very large plant, where each state takes long.
_CHECKED = (4, 8)
_SNAPSHOT = (32, 64)  # the number of initial states that the basis is built from
_POOL = (320, 1024)  # the number of initial states that the law is fitted from
_VERY_LARGE = 20_000  # the number of states from which a plant counts as very large


class Reducer:
    def __init__(self, stated: Problem, plant: SparsePlant, seed: int) -> None:
        self.stated, self.plant, self.seed = stated, plant, seed
        self.problem = problem = stated.standard
        self.units, self.round = problem.units, 0
        self.pool = None if problem.pool is None else stated.initial_states
        self.size = int(problem.dim < _VERY_LARGE)
        self.visited = np.zeros((0, problem.dim))
        self.bar = tqdm(disable=True)

    def copy(self) -> Reducer:
        """It begins with this one's model, which is thus computed only once."""
        model, other = self.model, copy(self)
        other.model = model
        return other

    def _starts(self, count: int, *place: int | str) -> Array:
        if self.pool is not None:
            count = min(count, len(self.pool))
        rng = stream(self.seed, "reduction", *place)
        return self.stated.draw(rng, count) - self.units.equilibrium

    def held_out(self) -> Array:
        """Other ones in each round, since a round's runs enter the next basis."""
        return self._starts(_CHECKED[self.size], "check", self.round)

    def stage(self, text: str) -> None:
        self.bar.set_postfix_str(text)

    @cached_property
    def modes(self) -> Array:
        self.stage("unstable modes")
        return spectrum.unstable_modes(self.plant, self.problem.discount / self.units.time)

    @cached_property
    def model(self) -> Model:
        modes, plant, count = self.modes, self.plant, _SNAPSHOT[self.size]
        self.stage("basis")
        initial_states = self._starts(count * (1 + self.round * self.size), "basis")
        if not initial_states.any():
            raise ValueError("initial_states must not all be the origin, or the equilibrium")
        weight = np.sqrt(len(initial_states) / _CHECKED[self.size])
        lift = choose_basis(plant, modes, initial_states, weight * self.visited, self.round)
        self.stage(f"projection to order {len(lift)}")
        onto, pool = plant.mass @ lift.T, self.pool
        if pool is None:
            parts = [
                self._starts(count, "pool", i) @ onto for i in range(_POOL[self.size] // count)
            ]
        else:
            parts = [(pool - self.units.equilibrium) @ onto]
        return project(self.stated, self.units, plant, lift, np.vstack(parts), self.round)

    def verified(
        self,
        design: Callable[[Model], Law],
        initial_states: Callable[[], Array],
        stand_in: bool = False,
    ) -> tuple[Law, Check | None]:
        """A law for the reduced model, which is enlarged while that can mend the law's check.

        A solve that is cut short has no check. A `stand_in` is not the user's law, so it is not
        kept on Ctrl-C, and the initial states that it fails from are drawn nearer.
        """
        while True:
            law, y = design(self.model), initial_states()
            if law.report.outcome in ("interrupted", "time_limit"):
                return law, None
            self.stage(f"order {self.model.order}: check on the full plant")
            for _ in range(1 + _HALVINGS * stand_in):
                try:
                    check = compare(self.problem, self.plant, self.model, law, y, self.bar.update)
                except (KeyboardInterrupt, resources.OutOfTime) as cause:
                    if stand_in:
                        raise
                    late = isinstance(cause, resources.OutOfTime)
                    law.report.outcome = "time_limit" if late else "interrupted"
                    return law, None
                if not check.foreseen:
                    break
                y = np.where(check.unstabilised[:, None], y / 2, y)
            hopeless = check.foreseen or self.round >= _ROUNDS
            if check.passed or hopeless:
                return law, check
            self.round, self.visited = self.round + 1, np.vstack([self.visited, check.visited])
            del self.model

    def required(
        self, design: Callable[[Model], Law], initial_states: Callable[[], Array]
    ) -> tuple[Law, Check]:
        """For a law that need not stabilise every initial state."""
        law, check = self.verified(design, initial_states, stand_in=True)
        if check is None or not check.passed:
            raise spectrum.Irreducible(
                f"the plant does not reduce: at order {self.model.order}, {check}. Reduction needs "
                "damping of all but a few modes, and smooth initial_states"
            )
        return law, check


def rough_law(model: Model) -> Law:
    """A stand-in for the solved law: LQR, with a gain that saturates or steepens as suits."""
    initial_states = model.problem.draw(np.random.default_rng(0), 12)
    base = anchored.best_base(OptimiserFlow.of(model.problem, initial_states), initial_states)
    return Law.of(model.problem, base, Report("trajectory"))


# One law, run on a reduced model and on the full plant in the same time steps.


AGREEMENT = 5e-3  # the largest relative difference between the full and the reduced plant's costs
_STEP_TOLERANCE = 1e-2  # of the time steps. Most of their error cancels, as both plants take them
_LEFT_OVER = 0.02  # the share of the cost that the law's own V may stand in for
_TIME_CONSTANTS = 100  # a run fails if it has not converged after this many time constants
_MAX_STEPS = 3000  # it also fails after this many steps
# If the full plant's run fails, the reduced one has failed too unless it ends below this fraction
# of the full state's size.
_FOLLOWS = 0.3


@dataclass(frozen=True)
class Check:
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
) -> Check:
    """`y` are the initial states, as offsets from the equilibrium. `tick` is told of each step."""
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
        return Check(np.inf, seen, unstabilised, not behind[unstabilised].any())
    full = here.accrued + left(here.t, here.y @ model.project.T)
    reduced = there.accrued + left(here.t, there.y)
    errors = np.nan_to_num(np.abs(reduced - full) / (full + 1e-300), nan=np.inf, posinf=np.inf)
    return Check(float(errors.max()), seen, unstabilised)


def _confirm(problem: Standard, plant: SparsePlant, at: Point) -> None:
    """Samples may have suggested that g is constant, and that the cost is y'Qy."""
    units = problem.units
    confirm_rate(problem, z := at.y / units.scale, units.standard_input(units.trim + at.v))
    if plant.cost_inferred:
        stated = units.cost * problem.state_cost(z)
        if (np.abs(plant.state_cost(at.y) - stated) > AGREEMENT / 10 * stated.max()).any():
            raise Misread("state_cost is not the quadratic form that its samples suggested")
