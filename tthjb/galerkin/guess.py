"""First guesses of V: how good they are, and their coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import callbacks, checks, matrices
from ..law.forms import Form, Quadratic
from ..law.law import Law, lqr_law
from ..law.report import Report
from ..paper.assembly import sample
from ..paper.equation import Batched
from ..paper.space import Space
from ..standard import differences
from ..standard.problem import Standard
from ..standard.regulator import Regulator
from ..tensor.linalg import Array, Indices
from ..tensor.train import TT
from .options import Initial

ROUGH = 1e-2  # the accuracy with which a guess is used, unless it fits the equation better
_STEP = 1e-5  # the finite-difference step for a guess's gradient, in half-widths of the box


@dataclass(frozen=True)
class _Function(Form):
    """A V that the user gave as a function."""

    value: Batched

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.value(x), differences.jacobian(self.value, x, _STEP)


def read(problem: Standard, initial: Initial) -> str | Law:
    """The checked option `initial`, with a matrix or a function turned into a law."""
    units, d = problem.units, problem.dim
    if isinstance(initial, str) or initial is None:
        return checks.choice("initial, if it is a name,", initial, ("auto", "zero", "lqr"))
    if isinstance(initial, Law):
        if initial.dim != d:
            raise ValueError(f"initial is a law for {initial.dim} states, not {d}")
        return initial
    if not callable(initial):
        matrix = matrices.dense(matrices.semidefinite("initial", initial, d))
        quadratic = Quadratic(matrix * np.outer(units.scale, units.scale) / units.value)
        return Law.of(problem, quadratic, Report("matrix"))
    probes = callbacks.Probes.of(units.equilibrium, units.scale)
    function = callbacks.read_cost(initial, probes, "initial")

    def value(z: Array) -> Array:
        x = units.user_state(z)
        return callbacks.finite("initial", function(x), x) / units.value

    form: Any = _Function(value)
    return Law.of(problem, form, Report("function"))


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
    size = float(np.linalg.norm(terms.sum(axis=0)))
    cost = terms[1]
    gain = -terms[2]
    return size / float(np.linalg.norm(cost) or 1), size / float(np.linalg.norm(cost + gain) or 1)


def coefficients(
    problem: Standard,
    space: Space,
    law: Law | None,
    order: Indices | None = None,
    accuracy: float = ROUGH,
) -> TT:
    """The Legendre coefficients of a law's value function, with the states in this `order`.

    They are exact if the law holds a train or a matrix, and otherwise sampled to this `accuracy`.
    """
    if law is None:
        return space.one * 0.0
    units, values = problem.units, None
    order = np.arange(problem.dim) if order is None else order
    if law.units.projection is None:
        nodes = law.units.standard_state(units.user_state(space.nodes[:, None]))
        values = (law.form.polynomial() or law.form).on_grid(nodes, order)
    if values is None:
        values = sample(
            lambda z: law.value(units.user_state(z[:, np.argsort(order)])) / law.units.value,
            space,
            accuracy,
            "initial",
            np.random.default_rng(0),
        )
    return space.each(space.to_legendre @ space.project, values * (law.units.value / units.value))


def regulator(problem: Standard) -> Law:
    return lqr_law(Regulator.of(problem))
