"""The trajectory method with its defaults, on plants of many kinds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ... import models
from ...extensions.open_loop.assess import assess
from ...extensions.open_loop.flow import SearchFlow
from ...extensions.open_loop.optimum import demand_of
from ...extensions.open_loop.plant import searched
from ...extensions.trajectory.verdict import verdict_on
from ...interface.simulate import simulate
from ...law.law import Law
from ...problem.problem import Problem
from ...simulation.batch import follow
from ...simulation.controller import controller
from ...tensor.linalg import Array
from .. import fingerprint
from ..case import Declaration
from ..store import Store
from . import plants
from .common import MEDIAN_GAP, SHARE_SAVED, Data, summary

PLANTS: dict[str, Callable[[], Problem]] = {
    "oscillator": plants.oscillator,
    "aircraft": plants.aircraft,
    "flock": plants.flock,
    "burgers": plants.burgers,
    "allen_cahn": partial(models.allen_cahn, 20, u_max=2),
    "lorenz": plants.chaotic_lorenz,
    "pendulum": plants.weak_pendulum,
    "cart_pole": plants.cart_pole,
    "vtol": plants.vtol,
    "rotary_pendulum": plants.rotary_pendulum,
    "speed_limit": plants.speed_limit,
    "obstacle": plants.obstacle,
    "short_rail": plants.short_rail,
}
_UNDER_LIMITS = 10  # times as many starts, since a limit that is broken only rarely matters too
_STRICTNESS, _NEAR = 50.0, 1e-3  # of the batched runs from those, and a clearance that is suspect


@Declaration(
    "survey",
    lambda plant: fingerprint.of(PLANTS[plant]()),
    {"saved": SHARE_SAVED, "median_gap": MEDIAN_GAP},
)
def survey(
    store: Store, plant: str, states: int = 100, seed: int = 0, method: str = "trajectory"
) -> Data:
    """Gaps from so many fresh `states`, and the share saved of the starts that can be saved."""
    problem = PLANTS[plant]()
    label = {"model": plant, "gamma": None, "domain": None}  # `hard_problem` has the same laws
    law = store.law(problem, label, method=method, seed=seed)
    x = problem.sample(states * (_UNDER_LIMITS if problem.standard.region else 1), 1 + seed)
    judged = np.vstack([x[:states], _lost(problem, law, x[states:])])
    found = assess(problem, law, judged, optima=len(judged), seed=seed, progress=False)
    verdict, hopeless = verdict_on(found, states), np.isinf(found.optimal_costs)
    gaps = verdict.gaps
    return summary(law) | {
        "outcome": law.report.outcome,
        "kind": law.report.details.get("kept", "smooth"),
        "starts": len(x),
        "saved": 1 - verdict.lost / (len(x) - hopeless.sum()),
        "hopeless": hopeless.sum(),
        "gaps": gaps,
        "with_gap": len(gaps),
        "median_gap": np.median(gaps),
        "gap_90": np.quantile(gaps, 0.9, method="lower"),
        "worst_gap": gaps[np.isfinite(gaps)].max(),
        "audited_gap": law.report.median_gap,
    }


def _lost(problem: Problem, law: Law, x: Array) -> Array:
    """`simulate` decides, for the starts whose batched run fails or comes near a limit."""
    if not len(x):
        return x
    standard = problem.standard
    z, demand = standard.units.standard_state(x), demand_of(standard, controller(standard, law))
    flow = replace(SearchFlow.of(standard, z).careful(), strictness=_STRICTNESS, allowance=_NEAR)
    suspects = x[np.isinf(follow(flow, demand, z).cost)]
    runs = (simulate(problem, law, x0, rtol=searched(problem).rough_rtol) for x0 in suspects)
    return suspects[np.array([not run.stabilised for run in runs], bool)]
