"""Exchange with other tools. This file has python-control in both directions, and c99.py has C."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np

from ...arguments import checks
from ...law.law import Law
from ...problem.box import Box
from ...problem.source import Statement, from_dense, from_function
from ...tensor.linalg import Array
from ..setpoints.laws import Schedule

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
    states = [f"x[{i}]" for i in range(law.dim)] + ["s"] * isinstance(law, Schedule)

    ins = _signals("inputs", inputs, states)
    outs = _signals("outputs", outputs, [f"u[{j}]" for j in range(law.inputs)])
    checks.joined_labels(law._labels, [["inputs", ins[: law.dim]], ["outputs", outs]])

    def output(t: float, state: Any, x: Any, params: Any) -> Any:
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


# Where a system that reads the time is tried: 2% apart on any scale, and every tenth up to 100.
_TIMES = np.append(np.geomspace(1e-9, 1e9, 2000), np.arange(0.1, 100, 0.1))


def _require_continuous(system: Any) -> None:
    if not hasattr(system, "dynamics") or not getattr(system, "nstates", 0) or not system.ninputs:
        raise ValueError(
            "system must be a python-control state-space or nonlinear system that declares "
            "its states and inputs (convert a transfer function with control.ss)"
        )
    if system.isdtime(strict=True):
        raise ValueError("system is in discrete time, and the HJB equation needs continuous time")


def _dynamics(system: Any, params: Any, probes: Array) -> Callable[[Array, Array], Array]:
    """It has its own copy of the system and its parameters. `probes` are states of the box."""
    with suppress(TypeError):  # a parameter that cannot be copied, such as an open file
        system, params = deepcopy((system, params))

    def rate(x: Array, u: Array, t: Any = 0.0) -> Array:
        # Each result is copied at once, as the update function may fill the same array again.
        rows = [np.array(system.dynamics(t, *pair, params)) for pair in zip(x, u, strict=True)]
        return np.array(rows, dtype=float).reshape(x.shape)

    u = np.random.default_rng(0).uniform(0.5, 2, (len(probes), system.ninputs))
    at_zero = rate(probes, u)

    def unchanged(t: Any, rows: slice = slice(None)) -> bool:
        with np.errstate(all="ignore"):
            return np.array_equal(rate(probes[rows], u[rows], t), at_zero[rows], equal_nan=True)

    with suppress(Exception):  # whatever a function raises that does arithmetic with this "time"
        if unchanged(object()):
            return rate
    for k, t in enumerate(_TIMES):
        if not unchanged(t, slice(k % len(probes), k % len(probes) + 1)):
            raise ValueError(
                f"system depends on time: it differs between t = 0 and t = {t:.3g}, and the HJB "
                "equation here is stationary. Leave out the part that varies, such as a load"
            )
    return rate


def from_control(system: Any, state_cost: Any, params: Any, options: dict[str, Any]) -> Statement:
    _require_continuous(system)
    if hasattr(system, "A"):
        if params:
            raise ValueError("params belong to a nonlinear system, and this one is linear")
        return from_dense(system.A, None, system.B, state_cost, options)
    f = _dynamics(system, params, Box.of(system.nstates, options).probes.states)
    return from_function(f, system.nstates, system.ninputs, state_cost, options)
