"""A problem that was given by functions, in the form that reduction needs."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from ..arguments import limits
from ..problem.problem import Problem
from ..standard.separable import tabulate
from ..tensor.linalg import Array
from .sparse import SparsePlant, is_diagonal, times

_SAME = 1e-7  # relative: the agreement that shows a cost to be quadratic, or a drift entrywise


def reducible(problem: Problem) -> bool:
    if problem.dim < limits.REDUCED_FROM or len(problem.angles):
        return problem.large
    return problem.matrices is not None or problem.standard.actuator.constant


def as_sparse(problem: Problem) -> SparsePlant:
    if problem.matrices is not None:
        return problem.sparse
    a, b, q = problem.linearise()
    a, q, centre, d = sp.csr_array(a), sp.csr_array(q), problem.equilibrium, problem.dim
    # A diagonal cost most likely holds quadrature weights, in which projection is stable.
    weighted = is_diagonal(q) and (q.diagonal() > 1e-6 * q.diagonal().max()).all()
    mass = q if weighted else sp.diags_array(problem.domain**-2.0, format="csr")
    at_rest = problem.drift(centre[None])

    def nonlinear(y: Array) -> Array:
        return problem.drift(centre + y) - at_rest - times(a, y)

    def cost(y: Array) -> Array:
        return problem.state_cost(centre + y)

    rng = np.random.default_rng(0)
    y = np.vstack([problem.sample(3) - centre, problem.domain * rng.uniform(-1, 1, (3, d))])
    quadratic = np.allclose(cost(y), np.vecdot(times(q, y), y), rtol=_SAME, atol=0)
    kept, noise = rng.random(y.shape) < 0.5, _SAME * np.abs(times(a, y)).max()
    local = np.abs(nonlinear(np.where(kept, y, y[::-1])) - nonlinear(y))[kept].max() <= noise
    entrywise = partial(tabulate, nonlinear, d) if local else None
    return SparsePlant(
        mass, mass @ a, mass @ b, [], nonlinear, entrywise, q, None if quadratic else cost
    )
