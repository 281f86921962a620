"""Whatever a user passes as a law, as one function of batches."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import callbacks
from ..law.law import Law
from ..paper.equation import Batched
from ..standard.problem import Standard
from ..tensor.linalg import Array

Feedback = Callable[[Array], ArrayLike] | None


def controller(problem: Standard, law: Feedback) -> Batched:
    """A law, a function of states, or no control, as a batched function within the bounds."""
    d, m, units = problem.dim, problem.inputs, problem.units
    if law is None:
        return lambda x: np.tile(units.trim, (len(x), 1))
    function: Batched
    if isinstance(law, Law):
        if (law.dim, law.inputs) != (d, m):
            raise ValueError(
                f"law has (states, inputs) = {law.dim, law.inputs}, problem has {d, m}"
            )

        def function(x: Array) -> Array:
            return law.units.user_input(law.standard_control(law.units.standard_state(x)))
    else:
        probes = callbacks.probes(units.equilibrium, units.scale)
        function = callbacks.batched("law", law, probes, callbacks.is_vector(m), "(N, m)")
    return lambda x: np.clip(function(x).reshape(len(x), m), units.u_min, units.u_max)
