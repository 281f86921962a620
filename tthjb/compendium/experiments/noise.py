"""Problems with noise or a horizon whose values are known from other methods."""

from typing import NamedTuple

import numpy as np

from ...evaluate import simulate
from ...problem.fingerprint import Fingerprint, fingerprint_of
from ...problem.problem import Problem
from ...storage.archive import Content
from ...tensor.linalg import Array
from ..case import Declaration, Tolerance
from ..plants.stochastic import (
    allen_cahn_to_a_horizon,
    coupled_wells,
    logarithmic,
    wells,
)
from ..store import Store
from .records import GALERKIN_COST, SAME

NAMES = "allen_cahn", "allen_cahn_finer", "wells", "metastable", "coupled", "logarithmic"


class NoisyExample(NamedTuple):
    """`exact` is V at `x0` and t = 0. `n` and `tol` are what the problem is solved with."""

    problem: Problem
    x0: Array
    exact: float
    n: int
    tol: float = 1e-3


def example(name: str) -> NoisyExample:
    """The exact values are by the Cole-Hopf transform, importance sampling or an adjoint method."""
    if n := {"allen_cahn": 5, "allen_cahn_finer": 7}.get(name):
        return NoisyExample(allen_cahn_to_a_horizon(), np.full(32, 1.2), 2.515425, n, 1e-2)
    if name == "deep_well":
        return NoisyExample(wells(5, 3, 1, 1.7), -np.ones(1), 8.66736, 40)
    if name == "wells":
        return NoisyExample(wells([0.1] * 50, [0.05] * 50, 0.5, 3), -np.ones(50), 9.687235, 16)
    if name == "metastable":
        deep = np.arange(10) < 3
        problem = wells(np.where(deep, 5, 1), np.where(deep, 3, 1), 1, np.where(deep, 1.7, 2.2))
        return NoisyExample(problem, -np.ones(10), 41.70122, 40)
    if name == "coupled":
        return NoisyExample(coupled_wells(), -np.ones(20), 34.421, 16, 3e-3)
    return {"logarithmic": NoisyExample(logarithmic(), np.zeros(100), 4.5901617, 5)}[name]


def _fingerprint(name: str) -> Fingerprint:
    named = example(name)
    return fingerprint_of(named.problem, x0=named.x0, settings=[named.n, named.tol])


@Declaration(
    "in_time", _fingerprint, {"value": GALERKIN_COST, "outcome": SAME, "cost": Tolerance(0.05)}
)
def in_time(store: Store, name: str, method: str = "galerkin", *, seed: int = 0) -> Content:
    """One solve, timed without its check, and its cost from the state whose value is known."""
    problem, x0, exact, n, tol = example(name)
    law = store.law(problem, {"model": name}, method=method, n=n, tol=tol, seed=seed)
    report, run = law.report, simulate(problem, law, x0, paths=500, seed=seed)
    measured = {"value": law.value(x0, 0), "exact": exact, "n": n, "tol": tol}
    measured |= {"cost": run.cost, "cost_error": run.cost_error, "outcome": report.outcome}
    measured |= {"steps": len(report.history), "rank": report.max_rank}
    measured |= {key: report.details[key] for key in ("value_error", "check_time", "provenance")}
    return measured | {"seconds": report.time - report.details["check_time"]}
