"""The Allen-Cahn experiments of Section 4.1."""

import time
import warnings
from math import isqrt
from typing import Any

import numpy as np

from ... import models
from ...arguments.checks import Keywords
from ...arguments.limits import SOLVER_DIMENSION
from ...assess import assess
from ...evaluate import simulate
from ...law.law import Law
from ...laws import lqr
from ...models.allen_cahn import AllenCahn
from ...optimum import open_loop
from ...paper.assembly import SolverWarning
from ...plants import plant_of
from ...problem.fingerprint import Fingerprint, fingerprint_of
from ...problem.problem import Problem
from ...simulation.control import Feedback
from ...solve import solve
from ...standard import riccati
from ...storage.archive import Content
from ...tensor.linalg import Array
from ..case import Declaration, Tolerance
from ..plants.catalogue import PATCHES
from ..store import Store
from . import control_rank
from .records import (
    DETERMINISTIC,
    EFFORT,
    GALERKIN_COST,
    GALERKIN_VALUE,
    MEDIAN_GAP,
    OPTIMUM,
    SAME,
    SHARE_STABILISED,
    TRAJECTORY_COST,
    summary,
    trace,
)

ROUGH: Content = {"n": 5, "rank": 3, "trajectories": 32, "tol": 1e-2, "audit": False}
_SNAPSHOT = 0.6  # the time at which a run's state is kept for a figure
_SIMULATED_EVERY = 10  # the number of steps between two iterates whose costs are recorded
_TYPICAL_STARTS = 500  # the number of initial states at which a bounded control is sampled
_THEIR_CROSS = 3e-4  # the tolerance to which the authors' solver builds u, at δ = 10⁻³
_TIMES = np.r_[0:0.1:0.005, 0.1:3.19:0.025, 3.2:9.9:0.2, 10:30.5:1.0].round(3)


Changes = Keywords | None  # from the paper's gamma, sigma, domain and patch


def _line(d: int, u_max: float | None = None, changes: Changes = None) -> tuple[AllenCahn, Content]:
    label = {"model": "allen_cahn", "d": d, "u_max": u_max, "changes": changes}
    return models.allen_cahn(d, u_max=u_max, **changes or {}), label


def line_law(
    store: Store,
    d: int,
    method: str,
    seed: int = 0,
    u_max: float | None = None,
    changes: Changes = None,
    **options: Any,
) -> tuple[AllenCahn, Law]:
    """The 1D problem and its law. Defaults are spelt out, so that equal solves share a file."""
    problem, label = _line(d, u_max, changes)
    if method == "galerkin":
        options = {"n": 5, "tol": 1e-3, "scheme": "implicit", "shift": None} | options
    return problem, store.law(problem, label, method=method, seed=seed, **options)


def square(points: int, inputs: int, changes: Changes = None) -> tuple[AllenCahn, Content]:
    label = {"model": "allen_cahn_2d", "points": points, "inputs": inputs, "changes": changes}
    options = dict(changes or {})
    first = [options.pop("patch")] * 2 if "patch" in options else PATCHES[0]
    return models.allen_cahn_2d(points, [first, PATCHES[1]][:inputs], **options), label


def stated(
    size: int, directions: int, u_max: float | None, changes: Changes
) -> tuple[AllenCahn, Content]:
    """The plant that a stabilising law is made for, which has two inputs in 2D."""
    return _line(size, u_max, changes) if directions == 1 else square(size, 2, changes)


def _fingerprint(problem: AllenCahn) -> Fingerprint:
    everywhere = np.asarray(problem.everywhere().actuator)
    return fingerprint_of(problem, x0=problem.x0, other_plant=everywhere)


def line_fingerprint(d: int, u_max: float | None = None, changes: Changes = None) -> Fingerprint:
    return _fingerprint(_line(d, u_max, changes)[0])


def _square_fingerprint(points: int, changes: Changes) -> Fingerprint:
    return _fingerprint(square(points, 1, changes)[0])


def _hautus_fingerprint(points: int, changes: Changes) -> Fingerprint:
    return _fingerprint(square(points, 2, changes)[0])


def stated_fingerprint(
    size: int, directions: int, u_max: float | None, changes: Changes
) -> Fingerprint:
    return _fingerprint(stated(size, directions, u_max, changes)[0])


def closed_loop(plant: Problem, law: Feedback, x0: Array, longer: int = 1) -> Content:
    run = simulate(plant, law, x0, 30 * longer, times=np.r_[_TIMES, 31 : 30 * longer + 1])
    return trace(run) | {"snapshot": run.x[np.abs(run.t - _SNAPSHOT).argmin()]}


def _both_plants(problem: AllenCahn, law: Feedback) -> Content:
    plants = {"everywhere": problem.everywhere(), "stated": problem}
    return {name: closed_loop(plant, law, problem.x0) for name, plant in plants.items()}


