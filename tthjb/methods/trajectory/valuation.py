"""The V that a finished law reports: what the law itself costs, where it runs."""

from math import ceil

import numpy as np

from ...arguments.callbacks import in_batches
from ...law.forms import Estimated, Value
from ...rollout.batch import Paths, follow
from ...rollout.flow import Flow
from ...tensor.linalg import Array
from . import imitation
from .adjoint import Samples
from .completion import complete
from .starts import Starts
from .steering import Steering

_GOOD_ENOUGH = 0.04  # a median error at which V stays the function whose gradient steers
_TAIL = 3e-3  # the share of a run's cost from which on its states are not judged
_RUNS = 512  # in one batch
_EFFORTS = ((1, 900), (3, 3000))  # batches and training steps: the second if the first falls short
_FULL_EFFORT = 128  # a solve with fewer trajectories than this gets that share of those


def valued(
    flow: Flow,
    steering: Steering,
    held_out: Paths,
    starts: Starts,
    samples: list[Samples],
    trajectories: int,
    rng: np.random.Generator,
) -> tuple[Value, float]:
    """The law's form, and the median relative error of its V on the `held_out` runs."""
    x, cost, weight = _visited(flow, held_out)
    first = held_out.usable

    def error(value: Value) -> float:
        """The worse of that at the starts and that along the runs."""
        if not first.any():
            return 1.0
        along = np.abs(in_batches(value, x)[0] / cost - 1)
        at_starts = np.abs(value(held_out.x[0, first])[0] / held_out.cost[first] - 1)
        middle = np.quantile(along, 0.5, weights=weight, method="inverted_cdf")
        return float(max(middle, np.median(at_starts)))

    forms: list[Value] = [] if steering.name == "switching" else [steering.form]
    if steering.name == "smooth":
        forms.append(complete(flow, steering.form, Samples.join(samples), rng))
    found = [(error(form), form) for form in forms]
    share = min(trajectories / _FULL_EFFORT, 1)
    for batches, steps in _EFFORTS:
        if found and (min(e for e, _ in found) <= _GOOD_ENOUGH or not first.any()):
            break
        runs, steps = ceil(share * _RUNS), ceil(share * steps)
        parts = [
            _visited(flow, follow(flow, steering.demand, starts.draw(rng, runs)))
            for _ in range(batches)
        ]
        seen = [np.concatenate(part) for part in zip(*parts, strict=True)]
        fitted = imitation.fit_value(
            flow, *(seen if len(seen[0]) else (x, cost, weight)), steps=steps, rng=rng
        )
        found.append((error(form := Estimated(steering.form, fitted)), form))
    least, best = min(found, key=lambda pair: pair[0])
    return best, least


def _visited(flow: Flow, paths: Paths) -> tuple[Array, Array, Array]:
    """The states of the runs that arrived, and the cost from there.

    Also their weights: one for a start, and one for each fall of that cost by the factor e.
    """
    rows = np.flatnonzero(paths.usable)
    count, spent = paths.count[rows], paths.spent[:, rows]
    fade = flow.problem.fade(flow.steps.length(paths.levels[:, rows]))
    cost = np.zeros_like(spent)
    later = flow.lqr.value(paths.x[count, rows])
    for j in range(len(spent) - 1, -1, -1):
        cost[j] = later = np.where(j < count, spent[j] + fade[j] * later, later)
    step, run = np.nonzero((np.arange(len(spent))[:, None] < count) & (cost > _TAIL * cost[0]))
    x, cost = paths.x[step, rows[run]], cost[step, run]
    kept = flow.lqr.value(x) > 0
    return x[kept], cost[kept], (spent[step, run] / cost + (step == 0))[kept]
