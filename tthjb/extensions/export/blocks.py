"""A law as a block of python-control."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...law.law import Law
from ...tensor.linalg import Array
from ..setpoints.laws import Schedule

_CONTINUED = 1e-4  # the share of its range by which a schedule's block is continued
_LINEARIZE_STEP = 1e-6  # python-control's default


def to_control(
    law: Law | Schedule,
    name: str = "controller",
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> Any:
    """A static system from the plant's state to its input, for `control.interconnect`.

    The signals are x[0], x[1], ... and u[0], ... unless `inputs` and `outputs` name them. The
    sign is included, so connect it with positive feedback. A law with a horizon reads the
    simulation's time. A schedule has one more input after the states: s, held to its range.
    """
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs python-control: pip install control") from None
    states = [f"x[{i}]" for i in range(law.dim)] + ["s"] * isinstance(law, Schedule)

    def output(t: float, state: Any, x: Any, params: Any) -> Any:
        if isinstance(law, Schedule):
            return _held(law, x[:-1], x[-1])
        return law(x, t if law.horizon else None)

    return control.nlsys(
        None,
        output,
        inputs=_signals("inputs", inputs, states),
        outputs=_signals("outputs", outputs, [f"u[{j}]" for j in range(law.inputs)]),
        name=name,
        dt=None,  # no time base of its own, so it joins continuous and sampled plants alike
    )


def _held(laws: Schedule, x: Array, s: float) -> Array:
    """The control with s held to its range, as `interconnect` first tries every block at zero.

    `control.linearize` takes a small step forward, which leaves the range at its top. So just
    outside, the control is continued linearly, and it then returns to its value at the end.
    """
    low, high = laws.values[[0, -1]]
    end = np.clip(s, low, high)
    reach = min(max(_CONTINUED * (high - low), 2 * _LINEARIZE_STEP), high - low)
    past, law = min(abs(s - end), 2 * reach - abs(s - end)), laws.at(end)
    if past <= 0:
        return law(x)
    u = 2 * law(x) - laws(x, end - np.sign(s - end) * past)
    return np.clip(u, law.units.u_min, law.units.u_max)


def _signals(argument: str, given: Sequence[str] | None, default: list[str]) -> list[str]:
    if given is None:
        return default
    names = [given] if isinstance(given, str) else list(given)
    if len(names) != len(default):
        raise ValueError(f"{argument} must be {len(default)} signal names, not {len(names)}")
    return names
