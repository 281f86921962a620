"""A python-control system, turned into the arguments of `Problem`."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np

from ..arguments.checks import Keywords
from ..arguments.matrices import MatrixLike
from ..paper.equation import Batched
from ..tensor.linalg import Array
from .box import Box
from .statements import Statement, from_dense, from_function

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


def _dynamics(
    system: Any, params: Keywords | None, probes: Array
) -> Callable[[Array, Array], Array]:
    """It has its own copy of the system and its parameters. `probes` are states of the box."""
    with suppress(TypeError):  # a parameter that cannot be copied, such as an open file
        system, params = deepcopy((system, params))

    def rate(x: Array, u: Array, t: object = 0.0) -> Array:
        # Each result is copied at once, as the update function may fill the same array again.
        rows = [np.array(system.dynamics(t, *pair, params)) for pair in zip(x, u, strict=True)]
        return np.array(rows, dtype=float).reshape(x.shape)

    u = np.random.default_rng(0).uniform(0.5, 2, (len(probes), system.ninputs))
    at_zero = rate(probes, u)

    def unchanged(t: object, rows: slice = slice(None)) -> bool:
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


def from_control(
    system: Any, state_cost: MatrixLike | Batched | None, params: Keywords | None, options: Keywords
) -> Statement:
    _require_continuous(system)
    if hasattr(system, "A"):
        if params:
            raise ValueError("params belong to a nonlinear system, and this one is linear")
        return from_dense(system.A, None, system.B, state_cost, options)
    f = _dynamics(system, params, Box.of(system.nstates, options).probes.states)
    return from_function(f, system.nstates, system.ninputs, state_cost, options)
