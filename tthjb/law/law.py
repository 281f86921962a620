"""A feedback law: a value function, and the control that it calls for."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import checks
from ..arguments.callbacks import in_batches
from ..display import Tabular
from ..paper.penalty import Penalty
from ..standard import differences
from ..standard.actuator import Actuator
from ..standard.problem import Standard
from ..standard.units import Units
from ..tensor.linalg import Array
from . import file
from .archive import PathLike
from .forms import Value
from .report import Report

_GAIN_STEP = 1e-6  # of the differences at the equilibrium, in half-widths of the box


class Law(Tabular):
    """The feedback u = u_eq - P(R⁻¹g'DV / 2) of eq. (2.8), where P saturates at the bounds.

    A trajectory law may instead hold a control that can switch between branches, or a V that was
    fitted to its runs afterwards. `report.details["kept"]` and `["value"]` say so.

    `solve`, `lqr` and `load` make laws. Each call takes one state (d,) or a batch (N, d), in the
    problem's own coordinates. Inside, `form` (which is V) and `actuator` are in the standard
    coordinates of `units`.
    """

    def __init__(
        self, form: Value, actuator: Actuator, constraint: str, units: Units, report: Report
    ) -> None:
        self.form, self.actuator, self.units, self.report = form, actuator, units, report
        self.penalty = Penalty(*units.standard_bounds(), constraint)
        self.dim, self.inputs = len(units.equilibrium), len(units.trim)
        self.steering = form.for_control()

    @classmethod
    def of(
        cls, problem: Standard, form: Value, report: Report, actuator: Actuator | None = None
    ) -> Law:
        """A law for this problem. It has the problem's g, unless it keeps another."""
        g = actuator or problem.actuator
        return cls(form, g, problem.penalty.constraint, problem.units, report)

    def __call__(self, x: ArrayLike) -> Array:
        """The control: (m,) for one state, (N, m) for a batch."""
        return self.units.user_input(self._each(self.standard_control, x))

    def value(self, x: ArrayLike) -> Any:
        """V, which is zero at the equilibrium: a number for one state, (N,) for a batch."""
        return self.units.value * self._each(lambda z: self.form(z)[0], x)

    def gradient(self, x: ArrayLike) -> Array:
        """DV, in the shape of `x`."""
        return self.units.user_gradient(self._each(lambda z: self.form(z)[1], x))

    def standard_control(self, z: Array) -> Array:
        return self.penalty.control(self.steering.demand(z, self.actuator))

    def in_units(self, units: Units) -> Law:
        """The same standard law, for a plant that these `units` lead to."""
        return Law(self.form, self.actuator, self.penalty.constraint, units, self.report)

    def local_gain(self) -> Array:
        """∂u/∂x at the equilibrium. For a reduced law, x is the state of its model."""
        slopes = differences.at_origin(self.standard_control, len(self.units.scale), _GAIN_STEP)
        return self.units.mixing @ slopes / self.units.scale

    def _each(self, function: Any, x: ArrayLike) -> Any:
        found = in_batches(function, self.units.standard_state(checks.states("x", x, self.dim)))
        return found[0] if np.ndim(x) == 1 else found

    def save(self, path: PathLike) -> None:
        """Write the law to one file, for `tthjb.load`. docs/formats.md describes it."""
        file.write(path, self.form, self.actuator, self.penalty.constraint, self.units, self.report)

    def _rows(self) -> dict[str, Any]:
        return self.report._rows() | {"states": self.dim, "inputs": self.inputs}
