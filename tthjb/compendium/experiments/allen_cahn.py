"""The Allen-Cahn experiments of Section 4.1."""

from typing import Any

import numpy as np

from ... import models
from ...core import riccati
from ...core.law import Law
from ...core.problem import Problem
from ...feedback.assess import assess
from ...feedback.optimum import open_loop
from ...feedback.simulate import simulate
from ...models.allen_cahn import AllenCahn
from ...solvers.galerkin.assembly import Assembly
from ...solvers.galerkin.space import Space
from ...solvers.lqr import lqr
from ...tensor.cross import Mapped, cross
from ...tensor.lazy import Applied, compress
from ..store import Store
from .common import Data, summary, trace

PATCHES = [((-0.5, 0.2), (-0.5, 0.2)), ((0.1, 0.8), (-0.8, -0.1))]
_SNAPSHOT = 0.6
_TIMES = np.r_[0:0.1:0.005, 0.1:3.19:0.025, 3.2:9.9:0.2, 10:30.5:1.0].round(3)


def _line(d: int, u_max: float | None = None) -> tuple[AllenCahn, Data]:
    return models.allen_cahn(d, u_max=u_max), {"model": "allen_cahn", "d": d, "u_max": u_max}


def line_law(
    store: Store, d: int, method: str, seed: int = 0, u_max: float | None = None, **options: Any
) -> tuple[AllenCahn, Law]:
    """The 1D problem and its law. Defaults are spelt out, so that equal solves share a file."""
    problem, label = _line(d, u_max)
    if method == "galerkin":
        options = {"n": 5, "tol": 1e-3, "scheme": "implicit", "shift": None} | options
    return problem, store.law(problem, label, method=method, seed=seed, **options)


def _square(points: int, inputs: int) -> tuple[AllenCahn, Data]:
    label = {"model": "allen_cahn_2d", "points": points, "inputs": inputs}
    return models.allen_cahn_2d(points, PATCHES[:inputs]), label


def _run(plant: Problem, law: Any, x0: Any, longer: float = 1) -> Data:
    run = simulate(plant, law, x0, 30 * longer, times=np.unique([*_TIMES, 30 * longer]))
    return trace(run) | {"snapshot": run.x[np.abs(run.t - _SNAPSHOT).argmin()]}


def _both_plants(problem: AllenCahn, law: Any) -> Data:
    plants = {"everywhere": problem.everywhere(), "stated": problem}
    return {name: _run(plant, law, problem.x0) for name, plant in plants.items()}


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
) -> Data:
    """The paper's law in one space dimension, on both plants."""
    problem, law = line_law(store, d, method, seed, u_max, n=n, tol=tol, scheme=scheme, shift=shift)
    # V's own train is truncated to about tol / 30, so that is the accuracy for u too.
    rank = None if u_max is None else _control_rank(problem, law, n, tol / 30)
    early = simulate(problem.everywhere(), law, problem.x0, 10).accrued
    return summary(law) | _both_plants(problem, law) | {"control_rank": rank, "cost_by_10": early}


def _control_rank(problem: Problem, law: Law, n: int, tol: float) -> int:
    """The TT rank of u at the 2n quadrature nodes, to the accuracy `tol`."""
    space, value = Space(problem.dim, n, 2 * n, False), law.form
    v = value.train.reverse().orthogonalise().reverse()  # type: ignore[union-attr]
    w = compress(
        Applied(Assembly(problem.standard, space, tol, 1.0, 0).demand[0], v), len(v), tol / 100
    )
    sampler, weights = (
        Mapped(problem.standard.penalty.control, space.unweigh(w)),
        [space.weights] * len(v),
    )
    u = cross(sampler, weights, tol, np.random.default_rng(0), max_rank=600).train
    return max(space.weigh(u).round(tol).ranks)


