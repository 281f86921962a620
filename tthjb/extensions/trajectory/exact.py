"""Recognising a problem whose V is LQR's."""

import numpy as np

from ...arguments.callbacks import in_batches
from ...standard.problem import Standard
from ...tensor.linalg import Array
from .audit import Auditor
from .steering import Steering

_EXACT = 1e-6  # a residual of the HJB equation, relative to its terms, at which LQR is the answer
_ENTRIES = 2**16  # of the states in the box at which that is tested


def by_theorem(problem: Standard) -> bool:
    """Whether it came as the matrices A, B and Q, with nothing that they leave out."""
    plain = not (problem.penalty.bounded or len(problem.periods) or problem.region)
    return problem.given_as_linear and plain


def is_lqr(auditor: Auditor, riccati: Steering) -> bool:
    """Whether LQR's V solves the HJB equation, all over the box and along its own runs."""
    problem, held = auditor.flow.problem, auditor.states
    if problem.region is not None:
        return False  # the equation knows nothing of limits

    def holds(x: Array) -> Array:
        terms = problem.terms(x, *riccati.form(x))
        return np.abs(terms.sum(axis=0)) <= _EXACT * np.abs(terms).sum(axis=0)

    box = problem.uniform(np.random.default_rng(0), max(64, _ENTRIES // problem.dim))
    if not all(in_batches(holds, x).all() for x in (held, 0.3 * held, box)):
        return False
    if by_theorem(problem):
        return True
    paths = auditor.run(riccati.demand)
    return bool(np.isfinite(paths.cost).all() and in_batches(holds, paths.visited()).all())
