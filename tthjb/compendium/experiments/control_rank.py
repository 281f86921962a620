"""The TT rank of a bounded control at the quadrature nodes, by two rules for truncating it."""

from typing import Any

import numpy as np
from scipy.linalg import blas

from ...law.law import Law
from ...paper.assembly import Assembly
from ...paper.space import Space
from ...problem.problem import Problem
from ...tensor.cross import Mapped, Sampler, cross
from ...tensor.lazy import Applied, compress
from ...tensor.linalg import Array, Indices

_MAX_RANK = 600
_ENRICHMENT = 4  # the pivots that the authors' cross adds to a bond, and counts in its rank
_PATIENCE = 8  # the sweeps without a new largest rank after which it is final


def _control(problem: Problem, law: Law, tol: float, seed: int) -> tuple[Space, Mapped]:
    v = law.polynomial().train.reverse().orthogonalise().reverse()
    space = Space(problem.dim, v.shape[0], 2 * v.shape[0])
    assembly = Assembly(problem.standard, space, tol, np.random.default_rng([seed, 0]))
    w = compress(Applied(assembly.unconstrained[0], v), len(v), tol / 100)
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
