"""Whatever a user passes as a law, as one function of batches and the time."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import callbacks
from ..law.law import Law
from ..standard.problem import Standard
from ..tensor.linalg import Array

Feedback = Callable[..., ArrayLike] | None  # of states, or of states and a time
Timed = Callable[[Array, float], ArrayLike]
# A function of time may hold a short pulse. So that no step passes over one, a step is at most this
# fraction of the run.
LONGEST_STEP = 1e-3
_LONGEST_UNDER_A_LAW = 1 / 16  # the same for a law with a horizon, which has no pulses


@dataclass(frozen=True)
class Control:
    function: Callable[[Array, float], Array]
    timed: bool = False  # whether it depends on the time
    longest_step: float = LONGEST_STEP  # if it does, as a share of a run
    remembers: bool = False  # whether it may have a memory, so that only a run may call it

    def __call__(self, x: Array, t: float = 0.0) -> Array:
        return self.function(x, t)


def controller(problem: Standard, law: Feedback, sampled: bool = False) -> Control:
    """A law, a function or no control, as a batched function within the bounds.

    A function that is `sampled` is called only when the control is, with one state.
    """
    m, units = problem.inputs, problem.units
    if law is None:
        return Control(lambda x, t: np.tile(units.trim, (len(x), 1)))
    if refusal := getattr(law, "_not_a_feedback", ""):
        raise ValueError(refusal)
    if not callable(law):
        raise ValueError(f"law must be a function of states (N, d), not {type(law)}")

    def bounded(function: Callable[[Array, float], Array]) -> Callable[[Array, float], Array]:
        return lambda x, t: function(x, t).reshape(len(x), m).clip(units.u_min, units.u_max)

    if isinstance(law, Law):
        return Control(bounded(_of_law(problem, law)), bool(law.horizon), _LONGEST_UNDER_A_LAW)
    with_time = callbacks.with_time(law)
    own = with_time or (lambda x, t: law(x))
    function = _Digital(own, m) if sampled else _of_function(problem, own)
    return Control(bounded(function), with_time is not None, remembers=sampled)


def _of_law(problem: Standard, law: Law) -> Callable[[Array, float], Array]:
    if (law.dim, law.inputs) != (problem.dim, problem.inputs):
        raise ValueError(
            f"law has (states, inputs) = {law.dim, law.inputs}, problem has "
            f"{problem.dim, problem.inputs}"
        )
    law.actuator.require_unchanged()
    units = law.units
    return lambda x, t: units.user_input(
        law.standard_control(units.standard_state(x), t / units.time)
    )


def _of_function(problem: Standard, law: Timed) -> Callable[[Array, float], Array]:
    now, probes = 0.0, callbacks.Probes.of(problem.units.equilibrium, problem.units.scale)
    fits = callbacks.is_vector(problem.inputs)
    batched = callbacks.batched("law", lambda x: law(x, now), probes, fits, "(N, m)")

    def function(x: Array, t: float) -> Array:
        nonlocal now
        now = t
        return batched(x)

    return function


class _Digital:
    """A function that may have a memory, so it is not tried before the run.

    It gets a batch of one state. If its first call fails, it may be written for a bare state.
    """

    def __init__(self, law: Timed, inputs: int) -> None:
        self.law, self.inputs = law, inputs
        self.shape: tuple[int, ...] | None = None  # of its argument, once that is known

    def __call__(self, x: Array, t: float) -> Array:
        u = self._first(x, t) if self.shape is None else self._at(x.reshape(self.shape).copy(), t)
        return u if np.isinf(u).any() else callbacks.finite("law", u[None], x)

    def _at(self, x: Array, t: float) -> Array:
        u = callbacks.real(self.law(x, t))
        if not callbacks.is_vector(self.inputs)(u.shape):
            raise ValueError(f"it returned shape {u.shape} for one state")
        return u

    def _first(self, x: Array, t: float) -> Array:
        try:
            u, self.shape = self._at(x.copy().view(_OneRow), t), x.shape
            return u
        except Exception as error:  # the user's code may raise anything
            refusal = ValueError(
                f"law must map a batch of one state {x.shape} to its {self.inputs} inputs, but "
                f"raised {error!r}. If it takes a bare state, begin it with x = x[0]"
            )
        try:
            u, again = self._at(x[0].copy(), t), self._at(x[0].copy(), t)
        except Exception as error:
            raise refusal from error
        if not np.array_equal(u, again, equal_nan=True):
            raise refusal
        message = f"law seems written for one state, so it was tried twice more at t = {t:g}"
        warnings.warn(f"{message}. To avoid that, begin it with x = x[0]", stacklevel=2)
        self.shape = x[0].shape
        return u


class _OneRow(np.ndarray):
    """Refuses a slice such as x[2:], which is meant for entries and would pick rows silently."""

    def __getitem__(self, key: Any) -> Any:
        if self.ndim == 2 and len(self) == 1 and isinstance(key, slice) and key != slice(None):
            raise IndexError("a slice picks states of a batch, and not their entries")
        return super().__getitem__(key)


def require_long_enough(law: Feedback, t_final: float) -> None:
    if isinstance(law, Law) and law.horizon and t_final > law.horizon * (1 + 1e-9):
        raise ValueError(
            f"the law ends at its horizon {law.horizon:g}, and the run would go on to {t_final:g}"
        )
