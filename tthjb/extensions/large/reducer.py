"""Enlarging a reduced model until a law costs the same on it as on the full plant."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from tqdm.auto import tqdm

from ... import clock
from ...law.law import Law
from ...law.report import Report
from ...problem.problem import Problem
from ...streams import stream
from ...tensor.linalg import Array
from ..open_loop.flow import SearchFlow
from ..trajectory import rescaled
from . import spectrum, subspace
from .comparison import Check, compare
from .model import Model, project
from .sparse import SparsePlant

_ROUNDS = 3  # of enlargement
_HALVINGS = 6  # of a start that a stand-in law loses
# Numbers of starts: to check from, to build the basis from, and to fit the law from. The first of
# each pair is for a very large plant, where each takes long.
_CHECKED, _SNAPSHOT, _POOL = (4, 8), (32, 64), (320, 1024)
_VERY_LARGE = 20_000  # states


class Reducer:
    def __init__(self, stated: Problem, plant: SparsePlant, seed: int) -> None:
        self.stated, self.plant, self.seed = stated, plant, seed
        self.problem = problem = stated.standard
        self.units, self.round = problem.units, 0
        self.pool = None if problem.pool is None else stated.initial_states
        self.size = int(problem.dim < _VERY_LARGE)
        self.visited = np.zeros((0, problem.dim))
        self.bar = tqdm(disable=True)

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
        starts = self._starts(count * (1 + self.round * self.size), "basis")
        if not starts.any():
            raise ValueError("initial_states must not all be the origin, or the equilibrium")
        weight = np.sqrt(len(starts) / _CHECKED[self.size])
        lift = subspace.choose(plant, modes, starts, weight * self.visited, self.round)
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
        self, design: Callable[[Model], Law], starts: Callable[[], Array], stand_in: bool = False
    ) -> tuple[Law, Check | None]:
        """A law for the reduced model, which is enlarged while that can mend the law's check.

        A solve that is cut short has no check. A `stand_in` is not the user's law, so it is not
        kept on Ctrl-C, and the starts that it loses are drawn nearer.
        """
        while True:
            law, y = design(self.model), starts()
            if law.report.outcome in ("interrupted", "time_limit"):
                return law, None
            self.stage(f"order {self.model.order}: check on the full plant")
            for _ in range(1 + _HALVINGS * stand_in):
                try:
                    check = compare(self.problem, self.plant, self.model, law, y, self.bar.update)
                except (KeyboardInterrupt, clock.OutOfTime) as cause:
                    if stand_in:
                        raise
                    late = isinstance(cause, clock.OutOfTime)
                    law.report.outcome = "time_limit" if late else "interrupted"
                    return law, None
                if not check.foreseen:
                    break
                y = np.where(check.lost[:, None], y / 2, y)
            hopeless = check.foreseen or self.round >= _ROUNDS
            if check.passed or hopeless:
                return law, check
            self.round, self.visited = self.round + 1, np.vstack([self.visited, check.visited])
            del self.model

    def required(
        self, design: Callable[[Model], Law], starts: Callable[[], Array]
    ) -> tuple[Law, Check]:
        """For a law that need not save every start."""
        law, check = self.verified(design, starts, stand_in=True)
        if check is None or not check.passed:
            raise spectrum.Irreducible(
                f"the plant does not reduce: at order {self.model.order}, {check}. Reduction needs "
                "damping of all but a few modes, and smooth initial_states"
            )
        return law, check


def rough_law(model: Model) -> Law:
    """A stand-in for the solved law: LQR, with a gain that saturates or steepens as suits."""
    starts = model.problem.draw(np.random.default_rng(0), 12)
    base = rescaled.best_base(SearchFlow.of(model.problem, starts), starts)
    return Law.of(model.problem, base, Report("trajectory"))
