"""First guesses of V, and the order in which to try them."""

import numpy as np

from ...core import basis
from ...core.law import Law
from ...core.problem import Problem
from ...core.values import Polynomial, Quadratic
from ...tensor import forms
from ...tensor.train import TT
from ..lqr import lqr
from .assembly import Assembly


def attempts(problem: Problem, scheme: str, initial: str | Law) -> list[tuple[str, Law | None]]:
    """The scheme and guess asked for, then those to fall back on. The guess None is V = 0."""
    try:
        linear = lqr(problem)
    except ValueError:
        if initial == "lqr":
            raise
        linear = None
    guess = initial if isinstance(initial, Law) else None if initial == "zero" else linear
    if initial == "auto" and linear is not None and not misfit(problem, linear)[0] < 1:
        guess = None  # whose misfit is 1
    other = None if guess else linear
    plan = [(scheme, guess), ("implicit", guess), ("implicit", other), ("cautious", None)]
    return list(dict.fromkeys(plan))


def misfit(problem: Problem, law: Law) -> tuple[float, float]:
    """The RMS residual of the HJB equation in the box, relative to l and to l + γu²."""
    x = problem._uniform(np.random.default_rng(0), 64)
    value, gradient = law._value(x)
    cost = problem.state_cost(x)
    gain = problem._penalty.gain(problem._g.adjoint(x, gradient) / (-2 * problem.gamma))
    drift = (problem.drift(x) * gradient).sum(axis=1)
    miss = drift + cost - gain.sum(axis=1) - problem.discount * value
    size = float(np.linalg.norm(miss))
    return size / float(np.linalg.norm(cost) or 1), size / float(
        np.linalg.norm(cost + gain.sum(axis=1)) or 1
    )


def coefficients(assembly: Assembly, law: Law | None) -> TT:
    """The Legendre coefficients of a law's value function."""
    space = assembly.space
    if law is None:
        return space.one * 0.0
    old, nodes = law._value, [a * space.nodes for a in assembly.problem.domain]
    if isinstance(old, Quadratic):
        values = forms.bilinear(old.matrix, nodes, nodes)
    elif isinstance(old, Polynomial):
        pairs = zip(nodes, old.domain, strict=True)
        values = old.train.map_modes(
            [basis.polynomials(x / a, old.train.shape[0]) for x, a in pairs]
        )
    else:
        values = assembly.scalar(law.value, 1e-2, "initial")
    return space.each(space.to_legendre @ space.project, values)
