"""The trajectory method on problems with many local optima."""

import time

import numpy as np

from ...assess import assess
from ...evaluate import simulate
from ...laws import lqr
from ...optimum import open_loop
from ...problem.fingerprint import Fingerprint, fingerprint_of
from ...problem.problem import Problem
from ...simulation.run import Run
from ...storage.archive import Content
from ...tensor.linalg import Array
from ..case import Declaration
from ..plants.odes import cart_pole, chaotic_lorenz, weak_pendulum
from ..plants.pdes import slow_interfaces
from ..store import Store
from .records import (
    MEDIAN_GAP,
    OPTIMUM,
    SHARE_STABILISED,
    summary,
    trace,
)

_HANGING = np.pi - 0.01
_PIXELS = 121


def example(
    system: str, gamma: float | None = None, domain: float | None = None
) -> tuple[Problem, Array, float]:
    """The problem, its example initial state, and a time by which its runs have settled."""
    if system == "slow_interfaces":
        problem, x0, t_final = *slow_interfaces(), 1000.0
    else:
        make, start, t_final = {
            "lorenz": (chaotic_lorenz, [10.0, 10, 10], 15.0),
            "pendulum": (weak_pendulum, [_HANGING, 0], 50.0),
            "cart_pole": (cart_pole, [0, _HANGING, 0, 0], 30.0),
        }[system]
        problem, x0 = make(), np.array(start)
    changes = {name: value for name, value in (("gamma", gamma), ("domain", domain)) if value}
    return problem.replace(**changes), x0, t_final


def _fingerprint(system: str, gamma: float | None, domain: float | None) -> Fingerprint:
    problem, x0, t_final = example(system, gamma, domain)
    return fingerprint_of(problem, x0=x0, t_final=t_final)


# The law's cost from the example state is not compared, since it depends on the seed.
@Declaration(
    "hard_problem",
    _fingerprint,
    {"saved": SHARE_STABILISED, "median_gap": MEDIAN_GAP, "optimum.cost": OPTIMUM},
)
def hard_problem(
    store: Store,
    system: str,
    states: int = 100,
    seed: int = 0,
    method: str = "trajectory",
    *,
    gamma: float | None = None,
    domain: float | None = None,
) -> Content:
    """The default law's optimality gaps, from random states and from the example's own."""
    problem, x0, t_final = example(system, gamma, domain)
    label = {"model": system, "gamma": gamma, "domain": domain}
    law = store.law(problem, label, method=method, seed=seed)
    x, started = problem.sample(states, 1 + seed), time.perf_counter()
    fresh = assess(problem, law, x, optima=states, t_final=t_final, seed=seed, progress=False)
    measured: Content = {"assess_seconds": time.perf_counter() - started, "gaps": fresh.gaps}
    saved = np.isfinite(fresh.costs)
    measured |= {"saved": saved.mean(), "saved_by_lqr": np.isfinite(fresh.lqr_costs).mean()}
    measured["value_error"] = np.median(np.abs(law.value(x[saved]) / fresh.costs[saved] - 1))
    measured |= {"median_gap": fresh.median_gap, "audited_gap": law.report.median_gap}
    measured["gap_90"] = np.quantile(fresh.gaps, 0.9, method="lower")
    runs = {
        "law": simulate(problem, law, x0, t_final, rtol=1e-5),
        "lqr": simulate(problem, lqr(problem), x0, t_final, rtol=1e-5),
        "optimum": open_loop(problem, x0, seed=seed),
    }
    if problem.dim <= 3:  # u on the plane of the first two states, through x0
        axes = np.linspace(-1.5, 1.5, _PIXELS)[:, None] * problem.domain[:2]
        plane = np.tile(x0, (_PIXELS, _PIXELS, 1))
        plane[..., 0], plane[..., 1] = axes[:, :1], axes[:, 1]
        controls = law(plane.reshape(-1, problem.dim)).reshape(_PIXELS, _PIXELS)
        measured |= {"axes": axes.T, "controls": controls.round(2)}
    return summary(law) | measured | {name: _path(run) for name, run in runs.items()}


def _path(run: Run) -> Content:
    return trace(run) | {"x": run.x[:: 1 + len(run.t) // 300, :4]}
