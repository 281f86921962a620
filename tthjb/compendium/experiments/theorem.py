"""TT ranks: of a linear-quadratic value function, as in Theorem 3.1, and of a bounded control."""

from typing import Any

import numpy as np
import scipy.linalg as sla
from numpy.typing import ArrayLike
from scipy.linalg import blas

from ...arguments.checks import SOLVER_DIMENSION
from ...law.law import Law
from ...paper.assembly import Assembly
from ...paper.space import Space
from ...problem.fingerprint import Fingerprint, fingerprint_of_arrays
from ...problem.problem import Problem
from ...standard import riccati
from ...storage.archive import Content
from ...tensor.cross import Mapped, Sampler, cross
from ...tensor.lazy import Applied, compress
from ...tensor.linalg import Array, Indices
from ...tensor.matrix import bilinear
from ...tensor.train import TT
from ..case import Declaration, Tolerance
from ..store import Store
from ..tables import power

# A rank has levelled off if it grows more slowly than d to this power. That of a random matrix
# grows like d.
LEVEL_POWER = 0.4
_RANK = Tolerance(absolute=1)  # a singular value can lie on the threshold


def levels_off(dimensions: ArrayLike, ranks: ArrayLike) -> bool:
    return power(dimensions, ranks) < LEVEL_POWER


def _heat_equation(d: int) -> tuple[Array, Array, Array]:
    """A, B / √γ and Q."""
    h = 2 / d
    nodes = -1 + h * (np.arange(d) + 0.5)
    difference = np.diff(np.eye(d), axis=0) / h
    a = np.eye(d) - 0.2 * difference.T @ difference
    b = np.clip((0.2 - nodes) / h + 0.5, 0, 1)
    b -= np.clip((-0.5 - nodes) / h + 0.5, 0, 1)  # the share of each cell in (-0.5, 0.2)
    return a, b[:, None] / np.sqrt(0.1), h * np.eye(d)


def _fingerprint(d: int) -> Fingerprint:
    a, b, q = _heat_equation(d)
    return fingerprint_of_arrays(drift=a, actuator=b, state_cost=q)


def _quadratic_form(p: Array) -> TT:
    """The Legendre coefficients of x'Px."""
    d = len(p)
    space = Space(d, 3, 3)
    return space.each(space.project, bilinear(p, [space.nodes] * d, [space.nodes] * d))


@Declaration("ranks", _fingerprint, {"ranks": _RANK, "blocks": _RANK})
def ranks(store: Store, d: int, tol: float) -> Content:
    """For x_t = 0.2 x_ξξ + x + χu by finite differences, where the theorem's M and r_b are 1.

    V is rounded to the relative L² accuracy `tol`. The blocks of Π get the same error per bond.
    """
    p = riccati.solve_riccati(*_heat_equation(d))[0]
    exact = _quadratic_form(p)
    # In the Legendre basis, 2 Π_ij x_i x_j has the coefficient 2 Π_ij / 3.
    allowed = 1.5 * tol * exact.norm() / np.sqrt(d - 1)
    tails = [np.sqrt(np.cumsum(sla.svdvals(p[k:, :k])[::-1] ** 2)) for k in range(1, d)]
    inner_ranks = np.array(exact.round(tol).ranks[1:-1])
    blocks = np.array([np.count_nonzero(tail > allowed) for tail in tails])
    k = np.arange(1, d)
    return {
        "ranks": inner_ranks,
        "blocks": blocks,
        "bounds": np.minimum(k, d - k) + 2,
        "rank": inner_ranks.max(),
        "block": blocks.max(),
    }


@Declaration("random_rank", compared={"rank": _RANK}, limits={"d": SOLVER_DIMENSION})
def random_rank(store: Store, d: int, tol: float, seed: int = 0) -> Content:
    """The largest rank for a random positive definite Π, which a test of the theorem must fail."""
    factor = np.random.default_rng(seed).standard_normal((d, d))
    return {"rank": max(_quadratic_form(factor @ factor.T).round(tol).ranks)}


