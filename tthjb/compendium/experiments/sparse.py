"""Times and memory for a large sparse plant. Each case should run alone, in a new process."""

import time

from ...evaluate import simulate
from ...laws import lqr
from ...optimum import open_loop
from ...problem.fingerprint import Fingerprint, fingerprint_of
from ...solve import solve
from ...storage.archive import Content
from ..case import Declaration
from ..plants.pdes import sparse_plant
from ..provenance import provenance, watch_machine
from ..store import Store
from .records import OPTIMUM, SAME, TRAJECTORY_COST

# Names the initial state, whose cosine series is the same on every grid and for every seed.
_START = 5


def _fingerprint(n: int, general: bool = True) -> Fingerprint:
    problem = sparse_plant(n, general=general)
    return fingerprint_of(problem, x0=problem.sample(1, _START))


@Declaration(
    "large_plant",
    _fingerprint,
    {"outcome": SAME, "cost": TRAJECTORY_COST, "lqr_cost": TRAJECTORY_COST},
)
def large_plant(
    store: Store, n: int, general: bool = False, method: str = "trajectory", *, seed: int = 0
) -> Content:
    """One solve on n × n cells, its check included; and its law and LQR on the full plant."""
    problem = sparse_plant(n, general=general)
    started = time.perf_counter()
    alone = watch_machine()
    law = solve(problem, method=method, seed=seed, progress=False)
    measured: Content = {"seconds": time.perf_counter() - started, "outcome": law.report.outcome}
    measured["provenance"] = {"peak_gb": provenance()["peak_gb"], "alone": alone()}
    measured |= {key: law.report.details[key] for key in ("reduced_order", "reduction_error")}
    plant = sparse_plant(n)
    x0 = plant.sample(1, _START)[0]
    costs = (simulate(plant, f, x0, 12, rtol=3e-3).cost for f in (law, lqr(plant)))
    return measured | dict(zip(("cost", "lqr_cost"), costs, strict=True))


@Declaration("coarse_optimum", _fingerprint, {"cost": OPTIMUM})
def coarse_optimum(store: Store, n: int, method: str = "trajectory", *, seed: int = 0) -> Content:
    """From the same start on a grid that is small enough to need no reduction."""
    problem = sparse_plant(n, general=True)
    return {"cost": open_loop(problem, problem.sample(1, _START)[0], seed=seed).cost}