def _cost_by_10(problem: AllenCahn, law: Law) -> float:
    """The cost up to t = 10, with u at every node."""
    return simulate(problem.everywhere(), law, problem.x0, 10).accrued


@Declaration(
    "galerkin",
    line_fingerprint,
    {"cost_by_10": GALERKIN_COST, "rank": EFFORT, "iterations": EFFORT},
    limits={"d": SOLVER_DIMENSION},
)
def galerkin(
    store: Store,
    d: int,
    n: int = 5,
    tol: float = 1e-3,
    u_max: float | None = None,
    scheme: str = "implicit",
    shift: float | None = None,
    method: str = "galerkin",
    seed: int = 0,
    *,
    changes: Changes = None,
) -> Content:
    """The paper's law in one space dimension, on both plants."""
    problem, law = line_law(
        store, d, method, seed, u_max, changes, n=n, tol=tol, scheme=scheme, shift=shift
    )
    # V's own train is truncated to about tol / 30, so that is the accuracy for u too.
    rank = (
        None
        if u_max is None
        else control_rank.control_rank_in_mean_square(problem, law, tol / 30, seed)
    )
    measured = {"control_rank": rank, "cost_by_10": _cost_by_10(problem, law)}
    return summary(law) | _both_plants(problem, law) | measured


@Declaration(
    "shifts", line_fingerprint, {"iterations": EFFORT, "cost_by_10": GALERKIN_COST}, revision=2
)
def shifts(
    store: Store,
    d: int,
    n: int = 5,
    tol: float = 1e-3,
    scheme: str = "paper",
    shift: float | None = None,
    method: str = "galerkin",
    seed: int = 0,
    *,
    changes: Changes = None,
) -> Content:
    """The shift μ and the increment of each step, and the `costs` of some iterates.

    The iterates are not stored, so this solve does not resume.
    """
    problem, _ = _line(d, None, changes)
    costs = {}

    def observe(step: Content) -> None:
        if step["step"] % _SIMULATED_EVERY == 0:
            costs[step["step"]] = _cost_by_10(problem, step["law"])

    options: Keywords = {"n": n, "tol": tol, "scheme": scheme, "shift": shift, "callback": observe}
    with warnings.catch_warnings(action="ignore", category=SolverWarning):
        law = solve(problem, method=method, seed=seed, progress=False, **options)
    if law.report.outcome == "interrupted":
        raise KeyboardInterrupt
    history = law.report.history
    costs[len(history)] = _cost_by_10(problem, law)
    return summary(law) | {
        "mu": np.array([step["shift"] for step in history]),
        "increments": np.array([step["increment"] for step in history]),
        "steps": list(costs),
        "costs": np.array(list(costs.values())),
        "cost_by_10": costs[len(history)],
    }


@Declaration("saturation", line_fingerprint, {"value": GALERKIN_VALUE})
def saturation(
    store: Store,
    d: int,
    u_max: float,
    scheme: str = "implicit",
    method: str = "galerkin",
    seed: int = 0,
    *,
    changes: Changes = None,
) -> Content:
    """The control w = -B'DV / 2γ that a bounded law asks for, before anything saturates it.

    On x₀ and on typical initial states, `demand` is the peak of |w|, and `departure` is how far the
    law's control gets from u_max tanh(w / u_max), eq. (2.8). Both are over u_max. `value` is V(x₀).
    """
    problem, law = line_law(store, d, method, seed, u_max, changes, scheme=scheme)
    x = np.vstack([problem.x0, problem.sample(_TYPICAL_STARTS, seed)])
    w = law.gradient(x) @ problem.actuator / (-2 * problem.gamma * u_max)
    return {
        "demand": np.abs(w).max(),
        "departure": np.abs(law(x)[:, 0] / u_max - np.tanh(w)).max(),
        "value": law.value(problem.x0),
        "provenance": law.report.provenance,
    }


@Declaration("pivoted_rank", line_fingerprint, {"rank": EFFORT})
def pivoted_rank(
    store: Store,
    d: int,
    u_max: float,
    scheme: str = "paper",
    method: str = "galerkin",
    seed: int = 0,
    *,
    changes: Changes = None,
) -> Content:
    """The TT rank of a bounded law's control, as the authors' solver counts it, and its time."""
    problem, law = line_law(store, d, method, seed, u_max, changes, scheme=scheme)
    started = time.perf_counter()
    rank = control_rank.control_rank_by_pivoting(problem, law, _THEIR_CROSS, seed)
    return {"rank": rank, "seconds": time.perf_counter() - started}


