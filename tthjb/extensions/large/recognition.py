"""A problem that was given by functions, in the form that reduction needs."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from ...problem.problem import Problem
from ...standard.sparse import SparsePlant, is_diagonal, multiply
from ...standard.structure import cost_is_quadratic
from ...standard.tables import tabulate
from ...standard.units import Units
from ...tensor.linalg import Array

_SAME = 1e-7  # the relative agreement that shows a drift to be entrywise


def as_sparse(problem: Problem, units: Units) -> SparsePlant:
    a, b, q = problem.linearise()
    a, q, centre, d = sp.csr_array(a), sp.csr_array(q), units.equilibrium, len(a)
    # A diagonal cost most likely holds quadrature weights, in which projection is stable.
    weighted = is_diagonal(q) and (q.diagonal() > 1e-6 * q.diagonal().max()).all()
    mass = q if weighted else sp.diags_array(units.scale**-2.0, format="csr")
    at_rest = problem.drift(centre[None])

    def nonlinear(y: Array) -> Array:
        return problem.drift(centre + y) - at_rest - multiply(a, y)

    def cost(y: Array) -> Array:
        return problem.state_cost(centre + y)

    rng = np.random.default_rng(0)
    initial_states = problem.draw(np.random.default_rng(0), 3)
    y = np.vstack([initial_states - centre, units.scale * rng.uniform(-1, 1, (3, d))])
    quadratic = problem._source.inferring and cost_is_quadratic(problem.standard, y / units.scale)
    kept = rng.random(y.shape) < 0.5
    noise = _SAME * np.abs(multiply(a, y)).max()
    local = np.abs(nonlinear(np.where(kept, y, y[::-1])) - nonlinear(y))[kept].max() <= noise
    entrywise = partial(tabulate, nonlinear, d) if local else None
    return SparsePlant(
        mass,
        mass @ a,
        mass @ b,
        [],
        nonlinear,
        entrywise,
        q,
        None if quadratic else cost,
        quadratic,
    )
