"""Enlarging a reduced model until a law costs the same on it as on the full plant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from tqdm.auto import tqdm

from ..law.law import Law
from ..law.report import Report
from ..rollout import rescaled
from ..rollout.endings import escaped
from ..rollout.flow import Flow
from ..standard.problem import Standard
from ..tensor.linalg import Array
from . import spectrum, subspace
from .imex import Control, Stepper
from .model import Model, project
from .sparse import SparsePlant
from .stated import Stated

AGREEMENT = 5e-3  # between the costs on the full and the reduced plant, from each held-out start
_ROUNDS = 3  # of enlargement
_STEP_TOLERANCE = 1e-2  # both plants take the same steps, so most of this error cancels
_LEFT_OVER, _TIME_CONSTANTS = 0.02, 12  # a check ends at this share of the cost, or this time
_MAX_STEPS = 600
# Numbers of starts: to check from, to build the basis from, and to fit the law from. The first of
# each pair is for a very large plant, where each takes long.
_CHECKED, _SNAPSHOT, _POOL = (4, 8), (32, 64), (320, 1024)
_VERY_LARGE = 20_000  # states


@dataclass(frozen=True)
class Check:
    error: float  # the largest relative difference of the costs
    visited: Array  # weighted states of the full plant's runs


class Reducer:
    def __init__(self, problem: Standard, stated: Stated, plant: SparsePlant, seed: int) -> None:
        self.stated, self.units, self.plant, self.seed = stated, problem.units, plant, seed
        self.discount, self.round = problem.discount / problem.units.time, 0
        self.size = int(problem.dim < _VERY_LARGE)
        self.visited = np.zeros((0, problem.dim))
        self.bar = tqdm(disable=True)

    def _starts(self, count: int, stream: int) -> Array:
        if self.stated.pool is not None:
            count = min(count, len(self.stated.pool))
        rng = np.random.default_rng(1000 * self.seed + stream)
        return self.stated.draw(rng, count) - self.units.equilibrium

    def held_out(self) -> Array:
        """Other ones in each round, since a round's runs enter the next basis."""
        return self._starts(_CHECKED[self.size], 100 + self.round)

    def stage(self, text: str) -> None:
        self.bar.set_postfix_str(text)

    @cached_property
    def modes(self) -> Array:
        self.stage("unstable modes")
        return spectrum.unstable_modes(self.plant, self.discount)

    @cached_property
    def model(self) -> Model:
        modes, plant, count = self.modes, self.plant, _SNAPSHOT[self.size]
        self.stage("basis")
        starts = self._starts(count * (1 + self.round * self.size), 200)
        if not starts.any():
            raise ValueError("initial_states must not all be the origin, or the equilibrium")
        weight = np.sqrt(len(starts) / _CHECKED[self.size])
        lift = subspace.choose(plant, modes, starts, weight * self.visited, self.round)
        self.stage(f"projection to order {len(lift)}")
        onto, pool = plant.mass @ lift.T, self.stated.pool
        if pool is None:
            parts = [self._starts(count, 300 + i) @ onto for i in range(_POOL[self.size] // count)]
        else:
            parts = [(pool - self.units.equilibrium) @ onto]
        return project(self.stated, self.units, plant, lift, np.vstack(parts), self.round)

    def verified(
        self, design: Callable[[Model], Law], starts: Callable[[], Array]
    ) -> tuple[Law, Check]:
        """A law for the reduced model, which is enlarged while that law's check fails."""
        while True:
            law = design(self.model)
            self.stage(f"order {self.model.order}: check on the full plant")
            with np.errstate(all="ignore"):
                check = self._check(law, starts())
            if (
                check.error <= AGREEMENT
                or self.round >= _ROUNDS
                or law.report.outcome == "interrupted"
            ):
                return law, check
            self.round, self.visited = self.round + 1, np.vstack([self.visited, check.visited])
            del self.model

    def required(
        self, design: Callable[[Model], Law], starts: Callable[[], Array]
    ) -> tuple[Law, Check]:
        law, check = self.verified(design, starts)
        if not check.error <= AGREEMENT:
            raise spectrum.Irreducible(
                f"the plant does not reduce: at order {self.model.order}, a law's costs on the "
                f"reduced and the full plant still differ by {check.error:.1%}. Reduction needs "
                "damping of all but a few modes, and smooth initial_states"
            )
        return law, check

    def _check(self, law: Law, y: Array) -> Check:
        model, rho, y = self.model, self.discount, y[self.plant.norm(y) > 0]
        if not len(y):
            return Check(0.0, y)

        def steer(z: Array) -> tuple[Array, Array]:
            v = law.standard_control(z / law.units.scale)
            return law.units.user_input(v), law.units.cost * law.penalty.cost(v).sum(axis=1)

        def left(t: float, z: Array) -> Array:
            return np.exp(-rho * t) * np.abs(law.value(np.nan_to_num(z)))

        control: Control = lambda y: steer(y @ model.project.T)  # noqa: E731
        large, small = (
            Stepper(p, rho, _STEP_TOLERANCE, self.plant.rate) for p in (self.plant, model.plant)
        )
        here, there = large.begin(y, control), small.begin(y @ model.project.T, steer)
        sizes, visited = self.plant.norm(y)[:, None], []
        gain, box = law.local_gain(), self.plant.norm(self.units.scale[None])
        slowest = np.linalg.eigvals(model.plant.linear + model.plant.forcing @ gain).real.max()
        until, since = _TIME_CONSTANTS / max(rho / 2 - slowest, 1e-3 * self.plant.rate), 0.0
        for count, here in enumerate(large.steps(here, control, until)):  # noqa: B020
            there = small.step(there, steer, large.shift)[0]
            self.bar.update()
            if here.t > 1.7 * since:  # snapshots at times that grow geometrically
                weight = np.sqrt(min((here.t - since) * self.plant.rate, 1))
                visited.append(
                    weight * here.y / np.maximum(sizes, self.plant.norm(here.y)[:, None])
                )
                since = here.t
            gone = escaped(self.plant.norm(here.y) / box, sizes[:, 0] / box).any()
            arrived = left(here.t, here.y @ model.project.T) <= _LEFT_OVER * here.accrued
            arrived &= np.exp(-rho * here.t) * here.running <= _LEFT_OVER * here.accrued / here.t
            if arrived.all() or gone or count >= _MAX_STEPS:
                break
        full = here.accrued + left(here.t, here.y @ model.project.T)
        reduced = there.accrued + left(here.t, there.y)
        error = float(np.nan_to_num(np.abs(reduced - full) / (full + 1e-300), nan=np.inf).max())
        return Check(error, np.vstack(visited or [y]))


def rough_law(model: Model) -> Law:
    """A stand-in for the solved law: LQR, with a gain that saturates or steepens as suits."""
    starts = model.problem.draw(np.random.default_rng(0), 12)
    base = rescaled.best_base(Flow.of(model.problem, starts), starts)[0]
    return Law.of(model.problem, base, Report("trajectory"))
