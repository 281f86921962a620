"""A law's costs beside LQR's and the optimiser's, from the same initial states."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..open_loop.gaps import gaps, outdone
from ..tensor.linalg import Array

_FAILURE = 3  # added to the logarithm of a cost, which makes it 20 times as large
# Two scores are equal within this. For a law close to LQR, rough and careful simulations give
# scores up to 0.0014 apart.
RESOLUTION = 0.002
_COSTLIER = 1.02  # a law is also worse than LQR if its mean cost is this many times LQR's


def scores(costs: Array) -> Array:
    """For each row of costs (law, initial state), their mean logarithm. Lower is better.

    A run that fails counts as 20 times the most that its state costs under the other laws.
    """
    failed = ~np.isfinite(costs)
    logs = np.log(np.where(failed, 0, costs) + 1e-300)
    return np.where(failed, logs.max(axis=0) + _FAILURE, logs).mean(axis=1)


def improvement(before: Array, after: Array) -> float:
    """The fall of the score from one law's costs to another's."""
    return float(np.subtract(*scores(np.array([before, after]))))


class Goal(NamedTuple):
    """The largest optimality gaps that a law may have: in the median, and from nine in ten.

    If it is `screened`, the law must also stabilise many further states than the validation ones.
    It may fail from the share `failures` of the states, although another control stabilises them.
    """

    median: float
    nine_tenths: float
    screened: bool = True
    failures: float = 0.0


@dataclass(frozen=True)
class Comparison:
    """A cost is infinite if its run failed, and NaN if it is not known.

    Attributes:
        optima: the costs of optimised open-loop controls, which may exceed the law's.
        sampled: the number of first states whose gaps stand for all. Controls were optimised from
            any later ones because the law seemed poor there.
    """

    states: Array
    costs: Array
    lqr_costs: Array
    optima: Array
    sampled: int

    def joined(self, states: Array, costs: Array, optima: Array) -> Comparison:
        """With further states, from which LQR was not simulated."""
        return replace(
            self,
            states=np.vstack([self.states, states]),
            costs=np.append(self.costs, costs),
            lqr_costs=np.append(self.lqr_costs, np.full(len(costs), np.nan)),
            optima=np.append(self.optima, optima),
        )

    @property
    def search_failed(self) -> Array:
        """Where the optimiser did clearly worse than the law, and so showed nothing."""
        return outdone(self.optima, self.costs)

    @cached_property
    def all_gaps(self) -> Array:
        """J/J* - 1 from each state, or NaN. Where LQR is clearly cheaper, its cost bounds J*."""
        lowest = np.fmin(self.optima, self.lqr_costs)
        searched = ~np.isnan(self.optima) & ~self.search_failed
        return np.where(searched | outdone(self.costs, lowest), gaps(self.costs, lowest), np.nan)

    @property
    def gaps(self) -> Array:
        """Those of the sampled states that have one."""
        sample = self.all_gaps[: self.sampled]
        return sample[~np.isnan(sample)]

    @property
    def established(self) -> bool:
        """Whether more of the sampled states have a sound gap than a failure of the optimiser."""
        failed, known = self.search_failed[: self.sampled], ~np.isnan(self.all_gaps[: self.sampled])
        return bool((known & ~failed).sum() > failed.sum())

    def quantile(self, level: float) -> float:
        """Of the gaps, if they are established."""
        return (
            float(np.quantile(self.gaps, level, method="inverted_cdf"))
            if self.established
            else np.nan
        )

    @property
    def worst_gap(self) -> float:
        return float(np.nanmax(self.all_gaps)) if self.established else np.nan

    @property
    def worst_state(self) -> Array:
        return self.states[np.nanargmax(self.all_gaps)]

    @property
    def avoidable_failures(self) -> Array:
        """Where the law fails, although LQR or the optimiser stabilises the state."""
        return np.isinf(self.all_gaps)

    @property
    def cost_over_lqr(self) -> float:
        """The law's mean cost over LQR's, on the states that both stabilise."""
        both = np.isfinite(self.costs + self.lqr_costs) & (self.lqr_costs > 0)
        return float(self.costs[both].sum() / self.lqr_costs[both].sum()) if both.any() else np.nan

    @property
    def worse_than_lqr(self) -> bool:
        """By the score, or by the mean cost where both stabilise."""
        known = ~np.isnan(self.lqr_costs)
        gain = improvement(self.lqr_costs[known], self.costs[known]) if known.any() else 0.0
        return gain < -RESOLUTION or self.cost_over_lqr > _COSTLIER

    def exceeds(self, goal: Goal) -> bool:
        """Whether the law is shown to miss the goal. If it is not, its gaps may be unknown."""
        far = self.quantile(0.5) > goal.median or self.quantile(0.9) > goal.nine_tenths
        return far or bool(self.avoidable_failures.mean() > goal.failures) or self.worse_than_lqr

    def meets(self, goal: Goal) -> bool:
        return self.established and not self.exceeds(goal)
