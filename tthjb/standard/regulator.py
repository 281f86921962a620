"""The linear-quadratic regulator at the origin: the one LQR that every method uses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..tensor.linalg import Array
from .problem import Standard
from .riccati import NotStabilisable, solve_riccati

# Where Q holds less than this share of the cost of typical states, that share of it is added.
_LEAST_QUADRATIC_SHARE = 1e-3
_MARGINAL = 1e-9  # a mode is not stable if it decays at below this fraction of the fastest rate
_ADRIFT = 1e-3  # an uncontrolled mode is not waited for if it decays at below this times LQR's rate


@dataclass(frozen=True, eq=False)
class Regulator:
    """V = x'Px and w = -B'Px. A discount ρ shifts A by -ρ/2 in the Riccati equation."""

    problem: Standard
    weight: Array  # Q
    matrix: Array  # P
    residual: float  # of the Riccati equation, relative

    @classmethod
    def of(cls, problem: Standard, weight: Array | None = None) -> Regulator:
        """For the problem's own Q, or another `weight`."""
        a, b, q = problem.linearise()
        q = q if weight is None else weight
        return cls(problem, q, *solve_riccati(a, b, q, problem.units.time, problem.discount / 2))

    @classmethod
    def settling(cls, problem: Standard, typical: Array) -> Regulator:
        """One whose cost fades on every mode. Q is made definite if that needs it."""
        q, cost = problem.linearise()[2], problem.state_cost(typical).sum()
        try:
            own = cls.of(problem)
            seen = np.vecdot(typical @ q, typical).sum() > _LEAST_QUADRATIC_SHARE * cost
            if seen and own.decay > _MARGINAL * np.abs(own.spectrum - problem.discount / 2).max():
                return own
        except NotStabilisable:
            raise
        except ValueError:  # a mode on the imaginary axis that Q does not see
            pass
        added = _LEAST_QUADRATIC_SHARE * ((cost / np.sum(typical**2)) or 1)
        return cls.of(problem, q + added * np.eye(problem.dim))

    @property
    def regularised(self) -> bool:
        """Whether its Q is not the problem's own."""
        return not np.array_equal(self.weight, self.problem.linearise()[2])

    @cached_property
    def gain(self) -> Array:
        """K', (d, m)."""
        return self.matrix @ self.problem.actuator.offset * -1.0

    @cached_property
    def closed_loop(self) -> Array:
        return self.problem.drift_slope.value + self.problem.actuator.offset @ self.gain.T

    @cached_property
    def spectrum(self) -> Array:
        return np.linalg.eigvals(self.closed_loop)

    @property
    def abscissa(self) -> float:
        return float(self.spectrum.real.max())

    @property
    def decay(self) -> float:
        """Half the rate at which the discounted cost of the slowest mode fades."""
        return self.problem.discount / 2 - self.abscissa

    @property
    def oscillation(self) -> float:
        """The most radians through which a mode turns while its discounted size falls by e."""
        decays = self.problem.discount / 2 - self.spectrum.real
        return float((np.abs(self.spectrum.imag) / decays).max())

    @cached_property
    def settling_time(self) -> float:
        """The slowest time constant. With the trim on a bound, the plant's own modes count too."""
        rates = [self.decay]
        if self.problem.trim_on_bound:
            own = -np.linalg.eigvals(self.problem.drift_slope.value).real
            rates += list(own[own > _ADRIFT * self.decay])
        return 1 / min(rates)

    def __call__(self, x: Array) -> Array:
        """The unconstrained control w. It keeps the actuator of the origin."""
        return self.problem.wrap(x) @ self.gain

    def value(self, x: Array) -> Array:
        return np.vecdot(x @ self.matrix, x)
