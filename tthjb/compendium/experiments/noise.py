"""Problems with noise or a horizon whose values are known from other methods."""

from typing import Any, NamedTuple

import numpy as np

from ...evaluate import simulate
from ...problem.problem import Problem
from ...tensor.linalg import Array
from ..case import Declaration, Fingerprint, Tolerance, fingerprint_of
from ..plants.odes import squares
from ..store import Store
from . import GALERKIN_COST, SAME, Data

NAMES = "allen_cahn", "allen_cahn_finer", "wells", "metastable", "coupled", "logarithmic"


class Example(NamedTuple):
    """`exact` is V at `x0` and t = 0. `n` and `tol` are what the problem is solved with."""

    problem: Problem
    x0: Array
    exact: float
    n: int
    tol: float = 1e-3


def nothing(x: Array) -> Array:
    return np.zeros(len(x))


def wells(depths: Any, weights: Any, horizon: float, domain: Any, **options: Any) -> Problem:
    """dx = (-4κx(x² - 1) + u) dt + dW in each state, with the terminal cost Σ ν (x - 1)²."""
    depths, weights = np.atleast_1d(depths), np.atleast_1d(weights)
    defaults: dict[str, Any] = {"noise": 1.0, "terminal_cost": lambda x: (x - 1) ** 2 @ weights}
    return Problem(
        len(depths),
        lambda x: -4 * depths * x * (x * x - 1),
        np.eye(len(depths)),
        nothing,
        0.5,
        domain,
        horizon=horizon,
        **defaults | options,
    )


def coupled_wells(d: int = 20) -> Problem:
    """The potential y'Cy in y = x² - 1, with the random C of Richter, Sallandt and Nüsken."""
    c = np.eye(d) + 0.1 * np.random.RandomState(42).randn(d, d)
    return Problem(
        d,
        lambda x: -2 * x * ((x * x - 1) @ (c + c.T)),
        np.eye(d),
        nothing,
        0.5,
        1.8,
        noise=1.0,
        horizon=0.3,
        terminal_cost=lambda x: squares(x - 1) / 2,
    )


def logarithmic(d: int = 100) -> Problem:
    """Of Han, Jentzen and E. Uniform states of this box have the noise's last variance."""
    return Problem(
        d,
        np.zeros_like,
        2 * np.eye(d),
        nothing,
        1.0,
        np.sqrt(6),
        noise=np.sqrt(2),
        horizon=1.0,
        terminal_cost=lambda x: np.log((1 + squares(x)) / 2),
        initial_states=np.zeros((1, d)),
    )


def allen_cahn_to_a_horizon(d: int = 32) -> Problem:
    """Of Oster, Sallandt and Schneider: finite differences with mirrored ghost points."""
    s, h = np.linspace(-1, 1, d, retstep=True)
    second = np.eye(d, k=1) + np.eye(d, k=-1) - 2 * np.eye(d)
    second[0, 1] = second[-1, -2] = 2
    linear = 0.2 * second.T / h**2 + np.eye(d)
    weights = np.r_[0.5, np.ones(d - 2), 0.5] * h

    def norm(x: Array) -> Array:
        return (x * x) @ weights

    heater = (s > -0.5) & (s < 0.2)
    return Problem(
        d, lambda x: x @ linear - x * x * x, heater, norm, 0.1, 2.0, horizon=1.0, terminal_cost=norm
    )


def example(name: str) -> Example:
    """The exact values are by the Cole-Hopf transform, importance sampling or an adjoint method."""
    if n := {"allen_cahn": 5, "allen_cahn_finer": 7}.get(name):
        return Example(allen_cahn_to_a_horizon(), np.full(32, 1.2), 2.515425, n, 1e-2)
    if name == "deep_well":
        return Example(wells(5, 3, 1, 1.7), -np.ones(1), 8.66736, 40)
    if name == "wells":
        return Example(wells([0.1] * 50, [0.05] * 50, 0.5, 3), -np.ones(50), 9.687235, 16)
    if name == "metastable":
        deep = np.arange(10) < 3
        problem = wells(np.where(deep, 5, 1), np.where(deep, 3, 1), 1, np.where(deep, 1.7, 2.2))
        return Example(problem, -np.ones(10), 41.70122, 40)
    if name == "coupled":
        return Example(coupled_wells(), -np.ones(20), 34.421, 16, 3e-3)
    return {"logarithmic": Example(logarithmic(), np.zeros(100), 4.5901617, 5)}[name]


def _fingerprint(name: str) -> Fingerprint:
    found = example(name)
    return fingerprint_of(found.problem, x0=found.x0, settings=[found.n, found.tol])


@Declaration(
    "in_time", _fingerprint, {"value": GALERKIN_COST, "outcome": SAME, "cost": Tolerance(0.05)}
)
def in_time(store: Store, name: str, method: str = "galerkin", *, seed: int = 0) -> Data:
    """One solve, timed without its check, and its cost from the state whose value is known."""
    problem, x0, exact, n, tol = example(name)
    law = store.law(problem, {"model": name}, method=method, n=n, tol=tol, seed=seed)
    report, run = law.report, simulate(problem, law, x0, paths=500, seed=seed)
    found = {"value": law.value(x0, 0), "exact": exact, "n": n, "tol": tol}
    found |= {"cost": run.cost, "cost_error": run.cost_error, "outcome": report.outcome}
    found |= {"steps": len(report.history), "rank": report.max_rank}
    found |= {key: report.details[key] for key in ("value_error", "check_time", "provenance")}
    return found | {"seconds": report.time - report.details["check_time"]}