# The TT rank of a bounded control at the quadrature nodes, by two rules for truncating it.


_MAX_RANK = 600
_ENRICHMENT = 4  # the pivots that the authors' cross adds to a bond, and counts in its rank
_PATIENCE = 8  # the sweeps without a new largest rank after which it is final


def _control(problem: Problem, law: Law, tol: float, seed: int) -> tuple[Space, Mapped]:
    v = law.polynomial().train.reverse().orthogonalise().reverse()
    space = Space(problem.dim, v.shape[0], 2 * v.shape[0])
    assembly = Assembly(problem.standard, space, tol, np.random.default_rng([seed, 0]))
    w = compress(Applied(assembly.demand[0], v), len(v), tol / 100)
    return space, Mapped(problem.standard.penalty.control, space.unweigh(w))


def control_rank_in_mean_square(problem: Problem, law: Law, tol: float, seed: int) -> int:
    """For the relative accuracy `tol` in L² on the box."""
    space, control = _control(problem, law, tol, seed)
    u = cross(control, [space.weights] * space.d, tol, np.random.default_rng(seed), _MAX_RANK).train
    return max(space.weigh(u).round(tol).ranks)


def control_rank_by_pivoting(problem: Problem, law: Law, tol: float, seed: int) -> int:
    """The rule of the authors' public solver, which counts every node alike and rounds w first."""
    space, control = _control(problem, law, tol, seed)
    control = Mapped(control.function, control.train.round(tol))
    return pivoted_rank(control, space.d, space.q, tol, np.random.default_rng(seed))


def pivoted_rank(tensor: Sampler, d: int, q: int, tol: float, rng: np.random.Generator) -> int:
    """The largest rank of a cross that cuts each bond at tol / √d of its largest sample.

    A larger enrichment would take fewer sweeps, but its extra samples would raise the rank.
    """
    rights = [tensor.root()]
    for k in range(d - 1):
        rights.append(tensor.reverse().grow(k, rights[-1], *np.zeros((2, 1), np.intp)))
    largest = idle = 0
    while idle < _PATIENCE:
        rank, rights = _sweep(tensor, rights, q, tol / np.sqrt(d), rng)
        largest, idle = (rank, 0) if rank > largest else (largest, idle + 1)
        tensor = tensor.reverse()
    return rank + _ENRICHMENT


def _sweep(
    tensor: Sampler, rights: list[Any], q: int, cut: float, rng: np.random.Generator
) -> tuple[int, list[Any]]:
    """The most pivots of any bond, and the index sets that they and some random rows make."""
    most, lefts = 0, [tensor.root()]
    for k, right in enumerate(rights[:0:-1]):
        samples = tensor.fibres(k, lefts[-1], right).reshape(-1, len(right))
        rows = _pivot_rows(samples, cut)
        others = rng.permutation(np.setdiff1d(np.arange(len(samples)), rows))
        chosen = np.append(rows, others[:_ENRICHMENT])
        lefts.append(tensor.grow(k, lefts[-1], *np.divmod(chosen, q)))
        most = max(most, len(rows))
    return most, lefts


def _pivot_rows(matrix: Array, cut: float) -> Indices:
    """Gaussian elimination with full pivoting, until no entry exceeds `cut` times the largest."""
    rest = np.asfortranarray(matrix, np.float32)
    rows: list[int] = []
    least = cut * np.abs(rest).max()
    for _ in range(min(*rest.shape, _MAX_RANK)):
        column, row = divmod(blas.isamax(rest.ravel("F")), len(rest))
        if rows and abs(rest[row, column]) <= least:
            break
        rows.append(row)
        pivot_row = rest[row] / (rest[row, column] or 1)
        rest = blas.sger(-1.0, rest[:, column].copy(), pivot_row, a=rest, overwrite_a=True)
    return np.array(rows)
