"""The Galerkin law with `stabilise=True` on the stated Allen-Cahn plants, and its baselines."""

import numpy as np

from ...arguments.limits import SOLVER_DIMENSION
from ...evaluate import simulate
from ...law.forms import lqr_weight
from ...laws import lqr
from ...optimum import open_loop
from ...paper.equation import Batched
from ...problem.fingerprint import Fingerprint
from ...storage.archive import Content
from ...tensor.linalg import Array
from ..case import Declaration, Tolerance
from ..store import Store
from .allen_cahn import Changes, closed_loop, stated, stated_fingerprint
from .records import (
    DETERMINISTIC,
    OPTIMUM,
    SHARE_STABILISED,
    summary,
    trace,
)

_REPORTED = "radius", "chosen_step", "held_out_stabilised", "cost_over_lqr", "equations_converged"


def _fingerprint(size: int, directions: int, changes: Changes) -> Fingerprint:
    return stated_fingerprint(size, directions, None, changes)


@Declaration(
    "stabilised",
    _fingerprint,
    {
        "law.cost": Tolerance(0.04),
        "held_out_stabilised": SHARE_STABILISED,
    },  # the seed moves the radius
    limits={"size": SOLVER_DIMENSION},
)
def stabilised(
    store: Store,
    size: int,
    directions: int = 1,
    n: int = 5,
    method: str = "galerkin",
    seed: int = 0,
    *,
    changes: Changes = None,
) -> Content:
    """With `size` points in each of the `directions` of space, and two inputs in 2D."""
    problem, label = stated(size, directions, None, changes)
    law = store.law(problem, label, method=method, seed=seed, n=n, stabilise=True)
    reported = {name: law.report.details.get(name) for name in _REPORTED}
    return summary(law) | reported | {"law": closed_loop(problem, law, problem.x0, 2)}


@Declaration("cost_range", _fingerprint, {"optimum.cost": OPTIMUM, "lqr.accrued": DETERMINISTIC})
def cost_range(
    store: Store,
    size: int,
    directions: int = 1,
    method: str = "trajectory",
    seed: int = 0,
    *,
    changes: Changes = None,
) -> Content:
    """The best open-loop control from x₀ that is found, and LQR."""
    problem, _ = stated(size, directions, None, changes)
    return {
        "optimum": trace(open_loop(problem, problem.x0, seed=seed)),
        "lqr": closed_loop(problem, lqr(problem), problem.x0, 2),
    }


@Declaration("modified_lqr", _fingerprint, {"idle.cost": OPTIMUM, "clipped.cost": OPTIMUM})
def modified_lqr(
    store: Store, size: int, directions: int = 1, *, changes: Changes = None
) -> Content:
    """Two controls without a Galerkin V, each with the parameter that is best for x₀ itself.

    "idle" is LQR within a region, and u = 0 outside it. "clipped" is LQR, cut off at a bound.
    """
    problem, _ = stated(size, directions, None, changes)
    linear, weights = lqr(problem), problem.weights / problem.weights.sum()

    def idle(radius: float) -> Batched:
        def control(x: Array) -> Array:
            distance = (x / (radius * problem.domain)) ** 2 @ weights
            return lqr_weight(distance)[0][:, None] * linear(x)

        return control

    def clipped(bound: float) -> Batched:
        return lambda x: np.clip(linear(x), -bound, bound)

    measured = {}
    for family, values in ((idle, np.geomspace(0.08, 0.5, 16)), (clipped, np.geomspace(1, 20, 16))):
        runs = (simulate(problem, family(value), problem.x0, 60, rtol=1e-5) for value in values)
        best = values[np.argmin([run.cost for run in runs])]
        measured[family.__name__] = closed_loop(problem, family(best), problem.x0, 2) | {"at": best}
    return measured
