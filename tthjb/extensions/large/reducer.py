"""Enlarging a reduced model until a law costs the same on it as on the full plant."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from tqdm.auto import tqdm

from ... import resources
from ...law.law import Law
from ...law.report import Report
from ...open_loop.flow import OptimiserFlow
from ...problem.problem import Problem
from ...standard.sparse import SparsePlant
from ...streams import stream
from ...tensor.linalg import Array
from ...trajectory import bases
from . import spectrum
from .agreement import Agreement, compare
from .basis import choose_basis
from .model import Model, project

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
        self.pool = None if callable(stated.initial_states) else stated.initial_states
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
    ) -> tuple[Law, Agreement | None]:
        """A law for the reduced model, which is enlarged while that can mend the law's check.

        A solve that is cut short has no check. A `stand_in` is not the user's law, so it is not
        kept on Ctrl-C, and the initial states that it fails from are drawn nearer.
        """
        while True:
            law, y = design(self.model), initial_states()
            if law.report.outcome in ("interrupted", "time_limit"):
                return law, None
            self.stage(f"order {self.model.order}: check on the full plant")
            for _ in range(1 + _HALVINGS if stand_in else 1):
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
    ) -> tuple[Law, Agreement]:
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
    base = bases.best_base(OptimiserFlow.of(model.problem, initial_states), initial_states)
    return Law.of(model.problem, base, Report("trajectory"))
