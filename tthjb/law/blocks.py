"""A law as a block of python-control."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .law import Law
from .schedule import Schedule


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
        if isinstance(law, Schedule):  # `interconnect` first tries every block with zero inputs
            return law(x[:-1], np.clip(x[-1], *law.values[[0, -1]]))
        return law(x, t if law.horizon else None)

    return control.nlsys(
        None,
        output,
        inputs=_signals("inputs", inputs, states),
        outputs=_signals("outputs", outputs, [f"u[{j}]" for j in range(law.inputs)]),
        name=name,
        dt=None,  # no time base of its own, so it joins continuous and sampled plants alike
    )


def _signals(argument: str, given: Sequence[str] | None, default: list[str]) -> list[str]:
    if given is None:
        return default
    names = [given] if isinstance(given, str) else list(given)
    if len(names) != len(default):
        raise ValueError(f"{argument} must be {len(default)} signal names, not {len(names)}")
    return names
