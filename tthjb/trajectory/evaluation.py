"""Policy evaluation: the cost-to-go and its gradient along closed-loop trajectories."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..law.anchored import Anchored
from ..open_loop.flow import OptimiserFlow
from ..simulation.batch import Paths
from ..tensor.linalg import Array, Indices


@dataclass(frozen=True)
class Samples:
    """Visited states with what the policy costs from there."""

    x: Array
    cost: Array
    gradient: Array
    weight: Array  # discounted time spent near x, over its trajectory's cost
    fold: Array  # whether its trajectory is among the quarter that validates a fit

    @classmethod
    def join(cls, parts: list[Samples]) -> Samples:
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def __getitem__(self, rows: Array) -> Samples:
        return Samples(*(column[rows] for column in vars(self).values()))


@np.errstate(all="ignore")
def evaluate(flow: OptimiserFlow, value: Anchored, paths: Paths, chosen: Indices) -> Samples:
    """Integrate -dλ/dt = (∂F/∂x - ρ)'λ + ∂L/∂x back along the `chosen` trajectories.

    F and L are the closed loop's dynamics and running cost, so λ is the gradient of the cost.
    """
    count = paths.count[chosen]
    order = np.argsort(-count, kind="stable")
    chosen, count = chosen[order], count[order]
    # Longest first, and aligned at their ends: the live ones are always a leading slice.
    x = paths.x[count, chosen]
    cost, p = flow.lqr.value(x), 2 * x @ flow.lqr.matrix
    source = _source(flow, value, x)(p)
    h = flow.steps.length(paths.levels[:, chosen]) * (np.arange(len(paths.x))[:, None] < count)
    dwell = (
        (h + np.vstack([0 * h[:1], h[:-1]]))
        / 2
        * flow.problem.discount_factor(np.cumsum(h, axis=0) - h)
    )
    parts = []
    for back in range(1, count[0] + 1):
        n = np.count_nonzero(count >= back)
        at, rows, p, source = count[:n] - back, chosen[:n], p[:n], source[:n]
        x = paths.x[at, rows]
        discount = flow.problem.discount_factor(h[at, np.arange(n)])
        levels, closed = paths.levels[at, rows], paths.closed[at, rows]
        here = _source(flow, value, x)
        p, source = p * discount[:, None], source * discount[:, None]
        p = flow.step_each(levels, closed, p, source, here, transposed=True)[0]
        source, cost = here(p), paths.spent[at, rows] + discount * cost[:n]
        weight = dwell[at, np.arange(n)] / paths.cost[rows]
        parts.append(Samples(x, cost, p, weight, rows % 4 == 0))
    samples = Samples.join(parts)
    return samples[np.isfinite(samples.gradient).all(axis=1) & (samples.cost > 0)]


def _source(flow: OptimiserFlow, value: Anchored, x: Array) -> Callable[[Array], Array]:
    """λ -> the right side of the adjoint equation at x, less A'λ."""
    problem, derivatives = flow.problem, flow.derivatives
    g, gradient = problem.actuator, value(x)[1]
    w = problem.unconstrained(x, gradient)
    u, slope = problem.penalty.control(w), problem.penalty.slope(w)
    drift = derivatives.drift_pullback(x)
    actuator = derivatives.actuator_pullback(x)
    own, reach = derivatives.cost_gradient(x), 1e-6 * flow.size(x) + 1e-300

    def source(p: Array) -> Array:
        # The Hamiltonian's sensitivity to w, over -2. It vanishes for an optimal policy.
        e = slope * (problem.unconstrained(x, p) - w)
        direct = own + drift(p) + actuator(p, u)
        direction = g.apply(x, e)
        step = (reach / (flow.size(direction) + 1e-300 + reach * 1e-12))[:, None]
        curvature = (value(x + step * direction)[1] - gradient) / step  # V's Hessian times it
        return direct + curvature + actuator(gradient, e)

    return source
