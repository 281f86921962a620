"""The residual of the HJB equation, state by state."""

import warnings
from typing import Any

from numpy.typing import ArrayLike

from ..arguments import checks, undefined
from ..arguments.callbacks import in_batches
from ..law.law import Law
from ..paper.assembly import SolverWarning
from ..problem import support
from ..problem.problem import Problem
from ..tensor.linalg import Array


def residual(problem: Problem, law: Law, x: ArrayLike) -> Any:
    """The residual of the HJB equation for the law's V, in the units of the running cost:

        min over u of [(f + g u)·DV + l + penalty(u)] - discount·V.

    The minimum respects the bounds on u. The result is a number for one state (d,), and an array
    (N,) for a batch. It depends on `law.value` and `law.gradient` alone, and not on the control.
    The terms that noise or a horizon would add are left out, with a warning.
    """
    standard = support.require_problem(problem, x=x).standard
    if not isinstance(law, Law) or law.horizon:
        found = "a law with a horizon" if isinstance(law, Law) else type(law)
        raise ValueError(f"law must be a tthjb.Law whose V does not depend on time, not {found}")
    if law.dim != problem.dim:
        raise ValueError(f"law is for {law.dim} states, and problem has {problem.dim}")
    if refusal := problem._objective.refusal("residual", problem):
        raise ValueError(refusal)
    if not standard.comes_to_rest:
        message = "residual leaves out the terms of the problem's noise and horizon"
        warnings.warn(message, SolverWarning, stacklevel=2)
    units = standard.units

    def at(states: Array) -> Array:
        value, gradient = law.value(states), law.gradient(states) * units.scale
        z = units.standard_state(states)
        return standard.terms(z, value / units.value, gradient / units.value).sum(axis=0)

    with undefined.watching(units) as watch:
        found = units.cost * in_batches(at, checks.states("x", x, problem.dim))
    watch.refuse()
    return found[0] if checks.is_one_state(x, problem.dim) else found
