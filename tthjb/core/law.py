"""A feedback law: a value function, and the control that it calls for."""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..tensor.linalg import Array
from ..tensor.train import TT
from . import archive, checks
from .actuator import Actuator
from .anchored import Completed
from .callbacks import jacobian
from .display import Tabular
from .penalty import Penalty
from .problem import Problem
from .report import Report
from .values import Value

_FORMAT, _VERSION = "tthjb controller", 1
_BATCH = 1024  # states evaluated at once


class Law(Tabular):
    """The feedback u = -P(g'DV / (2γ)) of eq. (2.8), where P saturates at the control bound.

    `solve`, `lqr` and `load` make laws. Each call takes one state (d,) or a batch (N, d).
    """

    def __init__(self, value: Value, g: Actuator, penalty: Penalty, report: Report) -> None:
        self._value, self._g, self._penalty, self.report = value, g, penalty, report
        self.dim, self.inputs = g.offset.shape
        self._steering = value.steering if isinstance(value, Completed) else value

    def __call__(self, x: ArrayLike) -> Array:
        """The control: (m,) for one state, (N, m) for a batch."""
        return self._each(self._control, x)

    def value(self, x: ArrayLike) -> Any:
        """V, with V(0) = 0: a number for one state, (N,) for a batch."""
        return self._each(lambda x: self._value(x)[0], x)

    def gradient(self, x: ArrayLike) -> Array:
        """DV, in the shape of `x`."""
        return self._each(lambda x: self._value(x)[1], x)

    def _demand(self, x: Array) -> Array:
        return self._g.adjoint(x, self._steering(x)[1]) / (-2 * self._penalty.gamma)

    def _control(self, x: Array) -> Array:
        return self._penalty.control(self._demand(x))

    def _each(self, function: Any, x: ArrayLike) -> Any:
        batch = checks.states("x", x, self.dim)
        if len(batch) > _BATCH:
            return np.concatenate(
                [function(batch[i : i + _BATCH]) for i in range(0, len(batch), _BATCH)]
            )
        return function(batch)[0] if np.ndim(x) == 1 else function(batch)

    def save(self, path: archive.PathLike) -> None:
        """Write the law to one file, for `tthjb.load`. docs/formats.md describes it."""
        g = self._g
        general = g.function is not None
        content = {
            "value": _flatten(self._value),
            "actuator": {"offset": g.offset, "slope": g.slope, "general": general},
            "penalty": asdict(self._penalty),
            "report": asdict(self.report),
        }
        archive.write(path, _FORMAT, _VERSION, content)

    def _rows(self) -> dict[str, Any]:
        return {"states": self.dim, "inputs": self.inputs, **self.report._rows()}


def load(path: archive.PathLike, problem: Problem | None = None) -> Law:
    """Read what `law.save` wrote.

    A constant or affine g is in the file. Any other g comes from `problem`; without it the law
    gives values and gradients but no controls.
    """
    content = archive.read(path, _FORMAT, _VERSION)
    try:
        law = _rebuild(content)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise ValueError(f"{path} is a damaged {_FORMAT} file: {error!r}") from None
    if problem is not None:
        offset = law._g.offset
        given = problem._g.offset
        if given.shape != offset.shape:
            raise ValueError(
                f"problem has (states, inputs) = {given.shape}, but {path} has {offset.shape}"
            )
        if law._g.function is not None:
            if not np.allclose(given, offset, rtol=1e-9, atol=1e-12):
                raise ValueError(
                    f"problem has another actuator than the law in {path} was made for"
                )
            law._g = problem._g
    return law


def _flatten(value: Any) -> Any:
    if isinstance(value, Value):
        parts = {f.name: _flatten(getattr(value, f.name)) for f in fields(value)}
        return {"kind": value.kind, **parts}
    return value.cores if isinstance(value, TT) else value


def _unflatten(part: Any) -> Any:
    if isinstance(part, dict):
        kind = {cls.kind: cls for cls in get_args(Value)}[part["kind"]]
        return kind(**{name: _unflatten(item) for name, item in part.items() if name != "kind"})
    if isinstance(part, list):
        return TT([checks.array("train", core) for core in part])
    return checks.array("value", part)


def _rebuild(content: dict[str, Any]) -> Law:
    g, penalty = content["actuator"], content["penalty"]
    offset = checks.array("actuator", g["offset"])
    d, m = offset.shape
    slope = None if g["slope"] is None else checks.array("slope", g["slope"]).reshape(d, d, m)
    bound = penalty["u_max"]
    law = Law(
        _unflatten(content["value"]),
        Actuator(offset, slope, _missing_actuator if g["general"] else None),
        Penalty(
            checks.positive("gamma", penalty["gamma"]),
            None if bound is None else checks.positives("u_max", bound, m, "input"),
            checks.choice("constraint", penalty["constraint"], ("tanh", "clip")),
        ),
        Report(**{**content["report"], "ranks": tuple(content["report"]["ranks"])}),
    )
    checks.state("gradient", law.gradient(np.zeros(d)), d)  # the shapes agree
    return law


def _missing_actuator(x: Array) -> Array:
    raise ValueError(
        "this law's actuator g(x) is neither constant nor affine, so its file does not hold it. "
        "Use tthjb.load(path, problem)"
    )


def eigenvalues(problem: Problem, control: Any) -> Any:
    """The closed loop's eigenvalues at the origin, by falling real part."""
    origin = np.zeros((1, problem.dim))
    forcing = jacobian(lambda x: problem._g.apply(x, control(x)), origin, 1e-7 * problem.domain)
    spectrum = np.linalg.eigvals(problem._drift_slope + forcing[0])
    return spectrum[np.argsort(-spectrum.real)]
