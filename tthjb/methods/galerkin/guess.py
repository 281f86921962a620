"""First guesses of V: how good they are, and their coefficients."""

import numpy as np

from ...law.forms import Polynomial, Quadratic
from ...law.law import Law
from ...paper import basis
from ...paper.assembly import sample
from ...paper.space import Space
from ...standard.problem import Standard
from ...tensor import forms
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
    old, units = law.form, problem.units
    nodes = list(law.units.standard_state(units.user_state(space.nodes[:, None])).T)
    if isinstance(old, Quadratic) and law.units.projection is None:
        values = forms.bilinear(old.matrix, nodes, nodes)
    elif isinstance(old, Polynomial):
        pairs = zip(nodes, old.domain, strict=True)
        values = old.train.map_modes(
            [basis.polynomials(x / a, old.train.shape[0]) for x, a in pairs]
        )
    else:
        values = sample(
            lambda z: law.value(units.user_state(z)) / law.units.value,
            space,
            1e-2,
            "initial",
            np.random.default_rng(0),
        )
    return space.each(space.to_legendre @ space.project, values * (law.units.value / units.value))
