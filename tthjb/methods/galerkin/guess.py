"""First guesses of V: how good they are, and their coefficients."""

import numpy as np

from ...law.law import Law
from ...paper.assembly import sample
from ...paper.space import Space
from ...standard.problem import Standard
from ...tensor.train import TT
from ..lqr import regulator


def riccati_guess(problem: Standard) -> Law | None:
    try:
        return regulator(problem)
    except ValueError:
        return None


def misfit(problem: Standard, law: Law) -> tuple[float, float]:
    """The RMS residual of the HJB equation in the box, relative to l and to l + u²."""
    x = problem.uniform(np.random.default_rng(0), 64)
    at = problem.units.user_state(x)
    gradient = law.gradient(at) / problem.units.user_gradient(np.ones(problem.dim))
    terms = problem.terms(x, law.value(at) / problem.units.value, gradient)
    size, cost, gain = float(np.linalg.norm(terms.sum(axis=0))), terms[1], -terms[2]
    return size / float(np.linalg.norm(cost) or 1), size / float(np.linalg.norm(cost + gain) or 1)


def coefficients(problem: Standard, space: Space, law: Law | None) -> TT:
    """The Legendre coefficients of a law's value function."""
    if law is None:
        return space.one * 0.0
    units, values = problem.units, None
    if law.units.projection is None:
        nodes = law.units.standard_state(units.user_state(space.nodes[:, None]))
        values = law.form.on_grid(list(nodes.T))
    if values is None:
        values = sample(
            lambda z: law.value(units.user_state(z)) / law.units.value,
            space,
            1e-2,
            "initial",
            np.random.default_rng(0),
        )
    return space.each(space.to_legendre @ space.project, values * (law.units.value / units.value))