def adjusts(values: Array) -> bool:
    """Whether V(x₀) rises over ever tighter bounds, by more than a seed can move it."""
    noise = GALERKIN_VALUE.relative
    return bool(
        (values[1:] > (1 - noise) * values[:-1]).all() and values[-1] > (1 + 2 * noise) * values[0]
    )


@Declaration(
    "odd_start", line_fingerprint, {"eigenvalue": DETERMINISTIC, "odd.final": Tolerance(0.02)}
)
def odd_start(
    store: Store,
    d: int,
    method: str = "galerkin",
    *,
    scheme: str = "paper",
    seed: int = 0,
    changes: Changes = None,
) -> Content:
    """The plant with u at every node, from x₀ and from x₀ + 10⁻³ξ, which is no longer even."""
    problem, law = line_law(store, d, method, seed, changes=changes, scheme=scheme)
    plant = problem.everywhere()
    z, distance = min(riccati.hautus(*plant.linearise()[:2]), key=lambda pair: pair[1])
    runs = {
        name: closed_loop(plant, law, problem.x0 + size * problem.nodes, 2)
        for name, size in (("even", 0), ("odd", 1e-3))
    }
    return runs | {"eigenvalue": z.real, "hautus": distance}


def _two_grids_fingerprint(d: int, coarse: int, changes: Changes) -> Fingerprint:
    designed = line_fingerprint(coarse, None, changes)
    return line_fingerprint(d, None, changes) | {f"coarse {k}": v for k, v in designed.items()}


@Declaration(
    "interpolated",
    _two_grids_fingerprint,
    {"everywhere.cost": GALERKIN_COST, "stated.outcome": SAME},
)
def interpolated(
    store: Store,
    d: int,
    coarse: int,
    n: int = 5,
    tol: float = 1e-3,
    method: str = "galerkin",
    *,
    scheme: str = "implicit",
    seed: int = 0,
    changes: Changes = None,
) -> Content:
    """The law for `coarse` points, fed with the polynomial interpolant of a finer state."""
    fine, _ = _line(d, None, changes)
    small, law = line_law(store, coarse, method, seed, changes=changes, n=n, tol=tol, scheme=scheme)
    restrict = fine.interpolation(small.nodes)
    return _both_plants(fine, lambda x: law(x @ restrict.T))


def trapezoid_cost(t: Array, running_cost: Array, step: float = 0.1) -> float:
    """A stored run's cost as a coarse sum, which overrates a steep start. NaN if it is missing."""
    if not np.ndim(t):
        return np.nan
    grid = np.arange(0, t[-1], step)
    return float(np.trapezoid(np.interp(grid, t, running_cost), grid))


@Declaration(
    "baseline", line_fingerprint, {"stated.accrued": DETERMINISTIC, "stated.outcome": SAME}
)
def baseline(store: Store, d: int, control: str, *, changes: Changes = None) -> Content:
    """The `control` "lqr" or "none"."""
    problem, _ = _line(d, None, changes)
    return _both_plants(problem, lqr(problem) if control == "lqr" else None)


@Declaration(
    "galerkin_2d",
    _square_fingerprint,
    {"everywhere.accrued": GALERKIN_COST, "rank": EFFORT, "iterations": EFFORT},
    limits={"points": isqrt(SOLVER_DIMENSION)},
)
def galerkin_2d(
    store: Store,
    points: int,
    n: int = 5,
    tol: float = 1e-3,
    method: str = "galerkin",
    seed: int = 0,
    *,
    scheme: str = "implicit",
    changes: Changes = None,
) -> Content:
    problem, label = square(points, 1, changes)
    law = store.law(problem, label, method=method, seed=seed, n=n, tol=tol, scheme=scheme)
    rounded = max(law.polynomial().train.round(tol / 10).ranks)
    return summary(law) | _both_plants(problem, law) | {"rounded_rank": rounded}


@Declaration(
    "lqr_2d",
    _hautus_fingerprint,
    {"everywhere.accrued": DETERMINISTIC, "eigenvalues": DETERMINISTIC},
)
def lqr_2d(store: Store, points: int, *, changes: Changes = None) -> Content:
    """The Hautus tests, and LQR for the states that the one input can reach.

    That input is symmetric under swapping the two directions. So the Riccati equation is solved
    for the symmetric part of the state, with the antisymmetric part made stable and ignored.
    """
    problem, _ = square(points, 1, changes)
    a, b, q = problem.linearise()
    eye = np.eye(problem.dim)
    even = (eye + eye[np.arange(problem.dim).reshape(points, points).T.ravel()]) / 2
    law = lqr(Problem.linear(even @ a @ even - (eye - even), b, q, gamma=problem.gamma))
    one, two = (riccati.hautus(a, square(points, m, changes)[0].linearise()[1]) for m in (1, 2))
    tests = {"eigenvalues": [z.real for z, _ in one], "one_input": [s for _, s in one]}
    return _both_plants(problem, law) | tests | {"two_inputs": [s for _, s in two]}


