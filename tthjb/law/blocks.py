"""A law as a block of python-control."""

from collections.abc import Sequence
from typing import Any

from .law import Law


def to_control(
    law: Law,
    name: str = "controller",
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> Any:
    """A static system from the plant's state to its input, for `control.interconnect`.

    The signals are x[0], x[1], ... and u[0], ... unless `inputs` and `outputs` name them. The
    sign is included, so connect it with positive feedback. A law with a horizon reads the
    simulation's time.
    """
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs python-control: pip install control") from None
    return control.nlsys(
        None,
        lambda t, state, x, params: law(x, t if law.horizon else None),
        inputs=_signals("inputs", inputs, "x", law.dim),
        outputs=_signals("outputs", outputs, "u", law.inputs),
        name=name,
        dt=None,  # no time base of its own, so it joins continuous and sampled plants alike
    )


def _signals(argument: str, given: Sequence[str] | None, stem: str, count: int) -> list[str]:
    if given is None:
        return [f"{stem}[{i}]" for i in range(count)]
    names = [given] if isinstance(given, str) else list(given)
    if len(names) != count:
        raise ValueError(f"{argument} must be {count} signal names, not {len(names)}")
    return names
