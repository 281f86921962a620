"""The trajectory method on plants beyond the paper's."""

from dataclasses import replace

import numpy as np

from ...assess import assess
from ...evaluate import simulate
from ...law.law import Law
from ...open_loop.flow import OptimiserFlow
from ...open_loop.plant import unconstrained_of
from ...plants import plant_of
from ...problem.fingerprint import fingerprint_of
from ...problem.problem import Problem
from ...simulation.batch import follow
from ...simulation.control import controller
from ...storage.archive import Content
from ...tensor.linalg import Array
from ..case import Declaration
from ..plants import SURVEY
from ..store import Store
from .records import MEDIAN_GAP, SHARE_STABILISED, summary

# A problem with state constraints gets this many times as many initial states, since a rare
# violation matters too.
_UNDER_LIMITS = 10
_STRICTNESS = 50.0  # divides the error of a step in the batched runs from those further states
_NEAR = 1e-3  # such a run is repeated by `simulate` if it comes this near a constraint


@Declaration(
    "survey",
    lambda plant: fingerprint_of(SURVEY[plant]()),
    {"saved": SHARE_STABILISED, "median_gap": MEDIAN_GAP},
)
def survey(
    store: Store, plant: str, states: int = 100, seed: int = 0, method: str = "trajectory"
) -> Content:
    """Gaps from so many fresh `states`, and the stabilised share of the stabilisable ones."""
    problem = SURVEY[plant]()
    label = {"model": plant, "gamma": None, "domain": None}  # `hard_problem` has the same laws
    law = store.law(problem, label, method=method, seed=seed)
    x = problem.sample(states * (_UNDER_LIMITS if problem.standard.region else 1), 1 + seed)
    judged = np.vstack([x[:states], _lost(problem, law, x[states:])])
    assessment = assess(problem, law, judged, optima=len(judged), seed=seed, progress=False)
    runs = replace(assessment._comparison, sampled=states)
    hopeless = np.isinf(assessment.optimal_costs)
    gaps = runs.gaps
    return summary(law) | {
        "outcome": law.report.outcome,
        "kind": law.report.kept or "smooth",
        "starts": len(x),
        "saved": 1 - runs.avoidable_failures.sum() / (len(x) - hopeless.sum()),
        "hopeless": hopeless.sum(),
        "gaps": gaps,
        "with_gap": len(gaps),
        "median_gap": np.median(gaps),
        "gap_90": np.quantile(gaps, 0.9, method="lower"),
        "worst_gap": gaps[np.isfinite(gaps)].max(),
        "audited_gap": law.report.median_gap,
    }


def _lost(problem: Problem, law: Law, x: Array) -> Array:
    """`simulate` decides wherever the batched run fails or comes near a constraint."""
    if not len(x):
        return x
    standard = problem.standard
    z = standard.units.standard_state(x)
    unconstrained = unconstrained_of(standard, controller(standard, law))
    flow = replace(OptimiserFlow.of(standard, z).careful(), strictness=_STRICTNESS, allowance=_NEAR)
    suspects = x[np.isinf(follow(flow, unconstrained, z).cost)]
    runs = (simulate(problem, law, x0, rtol=plant_of(problem).rough_rtol) for x0 in suspects)
    return suspects[np.array([not run.stabilised for run in runs], bool)]
