"""A law as a python-control system."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arguments import labels
from ...law.law import Law
from ...law.schedule import Schedule
from ...tensor.linalg import Array

_CONTINUED = 1e-4  # a schedule's control is extrapolated beyond its range by this fraction of it
_LINEARIZE_STEP = 1e-6  # the default finite-difference step of `control.linearize`


def to_control(
    law: Law | Schedule,
    name: str = "controller",
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> Any:
    """Convert a law into a static python-control system, for use in `control.interconnect`.

    The system maps the plant's state to its input. The sign is included, so connect it with
    positive feedback. A law with a horizon reads the time of the simulation. A schedule has the
    setpoint s as one more input after the states, and clips it to its range.

    Args:
        law: A law or a schedule.
        name: The name of the system.
        inputs: The names of its input signals, by default x[0], x[1] and so on.
        outputs: The names of its output signals, by default u[0], u[1] and so on.

    Raises:
        ValueError: If the law's problem had these names as labels, but in another order.
    """
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs python-control: pip install control") from None
    states = [f"x[{i}]" for i in range(law.dim)]
    if isinstance(law, Schedule):
        states.append("s")

    ins = _signals("inputs", inputs, states)
    outs = _signals("outputs", outputs, [f"u[{j}]" for j in range(law.inputs)])
    labels.joined_labels(law._labels, [["inputs", ins[: law.dim]], ["outputs", outs]])

    def output(t: float, state: Array, x: Array, params: object) -> Array:
        if isinstance(law, Schedule):
            return _held(law, x[:-1], x[-1])
        return law(x, t if law.horizon else None)

    return control.nlsys(
        None,
        output,
        inputs=ins,
        outputs=outs,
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
