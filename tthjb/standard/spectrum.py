"""A closed loop's eigenvalues at the equilibrium, and what they show."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..tensor.linalg import Array

_MARGINAL = 1e-12  # a real part below this fraction of the largest eigenvalue has no certain sign


class Spectrum(NamedTuple):
    """`values` fall by real part, in the user's time. `doubt` says why they prove nothing."""

    values: Array
    doubt: str = ""

    @classmethod
    def of(cls, values: Array, doubt: str = "") -> Spectrum:
        values = values[np.argsort(-values.real)]
        if not doubt and abs(values[0].real) <= _MARGINAL * np.abs(values).max():
            doubt = "an eigenvalue lies on the imaginary axis, so nonlinear terms decide"
        return cls(values, doubt)

    @property
    def abscissa(self) -> float:
        return float(self.values[0].real)

    @property
    def stable(self) -> bool | None:
        """None if that is not established."""
        return None if self.doubt else self.abscissa < 0

    def __str__(self) -> str:
        if self.doubt:
            return f"not established: {self.doubt}"
        if self.stable:
            return f"yes: every eigenvalue has a real part of {self.abscissa:.3g} or less"
        return f"NO: the closed loop has an eigenvalue with real part {self.abscissa:+.3g}"
