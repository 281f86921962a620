"""A law's gaps to the search's optima, on held-out starts."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...arguments.callbacks import in_batches
from ...rollout.batch import Paths, follow
from ...rollout.flow import Flow
from ...rollout.gaps import outdone
from ...rollout.search.linearisation import Linearisation
from ...rollout.search.multistart import FEW_STATES, FOLLOWING, MANY_STATES, USUAL, Search
from ...tensor.linalg import Array
from .steering import Steering
from .verdict import Verdict

_ACCURACY = 3e-3  # of the search's time grid
_LEFT_UNSAVED = 0.4  # the share of the starts at which a search with an early exit gives up
_RETRIED = 24  # lost starts, beyond the audited ones, that the search tries to save


class Auditor:
    """Runs laws from the held-out starts with care, and searches from them."""

    def __init__(self, flow: Flow, starts: Array) -> None:
        self.flow, self.starts = flow.careful(), starts
        self._last: tuple[Steering, Paths] | None = None

    @cached_property
    def model(self) -> Linearisation:
        return Linearisation(self.flow.adaptive(), self.starts)

    def effort(self, thorough: bool) -> tuple[int, int]:
        """The starts that are audited, and the guesses for each. Large plants get fewer."""
        if self.flow.problem.dim <= FEW_STATES:
            return (96, 3) if thorough else (40, 6)
        if self.flow.problem.dim <= MANY_STATES:
            return (48, 2) if thorough else (24, 3)
        return 12, 2

    @cached_property
    def lqr_costs(self) -> Array:
        return follow(self.flow.adaptive(), self.flow.lqr, self.starts).cost

    def run(self, steering: Steering) -> Paths:
        if self._last is None or self._last[0].form is not steering.form:
            self._last = steering, follow(self.flow, steering.demand, self.starts)
            x, problem = self._last[1].visited(), self.flow.problem
            if problem.stated_rate is not None and len(x):
                problem.confirm(x, problem.penalty.control(in_batches(steering.demand, x)))
        return self._last[1]

    def audit(
        self,
        law: Steering,
        costs: Array,
        known: Array,
        rng: np.random.Generator,
        thorough: bool,
        early_exit: bool = False,
    ) -> tuple[Array, Verdict]:
        """The best known costs, and the verdict on a law that has `costs`.

        The optima that are `known` are NaN where there was no search, and empty before the first.
        With `early_exit` the search does not persist with every start, so a failure proves nothing.
        """
        known = known if len(known) else np.full(len(costs), np.nan)
        audited, optima = self.effort(thorough)[0], known.copy()
        lost = np.flatnonzero(np.isinf(costs) & np.isnan(known))
        wanted = np.union1d(
            np.arange(audited), lost[lost >= audited][: min(_RETRIED, audited // 2)]
        )
        if len(rows := wanted[np.isnan(known[wanted])]):
            found = self.search(law, self.starts[rows], rng, thorough, early_exit)
            optima[rows] = np.where(early_exit & np.isinf(found), np.nan, found)
        # A search that the law has outdone stays as it is, so that it passes for no gap of zero.
        optima = np.where(outdone(optima, costs), optima, np.minimum(optima, costs))
        return optima, Verdict.of(costs, optima, audited)

    def search(
        self,
        law: Steering,
        starts: Array,
        rng: np.random.Generator,
        thorough: bool,
        early_exit: bool = False,
    ) -> Array:
        attempts = (USUAL, FOLLOWING) if thorough else (USUAL,)
        guesses, tolerated = self.effort(thorough)[1], _LEFT_UNSAVED * early_exit
        search = Search(self.model, rng, guesses, law.demand, attempts, tolerated)
        return search.costs(starts, _ACCURACY)[0]