def interpolated(
    store: Store, d: int, coarse: int, n: int = 5, tol: float = 1e-3, method: str = "galerkin"
) -> Data:
    """The law for `coarse` points, fed with the polynomial interpolant of a finer state."""
    fine, _ = _line(d)
    small, law = line_law(store, coarse, method, n=n, tol=tol)
    restrict = fine.interpolation(small.nodes)
    return _both_plants(fine, lambda x: law(x @ restrict.T))


def baseline(store: Store, d: int, control: str) -> Data:
    """The `control` "lqr" or "none"."""
    problem, _ = _line(d)
    return _both_plants(problem, lqr(problem) if control == "lqr" else None)


def galerkin_2d(
    store: Store,
    points: int,
    n: int = 5,
    tol: float = 1e-3,
    method: str = "galerkin",
    seed: int = 0,
) -> Data:
    problem, label = _square(points, 1)
    law = store.law(problem, label, method=method, seed=seed, n=n, tol=tol)
    rounded = max(law.form.train.round(tol / 10).ranks)  # type: ignore[union-attr]
    return summary(law) | _both_plants(problem, law) | {"rounded_rank": rounded}


def lqr_2d(store: Store, points: int) -> Data:
    """The Hautus tests, and LQR for the states that the one input can reach.

    That input is symmetric under swapping the two directions. So the Riccati equation is solved
    for the symmetric part of the state, with the antisymmetric part made stable and ignored.
    """
    problem, _ = _square(points, 1)
    a, b, q = problem.linearise()
    eye = np.eye(problem.dim)
    even = (eye + eye[np.arange(problem.dim).reshape(points, points).T.ravel()]) / 2
    law = lqr(Problem.linear(even @ a @ even - (eye - even), b, q, gamma=problem.gamma))
    one, two = (riccati.hautus(a, _square(points, m)[0].linearise()[1]) for m in (1, 2))
    tests = {"eigenvalues": [z.real for z, _ in one], "one_input": [s for _, s in one]}
    return _both_plants(problem, law) | tests | {"two_inputs": [s for _, s in two]}


def stabiliser(
    store: Store,
    size: int,
    directions: int = 1,
    u_max: float | None = None,
    states: int = 200,
    optima: int = 20,
    method: str = "trajectory",
    seed: int = 0,
) -> Data:
    """The trajectory law, LQR and the optimum on the stated plant, with two inputs in 2D.

    `size` is the number of points in each of the `directions` of space.
    """
    problem, label = _line(size, u_max) if directions == 1 else _square(size, 2)
    law = store.law(problem, label, method=method, seed=seed)
    fresh = assess(problem, law, states, optima=optima, progress=False)
    runs = {
        name: _run(problem, f, problem.x0, 2) for name, f in (("law", law), ("lqr", lqr(problem)))
    }
    return (
        summary(law)
        | runs
        | {
            "d": problem.dim,
            "optimum": trace(open_loop(problem, problem.x0)),
            "share_stabilised": fresh.share_stabilised,
            "median_gap": fresh.median_gap,
            "gaps": fresh.gaps,
        }
    )


def valley(store: Store, d: int, method: str, points: int = 9) -> Data:
    """V on the plane of the Riccati form's two steepest axes, which have unit L² norm."""
    problem, law = line_law(store, d, method)
    root = np.sqrt(problem.weights)
    curvatures, vectors = np.linalg.eigh(lqr(problem).gradient(np.diag(1 / root)) / (2 * root))
    axes = vectors.T[:-3:-1] / root
    s = np.sinh(np.linspace(-3, 3, 41)) / np.sinh(3)
    plane = np.stack(np.meshgrid(s, s, indexing="ij"), axis=2).reshape(-1, 2) @ axes
    at = np.linspace(-1, 1, points) ** 3 if method == "trajectory" else np.zeros(0)
    return {
        "s": s,
        "plane": law.value(plane).reshape(len(s), len(s)),
        "curvatures": curvatures[:-4:-1],
        "optimal_at": at,
        "optimal": [open_loop(problem, step * axes[0]).cost for step in at],
    }
