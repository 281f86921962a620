"""Times and memory. Each case should run alone, in a new process."""

import ctypes
import shutil
import subprocess
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ... import models
from ...arguments.checks import Keywords
from ...extensions.export.c99 import to_c
from ...law.law import Law
from ...paper.assembly import Assembly, SolverWarning
from ...paper.space import Space, monomials
from ...problem.fingerprint import Fingerprint, fingerprint_of
from ...problem.problem import Problem
from ...solve import solve
from ...storage.archive import Content
from ...tensor.linalg import Array
from ...trajectory.processes import FORKS_SAFELY
from ..case import Declaration
from ..store import Store
from .allen_cahn import PATCHES, line_fingerprint, line_law
from .fokker_planck import model_fingerprint
from .records import EFFORT, require_finished

_FINEST = 1023  # the Fokker-Planck grid that the paper reduces


def _problem(model: str, size: int, u_max: float | None) -> Problem:
    if model == "fokker_planck":
        full = models.fokker_planck(_FINEST)
        return full.reduced_problem(full.reduce(size))
    if model.startswith("2d"):
        return models.allen_cahn_2d(size, PATCHES if model == "2d_two_inputs" else PATCHES[:1])
    problem = models.allen_cahn(size, u_max=u_max)
    if model == "callables":  # nothing but three functions
        b = np.asarray(problem.actuator)
        return Problem(size, problem.drift, lambda x: np.tile(b, (len(x), 1)), problem.state_cost)
    return problem


def _fingerprint(model: str, size: int, u_max: float | None) -> Fingerprint:
    if model == "fokker_planck":
        return model_fingerprint(_FINEST)
    return fingerprint_of(_problem(model, size, u_max))


# The rank of a trajectory solve is not compared, since the seed decides when it turns to a network.
@Declaration("timing", _fingerprint, by_method={"galerkin": {"rank": EFFORT}})
def timing(
    store: Store,
    model: str,
    size: int,
    method: str = "galerkin",
    n: int | None = None,
    u_max: float | None = None,
    scheme: str | None = None,
    threads: int = 2,
    *,
    seed: int = 0,
    shift: float | None = None,
) -> Content:
    """One whole call of `solve`."""
    options: Keywords = {"scheme": scheme} if scheme else {}
    options |= {"shift": shift} if shift else {}
    if method == "trajectory" and FORKS_SAFELY:
        options["workers"] = threads
    if model == "fokker_planck":
        options |= {"tol": 1e-4, "initial": "lqr"}
    with threadpool_limits(threads), warnings.catch_warnings():
        warnings.simplefilter("ignore", SolverWarning)
        problem = _problem(model, size, u_max)
        started = time.perf_counter()
        law = solve(problem, n, method=method, seed=seed, progress=False, **options)
        seconds = time.perf_counter() - started
    require_finished(law)
    share = matmul_share(problem, law.report.max_rank, n or 5) if method == "galerkin" else None
    measured = {"seconds": seconds, "rank": law.report.max_rank, "matmul_share": share}
    return measured | {"provenance": {"threads": threads}}


def matmul_share(problem: Problem, rank: int, n: int) -> float:
    """The speed of AMEn's local operator at the middle site, over that of a large square product.

    Both run in single precision on one thread. Only the operator's two products with its
    interfaces count as work, so this is a lower bound.
    """
    space = Space(problem.dim, n, 2 * n, monomials(n))
    drift = Assembly(problem.standard, space, 1e-3, np.random.default_rng(0), rate=10.0).drift
    k = problem.dim // 2
    sizes = [(rank, drift.ranks[k] * rank), (drift.ranks[k + 1] * rank, rank), (rank, n, rank)]
    left, right, x, square = (np.ones(shape, np.float32) for shape in [*sizes, (1000, 1000)])
    with threadpool_limits(1):
        push = drift.site(k, left)
        seconds = _best(lambda: push(x).reshape(-1, len(right)) @ right)
        peak = 2e9 / _best(lambda: square @ square)
    return 2 * n * rank * (left.size + right.size) / seconds / peak


def _best(function: Callable[[], object]) -> float:
    """Seconds per call, in the best of five rounds."""
    calls = max(1, int(0.03 / timeit.timeit(function, number=1)))
    return min(timeit.repeat(function, number=calls, repeat=5)) / calls


@Declaration("contraction", lambda points: fingerprint_of(models.allen_cahn_2d(points)))
def contraction(store: Store, points: int, rank: int, method: str = "galerkin") -> Content:
    """`matmul_share` for a 2D solve that is too long to repeat."""
    return {"matmul_share": matmul_share(models.allen_cahn_2d(points), rank, 5)}


@Declaration("reduction", model_fingerprint)
def reduction(store: Store, D: int, d: int) -> Content:
    model, started = models.fokker_planck(D), time.perf_counter()
    model.reduce(d)
    return {"seconds": time.perf_counter() - started}


@Declaration("latency", line_fingerprint)
def latency(store: Store, d: int, method: str = "trajectory", *, seed: int = 0) -> Content:
    """Microseconds for one control of the Allen-Cahn law, in Python and in C."""
    problem, law = line_law(store, d, method, seed)
    return {"python": 1e6 * _best(lambda: law(problem.x0)), "c": _in_c(law, problem.x0)}


def _in_c(law: Law, x: Array) -> float | None:
    """Called through ctypes, whose overhead is included. None without a C compiler."""
    if (compiler := shutil.which("cc")) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder) / "law.c", Path(folder) / "law.so"
        to_c(law, source)
        flags = ["-std=c99", "-O2", "-shared", "-fPIC"]
        subprocess.run([compiler, *flags, source, "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(str(library)).tthjb_control
        state = (ctypes.c_double * law.dim)(*x)
        u = (ctypes.c_double * law.inputs)()
        return 1e6 * _best(lambda: function(state, u))