@Declaration(
    "stabiliser",
    stated_fingerprint,
    {
        "law.cost": TRAJECTORY_COST,
        "optimum.cost": OPTIMUM,
        "lqr.accrued": DETERMINISTIC,
        "share_stabilised": SHARE_STABILISED,
        "median_gap": MEDIAN_GAP,
    },
)
def stabiliser(
    store: Store,
    size: int,
    directions: int = 1,
    u_max: float | None = None,
    states: int = 200,
    optima: int = 20,
    method: str = "trajectory",
    seed: int = 0,
    *,
    changes: Changes = None,
    rough: bool = False,
) -> Content:
    """The trajectory law, LQR and the optimum on the stated plant, with two inputs in 2D.

    `size` is the number of points in each of the `directions` of space. A `rough` law is small
    and not audited, so that it takes seconds.
    """
    problem, label = stated(size, directions, u_max, changes)
    law = store.law(problem, label, method=method, seed=seed, **ROUGH if rough else {})
    fresh = assess(problem, law, states, optima=optima, seed=seed, progress=False)
    runs = {
        name: closed_loop(problem, f, problem.x0, 2)
        for name, f in (("law", law), ("lqr", lqr(problem)))
    }
    return (
        summary(law)
        | runs
        | {
            "d": problem.dim,
            "optimum": trace(open_loop(problem, problem.x0, seed=seed)),
            "share_stabilised": fresh.share_stabilised,
            "median_gap": fresh.median_gap,
            "gaps": fresh.gaps,
        }
    )


def _steepest_axes(problem: AllenCahn) -> tuple[Array, Array]:
    """The eigenvalues of the Riccati matrix in L², rising, and the axes of the two largest."""
    root = np.sqrt(problem.weights)
    curvatures, vectors = np.linalg.eigh(lqr(problem).gradient(np.diag(1 / root)) / (2 * root))
    return curvatures, vectors.T[:-3:-1] / root


def _crowded_at_zero(points: int) -> Array:
    return np.sinh(np.linspace(-3, 3, points)) / np.sinh(3)


@Declaration("optimal_plane", line_fingerprint, {"mean": OPTIMUM})
def optimal_plane(
    store: Store,
    d: int,
    points: int,
    method: str = "trajectory",
    *,
    seed: int = 0,
    changes: Changes = None,
) -> Content:
    """The optimal cost on the plane of `valley`, on an odd number of `points` a side."""
    problem, law = line_law(store, d, method, seed, changes=changes)
    s = np.linspace(-1, 1, points)
    grid = np.stack(np.meshgrid(s, s, indexing="ij"), axis=2).reshape(-1, 2)
    starts = grid[: len(grid) // 2] @ _steepest_axes(problem)[1]
    half = plant_of(problem).optimal_costs(starts, law, seed).costs
    plane = np.r_[half, 0, half[::-1]].reshape(points, points)  # V is even
    return {"s": s, "plane": plane, "mean": plane.mean()}


@Declaration(
    "valley",
    line_fingerprint,
    {"plane": Tolerance(0.02, 0.02), "curvatures": DETERMINISTIC, "optimal": OPTIMUM},
)
def valley(
    store: Store, d: int, method: str, points: int = 9, *, seed: int = 0, changes: Changes = None
) -> Content:
    """V along the Riccati form's steepest axis, which has unit L² norm, beside the optimum there.

    A trajectory law's V is an estimate only where that law runs, so it is given along runs.
    """
    problem, law = line_law(store, d, method, seed, changes=changes)
    (curvatures, axes), s = _steepest_axes(problem), _crowded_at_zero(41)
    if method == "galerkin":
        plane = np.stack(np.meshgrid(s, s, indexing="ij"), axis=2).reshape(-1, 2) @ axes
        return {"s": s, "plane": law.value(plane).reshape(len(s), len(s))}
    at = np.linspace(0, 1, points // 2 + 1) ** 3
    times = np.array([0, 0.1, 0.3, 0.7, 1.5, 3])
    x = np.vstack(
        [
            simulate(problem, law, x0, 3, times=times, rtol=1e-4).x
            for x0 in problem.sample(6, 2 + seed)
        ]
    )
    starts = np.vstack([np.outer(at, axes[0]), x])
    along = plant_of(problem).optimal_costs(starts, law, seed).costs
    return {
        "s": s,
        "curvatures": curvatures[:-4:-1],
        "optimal_at": np.r_[-at[:0:-1], at],  # V is even
        "optimal": np.r_[along[len(at) - 1 : 0 : -1], along[: len(at)]],
        "value_on_runs": law.value(x),
        "optimal_on_runs": along[len(at) :],
    }
