"""Whatever a user passes as a law, as one function of batches and the time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import callbacks
from ..law.law import Law
from ..standard.problem import Standard
from ..tensor.linalg import Array

Feedback = Callable[..., ArrayLike] | None  # of states, or of states and a time
# A function of time may hold a pulse, which no step may pass over. A law with a horizon has none.
LONGEST_STEP, _LONGEST_UNDER_A_LAW = 1e-3, 1 / 16  # as shares of a run


@dataclass(frozen=True)
class Control:
    function: Callable[[Array, float], Array]
    timed: bool = False  # whether it depends on the time
    longest_step: float = LONGEST_STEP  # if it does, as a share of a run

    def __call__(self, x: Array, t: float = 0.0) -> Array:
        return self.function(x, t)


def controller(problem: Standard, law: Feedback, sampled: bool = False) -> Control:
    """A law, a function or no control, as a batched function within the bounds.

    A function that is `sampled` is called once for each instant, so it may be random.
    """
    d, m, units = problem.dim, problem.inputs, problem.units
    if law is None:
        return Control(lambda x, t: np.tile(units.trim, (len(x), 1)))
    if refusal := getattr(law, "_not_a_feedback", ""):
        raise ValueError(refusal)
    timed = (
        bool(law.horizon) if isinstance(law, Law) else len(callbacks.required_arguments(law)) == 2
    )
    if isinstance(law, Law):
        if (law.dim, law.inputs) != (d, m):
            raise ValueError(
                f"law has (states, inputs) = {law.dim, law.inputs}, problem has {d, m}"
            )

        def function(x: Array, t: float) -> Array:
            z = law.units.standard_state(x)
            return law.units.user_input(law.standard_control(z, t / law.units.time))
    else:
        callbacks.require_state_first("law", law)
        now, probes = [0.0], callbacks.probes(units.equilibrium, units.scale)
        of_states = (lambda x: law(x, now[0])) if timed else law
        batched = callbacks.batched(
            "law", of_states, probes, callbacks.is_vector(m), "(N, m)", may_vary=sampled
        )

        def function(x: Array, t: float) -> Array:
            now[0] = t
            return batched(x)

    ends = units.u_min, units.u_max
    longest = _LONGEST_UNDER_A_LAW if isinstance(law, Law) else LONGEST_STEP
    return Control(lambda x, t: np.clip(function(x, t).reshape(len(x), m), *ends), timed, longest)


def require_long_enough(law: Feedback, t_final: float) -> None:
    if isinstance(law, Law) and law.horizon and t_final > law.horizon * (1 + 1e-9):
        raise ValueError(
            f"the law ends at its horizon {law.horizon:g}, and the run would go on to {t_final:g}"
        )
