"""A law's gaps to the search's optima, on held-out starts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...rollout.batch import Paths, follow
from ...rollout.flow import Flow
from ...rollout.gaps import gaps
from ...rollout.search.linearisation import Linearisation
from ...rollout.search.multistart import FEW_STATES, FOLLOWING, MANY_STATES, USUAL, Search
from ...tensor.linalg import Array
from .steering import Steering

POOR = 0.10  # a gap that is warned of, and the share of the starts that may have one
_MANY_LOST = 0.05  # the share of lost starts from which a law is not "converged"
_GOAL = {0.5: 0.015, 0.9: 0.06}  # quantiles of the gap, past which the solver looks further
_ACCURACY = 3e-3  # of the search's time grid
_LEFT_UNSAVED = 0.4  # the share of the starts at which a search with an early exit gives up
_RETRIED = 24  # lost starts, beyond the audited ones, that the search tries to save


@dataclass(frozen=True)
class Verdict:
    """`gaps` are cost / optimum - 1 on the first held-out starts, and infinite for a lost one.

    Starts that nothing saves have no gap. `lost` counts, among all `starts`, those that the law
    loses and the search saves.
    """

    gaps: Array
    lost: int
    starts: int

    @classmethod
    def of(cls, costs: Array, optima: Array, audited: int) -> Verdict:
        found = gaps(costs[:audited], optima[:audited])
        lost = int((np.isinf(costs) & np.isfinite(optima)).sum())
        return cls(found[~np.isnan(found)], lost, len(costs))

    def quantile(self, level: float) -> float:
        return float(np.quantile(self.gaps, level, method="higher")) if len(self.gaps) else np.nan

    @property
    def worst(self) -> float:
        return np.inf if self.lost else self.quantile(1)

    @property
    def share_poor(self) -> float:
        return float((self.gaps > POOR).mean()) if len(self.gaps) else 0.0

    @property
    def warns(self) -> bool:
        return self.lost > 0 or self.share_poor > POOR

    @property
    def fails(self) -> bool:
        return self.lost >= _MANY_LOST * self.starts or self.quantile(0.5) > POOR

    def within(self, share: float = 1.0) -> bool:
        """Whether no start is lost, and the gaps are within this share of the solver's goal."""
        return not (self.lost or any(self.quantile(q) > share * gap for q, gap in _GOAL.items()))

    def complaint(self) -> str:
        faults = []
        if self.lost:
            faults.append(f"loses {self.lost} of {self.starts} held-out starts that can be saved")
        if self.share_poor > POOR:
            faults.append(
                f"is over {POOR:.0%} above the optimum from {self.share_poor:.0%} of the audited "
                f"starts (median gap {self.quantile(0.5):.1%})"
            )
        return "the law " + ", and ".join(faults) if faults else ""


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
        (audited, guesses), optima = self.effort(thorough), known.copy()
        lost = np.flatnonzero(np.isinf(costs) & np.isnan(known))
        wanted = np.union1d(
            np.arange(audited), lost[lost >= audited][: min(_RETRIED, audited // 2)]
        )
        if len(rows := wanted[np.isnan(known[wanted])]):
            attempts = (USUAL, FOLLOWING) if thorough else (USUAL,)
            search = Search(
                self.model, rng, guesses, law.demand, attempts, _LEFT_UNSAVED * early_exit
            )
            found = search.costs(self.starts[rows], _ACCURACY)[0]
            optima[rows] = np.where(early_exit & np.isinf(found), np.nan, found)
        optima = np.where(np.isnan(optima), optima, np.minimum(optima, costs))
        return optima, Verdict.of(costs, optima, audited)
