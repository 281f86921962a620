"""The Fokker-Planck experiments of Section 4.2. Every law drives the full, unshifted model."""

from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import svdvals

from ... import models
from ...arguments.limits import DIMENSION, SOLVER_DIMENSION
from ...evaluate import simulate
from ...law.law import Law
from ...laws import lqr
from ...models.fokker_planck import FokkerPlanck
from ...models.reduction import Reduction, gramian_factors
from ...problem.fingerprint import Fingerprint, fingerprint_of
from ...simulation.control import Feedback
from ...storage.archive import Content
from ..case import Declaration, Tolerance
from ..store import Store
from .records import DETERMINISTIC, GALERKIN_COST, SAME, summary

THEIR_FLOOR = 1e-12  # which the authors' solver adds to the reachability Gramian's diagonal
_FIRST_SHIFT = 5.0  # the paper's μ for this model
_MOST_STEPS = 300  # before an iteration is said not to converge
_SOLVED = 0.1  # a residual; the stopping rule alone can be met far from a solution
_STARTS = ("uniform", "right_sided")
_BOTH_COSTS = {f"{start}.cost": DETERMINISTIC for start in _STARTS}
_TIMES = np.linspace(0, 20, 201)  # the published costs are trapezoid sums on this grid


def box(D: int) -> float:
    """The paper's half-width 20 at D = 1023. On coarser grids its law stalls, so it shrinks."""
    return min(20.0, 20 * float(np.sqrt((D + 1) / 1024)))


@cache
def _reduced(D: int, d: int) -> tuple[FokkerPlanck, Reduction]:
    model = models.fokker_planck(D)
    return model, model.reduce(d)


@cache
def model_fingerprint(
    D: int, sigma: float = 0.0, gamma: float = 1e-2, domain: float | None = None
) -> Fingerprint:
    """Of the full model, with the box of the reduced one. Reducing it would take seconds."""
    model = models.fokker_planck(D)
    problem = model.problem(sigma, gamma, domain=domain or box(D))
    return fingerprint_of(problem, starts=[getattr(model, start) for start in _STARTS])


def _runs(
    model: FokkerPlanck,
    gamma: float,
    law: Feedback,
    starts: tuple[str, ...] = _STARTS,
) -> Content:
    plant, traces = model.problem(gamma=gamma), {}
    for start in starts:
        run = simulate(plant, law, getattr(model, start), 20, times=_TIMES)
        if len(run.t) < len(_TIMES):
            raise RuntimeError(f"the closed loop from the {start} state {run.outcome}")
        size, late = plant.state_cost(run.x), (run.t >= 2) & (run.t <= 9)
        traces[start] = {
            "t": run.t,
            "state_cost": size,
            "u": run.u[:, 0],
            "cost": np.trapezoid(run.running_cost, run.t),
            "integral": run.accrued,
            "decay": np.polyfit(run.t[late], np.log(size[late]), 1)[0],
        }
    return traces


@Declaration("full_lqr", model_fingerprint, {"uniform.cost": DETERMINISTIC})
def full_lqr(store: Store, D: int, sigma: float = 0.2, *, gamma: float = 1e-2) -> Content:
    model = models.fokker_planck(D)
    return _runs(model, gamma, lqr(model.problem(sigma, gamma)), _STARTS[:1])


# The last of the twenty values are 10⁻⁶ of the first, so rounding reaches them.
@Declaration("hankel", model_fingerprint, {"values": Tolerance(1e-4, 1e-8)})
def hankel(store: Store, D: int, *, floor: float = 0.0) -> Content:
    """The reachability Gramian gains `floor` times the identity."""
    model, eye = models.fokker_planck(D), np.eye(D - 1)
    reach, observe = gramian_factors(model.A.toarray(), [model.N.toarray()], model.B[:, None], eye)
    if floor:
        reach = np.hstack([reach, np.sqrt(floor) * eye])
    return {"values": svdvals(observe.T @ reach)[:20]}


def _law(
    store: Store, D: int, d: int, sigma: float, gamma: float, domain: float | None, **options: Any
) -> Law:
    model, reduction = _reduced(D, d)
    if options["method"] == "galerkin":
        options |= {"n": 5, "tol": 1e-4, "initial": "lqr"}
        options |= {"shift": _FIRST_SHIFT} if options["scheme"] == "paper" else {}
    label = {"model": "fokker_planck", "D": D, "d": d, "sigma": sigma, "gamma": gamma, "a": domain}
    problem = model.reduced_problem(reduction, sigma, gamma, domain=domain or box(D))
    return store.law(problem, label, **options)


# The full, unshifted model is not what a law is optimal for, so its cost there moves in proportion
# to the law's error: by up to 1.6% with the seed of a trajectory law.
@Declaration(
    "reduced_law",
    model_fingerprint,
    {"uniform.cost": GALERKIN_COST, "reach": DETERMINISTIC},
    by_method={"trajectory": {"uniform.cost": Tolerance(0.05)}},
    limits={"D": DIMENSION, "d": SOLVER_DIMENSION},
)
def reduced_law(
    store: Store,
    D: int,
    d: int,
    sigma: float = 0.2,
    method: str = "galerkin",
    seed: int = 0,
    *,
    scheme: str = "auto",
    gamma: float = 1e-2,
    domain: float | None = None,
    signals: bool = True,
) -> Content:
    """Without `signals`, the right-sided start is not run."""
    model, reduction = _reduced(D, d)
    options = {"scheme": scheme} if method == "galerkin" else {}
    law = _law(store, D, d, sigma, gamma, domain, method=method, seed=seed, **options)
    reach = np.abs(reduction.project @ np.array([model.uniform, model.right_sided]).T).max(axis=0)
    runs = _runs(model, gamma, model.feedback(reduction, law), _STARTS if signals else _STARTS[:1])
    return summary(law) | runs | {"reach": reach}


# The steps are not compared: for one seed in fifty, the default scheme takes thrice as many.
@Declaration("convergence", model_fingerprint, {"converged": SAME}, revision=2)
def convergence(
    store: Store,
    D: int,
    d: int,
    sigma: float,
    domain: float,
    scheme: str,
    method: str = "galerkin",
    *,
    seed: int = 0,
) -> Content:
    """Whether `scheme` solves the equations by itself, without handing over to another."""
    options = {"method": method, "scheme": scheme, "seed": seed, "max_iterations": _MOST_STEPS}
    report = _law(store, D, d, sigma, 1e-2, domain, **options).report
    alone = all(step["scheme"] == report.history[0]["scheme"] for step in report.history)
    solved = report.converged and alone and report.residual < _SOLVED
    measured = {
        "converged": float(solved),
        "steps": len(report.history),
        "residual": report.residual,
    }
    return measured | {"scheme_used": report.scheme}


@Declaration("reduced_lqr", model_fingerprint, _BOTH_COSTS)
def reduced_lqr(
    store: Store, D: int, d: int, sigma: float = 0.2, *, gamma: float = 1e-2
) -> Content:
    model, reduction = _reduced(D, d)
    return _runs(
        model, gamma, model.feedback(reduction, lqr(model.reduced_problem(reduction, sigma, gamma)))
    )


@Declaration("uncontrolled", model_fingerprint, _BOTH_COSTS)
def uncontrolled(store: Store, D: int) -> Content:
    return _runs(models.fokker_planck(D), 1.0, None)
