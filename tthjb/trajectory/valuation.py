"""The V that a finished law reports: what the law itself costs, where it runs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from ..arguments.callbacks import in_batches
from ..check.check import Check
from ..law.forms import Form, Polynomial
from ..law.law import Law
from ..law.network import CostToGo, Estimated
from ..open_loop.flow import OptimiserFlow
from ..simulation.batch import Paths, follow
from ..tensor.linalg import Array
from . import imitation
from .options import Options
from .soap import BATCH, drawn_rows, random_network, train

_GOOD_ENOUGH = 0.04  # a median error at which no further V is fitted
_TAIL = 3e-3  # V is not judged at states where less than this fraction of a run's cost remains
_FULL_EFFORT = 128  # with fewer `trajectories` than this, the efforts of a fit shrink in proportion
_AT_ONCE = 512  # the number of runs in one batch
_ROUGH_STEPS = 250  # the training steps of a V that only has to pick suspect runs
_HIDDEN = [48, 48, 48]  # the widths of the network's hidden layers
_RATE = 1.5e-2  # its learning rate
_HUBER = 0.05  # the error of log V beyond which the loss is linear


class Visits(NamedTuple):
    """The states of the runs that converged, and the cost from there.

    Attributes:
        weight: one for each fall of that cost by the factor e, and one more for an initial state.
        first: whether the state is an initial state.
    """

    x: Array
    cost: Array
    weight: Array
    first: Array

    @classmethod
    def of(cls, flow: OptimiserFlow, paths: Paths) -> Visits:
        rows = np.flatnonzero(paths.usable)
        count, spent = paths.count[rows], paths.spent[:, rows]
        discount = flow.problem.discount_factor(flow.steps.length(paths.levels[:, rows]))
        cost = np.zeros_like(spent)
        later = flow.lqr.value(paths.x[count, rows])
        for j in range(len(spent) - 1, -1, -1):
            cost[j] = later = np.where(j < count, spent[j] + discount[j] * later, later)
        step, run = np.nonzero((np.arange(len(spent))[:, None] < count) & (cost > _TAIL * cost[0]))
        x, cost = paths.x[step, rows[run]], cost[step, run]
        kept = flow.lqr.value(x) > 0
        parts = x, cost, spent[step, run] / cost + (step == 0), step == 0
        return cls(*(part[kept] for part in parts))

    @property
    def initial(self) -> Visits:
        """The initial states alone."""
        return Visits(*(part[self.first] for part in self))

    def error(self, value: Form) -> float:
        """The median relative error of V, at the initial states or along the runs if worse."""
        if not self.first.any():
            return 1.0
        errors = np.abs(in_batches(value, self.x)[0] / self.cost - 1)
        along = np.quantile(errors, 0.5, weights=self.weight, method="inverted_cdf")
        return float(max(along, np.median(errors[self.first])))


def fitted(flow: OptimiserFlow, visits: Visits, steps: int, rng: np.random.Generator) -> CostToGo:
    """Minimise  Σ weight · huber(log V(x) - log cost),  which heeds the median error."""
    rows = drawn_rows(visits.weight, min(steps * BATCH, len(visits.x)), rng)
    x, cost = visits.x[rows], visits.cost[rows]
    seen = imitation.choose_features(flow, x[:5000], 0.01 * float(np.median(flow.lqr.value(x))))
    xi, q = seen.embed(x)
    share, wanted = np.sqrt(q / (q + seen.onset)), np.log(cost / q)

    def slope(outputs: Array, rows: Array) -> Array:
        miss = share[rows] * outputs[:, 0] - wanted[rows]
        return (share[rows] * miss.clip(-_HUBER, _HUBER))[:, None]

    network = random_network([seen.count, *_HIDDEN, 1], rng)
    network = train(network, seen(xi, q), np.ones(len(x)), slope, steps, _RATE, rng)
    return CostToGo(seen, network)


def rough_value(flow: OptimiserFlow, paths: Paths, rng: np.random.Generator) -> CostToGo | None:
    """One that takes little time, unless no run converged."""
    visits = Visits.of(flow, paths)
    return fitted(flow, visits, _ROUGH_STEPS, rng) if len(visits.x) else None


def fits(check: Check, law: Law, chosen: Options) -> Iterator[Estimated]:
    """The law's control with ever better fits of V, each made only if it is asked for.

    Fewer `trajectories` than usual shorten them in proportion.
    """
    flow, unconstrained = check.flow.private(), check.unconstrained(law)
    share, rng = min(chosen.trajectories / _FULL_EFFORT, 1), check.training_stream("value")
    efforts = np.ceil(share * np.array(chosen.thresholds.value_fits)).astype(int)
    for runs, steps in efforts.tolist():
        batches = np.array_split(check.states.draw(rng, runs), ceil(runs / _AT_ONCE))
        parts = [Visits.of(flow, follow(flow, unconstrained, x)) for x in batches]
        if len((visits := Visits(*map(np.concatenate, zip(*parts, strict=True)))).x):
            yield Estimated(law.steering, fitted(flow, visits, steps, rng))


def with_good_value(law: Law, others: Iterable[Form], held_out: Visits) -> Law:
    """The law with the first V that is good enough, of its own and the `others`; or the best."""
    form, error = law.form, held_out.error(law.form)
    # A solution of the HJB equation on the box is judged on the box, and not near the origin.
    judged = held_out.initial.error(form) if isinstance(form, Polynomial) else error
    if judged > _GOOD_ENOUGH and len(held_out.x):
        for other in others:
            if (other_error := held_out.error(other)) < error:
                form, error = other, other_error
            if error <= _GOOD_ENOUGH:
                break
    report = replace(law.report, value_error=error)
    return Law(form, law.actuator, law.penalty.constraint, law.units, report)
