"""A feedback law: a value function, and the control that it calls for."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import checks
from ..arguments.callbacks import in_batches
from ..display import Tabular
from ..paper.penalty import Penalty
from ..problem.problem import Problem
from ..standard.actuator import Actuator
from ..standard.units import Units
from ..tensor.linalg import Array
from . import file
from .anchored import Completed
from .archive import PathLike
from .forms import Estimated, Value
from .network import Branches
from .report import Report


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
        self.steering = form.steering if isinstance(form, Completed | Estimated) else form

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
        if isinstance(self.steering, Branches):
            return self.penalty.control(self.steering(z))
        return self.penalty.control(self.actuator.adjoint(z, self.steering(z)[1]) / -2)

    def _each(self, function: Any, x: ArrayLike) -> Any:
        found = in_batches(function, self.units.standard_state(checks.states("x", x, self.dim)))
        return found[0] if np.ndim(x) == 1 else found

    def save(self, path: PathLike) -> None:
        """Write the law to one file, for `tthjb.load`. docs/formats.md describes it."""
        file.write(path, self.form, self.actuator, self.penalty.constraint, self.units, self.report)

    def _rows(self) -> dict[str, Any]:
        return {"states": self.dim, "inputs": self.inputs, **self.report._rows()}


def load(path: PathLike, problem: Problem | None = None) -> Law:
    """Read what `law.save` wrote.

    A constant or affine g is in the file. Any other g comes from `problem`; without it the law
    gives values and gradients but no controls.
    """
    law = Law(*file.read(path))
    if problem is None:
        return law
    given, stored = (problem.dim, problem.inputs), (law.dim, law.inputs)
    if given != stored:
        raise ValueError(f"problem has (states, inputs) = {given}, but {path} has {stored}")
    if law.actuator.function is not None:
        offset = law.actuator.offset

        def g(z: Array) -> Array:
            return law.units.standard_actuator(problem.actuator_at(law.units.user_state(z)))

        if np.abs(g(np.zeros((1, law.dim)))[0] - offset).max() > 1e-9 * np.abs(offset).max():
            raise ValueError(f"problem has another actuator than the law in {path} was made for")
        law.actuator = Actuator(offset, None, g)
    return law
