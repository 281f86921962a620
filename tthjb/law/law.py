"""A feedback law: a value function, and the control that it calls for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import checks, labels
from ..arguments.callbacks import in_batches
from ..arguments.matrices import ROUNDING
from ..display import Tabular
from ..paper import basis
from ..paper.penalty import Penalty
from ..standard import differences
from ..standard.actuator import Actuator
from ..standard.problem import Standard
from ..standard.regulator import Regulator
from ..standard.units import Units
from ..storage.archive import Content, PathLike, write_archive
from ..tensor.linalg import Array, Indices
from ..values import Value
from .content import FORMAT, VERSION, content_of
from .forms import Form, Polynomial, Quadratic
from .report import Report

_GAIN_STEP = 1e-6  # of the differences at the equilibrium, in half-widths of the box
_WITNESSED = 8  # the number of states at which each call tests that a function g has not changed


class TensorTrain(NamedTuple):
    """A Galerkin value function as plain arrays, in the units of its problem.

    Let t_i be state i, mapped linearly from box[i] to [-1, 1], and let P_j be the Legendre
    polynomial with P_j(1) = 1. Then V is `constant` plus the product over k of the matrices

        Σ_j cores[k][:, j, :] P_j(t[order[k]]).

    Attributes:
        cores: d arrays with the axes (rank, degree, rank). The first and the last rank are 1.
        order: (d,), the state that each core belongs to, counted from 0.
        box: (d, 2), the lower and the upper end of each state, in the problem's own order.
        constant: the number that makes V what `law.value` is at the equilibrium.
    """

    cores: list[Array]
    order: Indices
    box: Array
    constant: float


class Law(Value, Tabular):
    """A feedback law, together with its value function V and a report on how it was computed.

    `solve`, `lqr` and `load` return laws. Call a law with one state (d,) or a batch (N, d), in the
    coordinates of its problem, to get the control. A law cannot be changed.

    The control is usually `u = u_eq + P(-R⁻¹g'DV / 2)`, where P saturates at the input constraints.
    This is eq. (2.8) of the paper. The report names the exceptions: a law may blend two such
    controls, be a neural-network policy, or hold a V that was fitted afterwards to its simulated
    costs. A polynomial law that is continued outside its box keeps to that formula only inside.

    Attributes:
        report: The `Report` of the computation.
        dim: The number d of states.
        inputs: The number m of inputs.
        horizon: The horizon T of its problem, or None. A law with a horizon also takes the time t,
            as one number or one for each state.
    """

    _remedy = "Solve a changed problem, or wrap the law in a function of your own"
    form: Form  # V. It and the `actuator` are in the standard coordinates of `units`
    steering: Form
    actuator: Actuator
    penalty: Penalty
    units: Units
    report: Report
    dim: int
    inputs: int
    horizon: float | None

    def __init__(
        self, form: Form, actuator: Actuator, constraint: str, units: Units, report: Report
    ) -> None:
        self._set(form=form, steering=form.for_control(), actuator=actuator, units=units)
        self._set(report=report, penalty=Penalty(*units.standard_bounds(), constraint))
        self._set(dim=units.equilibrium.shape[-1], inputs=units.trim.shape[-1])
        self._set(horizon=form.horizon and float(f"{form.horizon * units.time:.14g}"))

    @property
    def _labels(self) -> labels.Orders:
        """Those of its problem's states and inputs."""
        return self.report.labels or ()

    @classmethod
    def of(
        cls, problem: Standard, form: Form, report: Report, actuator: Actuator | None = None
    ) -> Law:
        """A law for this problem. It has the problem's g, unless it keeps another."""
        g = actuator or problem.actuator
        g = problem.sampled_actuator if g is problem.actuator else g
        return cls(form, g, problem.penalty.constraint, problem.units, report)

    def __call__(self, x: ArrayLike, t: ArrayLike | None = None) -> Array:
        """Return the control, with the shape (m,) for one state and (N, m) for a batch."""
        self.actuator.require_unchanged(_WITNESSED)
        return self.units.user_input(self._each(self.standard_control, x, t))

    def value(self, x: ArrayLike, t: ArrayLike | None = None) -> Any:
        """Return V, the approximate cost from x on: a number for one state, or (N,) for a batch.

        For a problem with noise but neither a horizon nor a discount, V is the relative value: how
        much more it costs in the long run to begin at x than at the centre of the box.
        """
        return self.units.value * self._each(lambda z, t: self.form.at(t)(z)[0], x, t)

    def gradient(self, x: ArrayLike, t: ArrayLike | None = None) -> Array:
        """Return the gradient DV, with the same shape as `x`."""
        return self.units.user_gradient(self._each(lambda z, t: self.form.at(t)(z)[1], x, t))

    def tensor_train(self) -> TensorTrain:
        """The Legendre cores of the Galerkin V, with the order of the states and the box.

        For a blend with LQR, or a law whose V was fitted afterwards, this is the polynomial behind
        its control.

        Raises:
            ValueError: if the law does not hold one Galerkin polynomial.
        """
        part = self.polynomial()
        units, n = self.units, part.train.shape[0]
        norms = basis.polynomials(np.ones(1), n)[0]  # of the orthonormal polynomials, over P_j
        train = part.train.map_modes([np.diag(norms)] * self.dim) * units.value
        box = units.equilibrium[:, None] + np.outer(units.scale * part.domain, [-1, 1])
        constant = self.value(units.equilibrium) - units.value * part.at_origin
        return TensorTrain(train.cores, part.states.copy(), box, float(constant))

    def polynomial(self) -> Polynomial:
        if (part := self.form.polynomial()) is None:
            cause = f"it was made by the method {self.report.method!r}"
            if self.report.method == "galerkin":
                cause = "its V changes with time" if self.horizon else "it is LQR alone"
            raise ValueError(f"this law has no single Galerkin tensor train, because {cause}")
        return part

    def standard_control(self, z: Array, t: Array | float = 0.0) -> Array:
        steering = self.steering if self.horizon is None else self.form.at(t)
        return self.penalty.control(steering.unconstrained(z, self.actuator))

    def in_units(self, units: Units) -> Law:
        """The same standard law, for a plant that these `units` lead to."""
        return Law(self.form, self.actuator, self.penalty.constraint, units, self.report)

    def local_gain(self) -> Array:
        """Return the gain ∂u/∂x at the equilibrium. For a reduced law, x is the reduced state."""
        slopes = differences.at_origin(self.standard_control, len(self.units.scale), _GAIN_STEP)
        return self.units.mixing @ slopes / self.units.scale

    def _each(self, function: Callable[..., Array], x: ArrayLike, t: ArrayLike | None) -> Any:
        labels.read_labels(self._labels, {"x": x})
        z = self.units.standard_state(checks.states("x", x, self.dim))
        times = self._times(t)
        one = checks.is_one_state(x, self.dim)
        if not times.ndim:
            results = in_batches(lambda rows: function(rows, times), z)
            return results[0] if one else results
        if times.ndim > 1 or not times.size or (not one and len(times) != len(z)):
            raise ValueError(f"t must be one time, or one for each state, not {times.shape}")
        z = np.broadcast_to(z, (len(times), z.shape[1]))
        order = np.argsort(times)  # so that a batch needs only a few of V's slices
        return in_batches(lambda rows: function(z[rows], times[rows]), order)[np.argsort(order)]

    def _times(self, t: ArrayLike | None) -> Array:
        """The checked times, in standard units."""
        if self.horizon is None:
            if t is not None:
                raise ValueError("this law has no horizon, so it takes no time t")
            return np.zeros(())
        if t is None:
            raise ValueError("this law has a horizon, so it needs the time: law(x, t)")
        times = checks.vector("t", t)
        if (np.abs(times / self.horizon - 0.5) > 0.5 + ROUNDING).any():
            raise ValueError(
                f"t must lie between 0 and the law's horizon {self.horizon:g}, not {t}"
            )
        return times / self.units.time

    def save(self, path: PathLike) -> None:
        """Write the law to one file, which `tthjb.load` reads."""
        write_archive(path, FORMAT, VERSION, self._content())

    def _content(self) -> Content:
        return content_of(
            self.form, self.actuator, self.penalty.constraint, self.units, self.report
        )

    def _rows(self) -> dict[str, object]:
        return self.report._rows() | {"states": self.dim, "inputs": self.inputs}


def lqr_law(regulator: Regulator) -> Law:
    """The Riccati solver has refused whatever did not converge."""
    problem = regulator.problem
    report = Report("lqr", "converged", residual=regulator.residual)
    return Law.of(problem, Quadratic(regulator.matrix), report, Actuator(problem.actuator.offset))
