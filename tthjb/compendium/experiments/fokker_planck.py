"""The Fokker-Planck experiments of Section 4.2. Every law drives the full, unshifted model."""

from functools import cache
from typing import Any

import numpy as np

from ... import models
from ...feedback.simulate import simulate
from ...models.fokker_planck import FokkerPlanck
from ...models.reduction import Reduction
from ...solvers.lqr import lqr
from ..store import Store
from .common import Data, summary

_TIMES = np.linspace(0, 20, 201)  # the published costs are trapezoid sums on this grid


def box(D: int) -> float:
    """The paper's half-width 20 at D = 1023. On coarser grids its law stalls, so it shrinks."""
    return min(20.0, 20 * float(np.sqrt((D + 1) / 1024)))


@cache
def _reduced(D: int, d: int) -> tuple[FokkerPlanck, Reduction]:
    model = models.fokker_planck(D)
    return model, model.reduce(d)


def _runs(
    model: FokkerPlanck, law: Any, starts: tuple[str, ...] = ("uniform", "right_sided")
) -> Data:
    plant, found = model.problem(), {}
    for start in starts:
        run = simulate(plant, law, getattr(model, start), 20, times=_TIMES)
        if len(run.t) < len(_TIMES):
            raise RuntimeError(f"the closed loop from the {start} state {run.outcome}")
        size, late = plant.state_cost(run.x), (run.t >= 2) & (run.t <= 9)
        found[start] = {
            "t": run.t,
            "state_cost": size,
            "u": run.u[:, 0],
            "cost": np.trapezoid(run.running_cost, run.t),
            "integral": run.accrued,
            "decay": np.polyfit(run.t[late], np.log(size[late]), 1)[0],
        }
    return found


def full_lqr(store: Store, D: int, sigma: float = 0.2) -> Data:
    model = models.fokker_planck(D)
    return _runs(model, lqr(model.problem(sigma)), ("uniform",))


def hankel(store: Store, D: int) -> Data:
    return {"values": _reduced(D, 1)[1].hankel[:20]}


def reduced_law(
    store: Store,
    D: int,
    d: int,
    sigma: float = 0.2,
    method: str = "galerkin",
    seed: int = 0,
) -> Data:
    model, reduction = _reduced(D, d)
    options = {"n": 5, "tol": 1e-4, "initial": "lqr"} if method == "galerkin" else {}
    label = {"model": "fokker_planck", "D": D, "d": d, "sigma": sigma}
    law = store.law(
        model.reduced_problem(reduction, sigma, domain=box(D)),
        label,
        method=method,
        seed=seed,
        **options,
    )
    reach = np.abs(reduction.project @ np.array([model.uniform, model.right_sided]).T).max(axis=0)
    return summary(law) | _runs(model, model.feedback(reduction, law)) | {"reach": reach}


def reduced_lqr(store: Store, D: int, d: int, sigma: float = 0.2) -> Data:
    model, reduction = _reduced(D, d)
    return _runs(model, model.feedback(reduction, lqr(model.reduced_problem(reduction, sigma))))


def uncontrolled(store: Store, D: int) -> Data:
    return _runs(models.fokker_planck(D), None)
