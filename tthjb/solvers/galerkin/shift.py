"""The choice of the shift μ, which is the inverse of a step in pseudo-time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core.callbacks import finite, jacobian
from ...core.problem import Problem


def first_shift(problem: Problem, n: int) -> float:
    """A shift above the rates at which V changes when it starts from zero."""
    x = problem._uniform(np.random.default_rng(0), 16)
    spectrum = np.linalg.eigvals(problem._drift_slope)
    growth = n * max(spectrum.real.max(), 0)
    # The first step gives V = l / μ, whose control must not yet outweigh l.
    slope = finite("state_cost", jacobian(problem.state_cost, x, 1e-5 * problem.domain), x)
    push = problem._g.adjoint(x, slope)
    steering = np.sqrt(np.sum(push**2) / (4 * problem.gamma * (problem.state_cost(x).sum() or 1)))
    return float(max(3 * growth + 6 * steering, np.abs(spectrum).min()) or 1.0)


@dataclass(frozen=True)
class Shift:
    """μ falls while the steps behave, rises when they do not, and remembers where they failed."""

    value: float
    factor: float  # after a good step
    floor: float = 0.0

    def after_progress(self, lowest: float) -> Shift:
        floor = 0.93 * self.floor
        value = min(self.value, max(self.factor * self.value, floor, lowest))
        return replace(self, value=value, floor=floor)

    def raised(self, times: float) -> Shift:
        value = times * self.value
        return replace(self, value=value, floor=max(self.floor, 0.75 * value))
