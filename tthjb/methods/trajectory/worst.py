"""The start from which a finished law is furthest from the optimum.

A bad region can be too small for the audit's few starts. Runs cost far less than searches, so many
more starts are run, and only the suspects among them are searched from.
"""

from typing import NamedTuple

import numpy as np

from ...law.forms import Value
from ...rollout.batch import follow
from ...rollout.gaps import gaps, outdone
from ...rollout.search.multistart import FEW_STATES, MANY_STATES
from ...tensor.linalg import Array
from .audit import Auditor
from .starts import Starts
from .steering import Steering

BAD = 0.25  # a worst gap that is warned of
# By the most states that a plant may have: the starts that are run, and the suspects of each kind.
_EFFORT = {FEW_STATES: (2048, 5), MANY_STATES: (256, 2), np.inf: (64, 1)}
_SUSPICIOUS = 1.1  # a cost over LQR's, or over the law's own V


class Worst(NamedTuple):
    gap: float
    start: Array


def among(starts: Array, costs: Array, optima: Array) -> Worst:
    """Its gap is -inf if none is known."""
    found = np.nan_to_num(gaps(costs, optima), nan=-np.inf, posinf=np.inf)
    found[outdone(optima, costs)] = -np.inf
    return Worst(float(found.max()), starts[found.argmax()])


def screened(
    auditor: Auditor, law: Steering, value: Value, starts: Starts, rng: np.random.Generator
) -> list[Worst]:
    """Suspects are lost, or cost much more than under LQR, or than the law's own V expects."""
    flow = auditor.flow.adaptive()
    count, each = next(effort for most, effort in _EFFORT.items() if flow.problem.dim <= most)
    x = flow.problem.wrap(np.vstack([starts.held_out, starts.draw(rng, count)]))
    costs, by_lqr = (follow(flow, demand, x).cost for demand in (law.demand, flow.lqr))
    with np.errstate(all="ignore"):
        over_value = np.where(np.isfinite(costs), costs / np.abs(value(x)[0]), 0)
        excesses = np.nan_to_num([costs / by_lqr, over_value])
    rows = set(np.flatnonzero(np.isinf(costs))[:each])
    for excess in excesses:
        rows |= {i for i in np.argsort(-excess)[:each] if excess[i] > _SUSPICIOUS}
    if not rows:
        return []
    suspects = x[sorted(rows)]
    costs = follow(auditor.flow, law.demand, suspects).cost
    by_lqr = follow(auditor.flow, flow.lqr, suspects).cost
    optima = np.minimum(auditor.search(law, suspects, rng, thorough=False), by_lqr)
    return [among(suspects, costs, optima)]
