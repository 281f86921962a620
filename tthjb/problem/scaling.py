"""From the user's problem to the same in standard units."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..arguments import checks
from ..arguments.callbacks import finite
from ..paper.penalty import Penalty
from ..standard.actuator import Actuator
from ..standard.problem import Standard
from ..standard.units import Units, scaled
from ..tensor.linalg import Array

if TYPE_CHECKING:
    from .problem import Problem


def standardise(problem: Problem, units: Units, x: Array, coupling: Array | None) -> Standard:
    """The same problem in `units`, once their time is set by the speed at the states `x`."""
    g = problem.actuator_at
    trimmed, scale = problem.trim.any(), units.scale

    def rate(x: Array) -> Array:
        return problem.drift(x) + g(x) @ problem.trim if trimmed else problem.drift(x)

    with np.errstate(all="ignore"):
        pace = np.mean((finite("drift", rate(x), x) / scale) ** 2)
    pace += np.mean(units.standard_actuator(g(x[:16])) ** 2)
    units = replace(units, time=float(pace**-0.5) if pace else 1.0)
    at, per_time = units.user_state, units.time / scale
    left_over = rate(problem.equilibrium[None])  # rounding, which would otherwise be a drift
    inexact = left_over.any()

    def drift_jacobian(z: Array) -> Array:
        assert problem.drift_jacobian
        slopes = problem.drift_jacobian(at(z))
        if trimmed and problem.actuator_jacobian:
            slopes = slopes + problem.trim @ problem.actuator_jacobian(at(z))
        return slopes * np.outer(per_time, scale)

    def actuator_jacobian(z: Array) -> Array:
        assert problem.actuator_jacobian
        slopes = problem.actuator_jacobian(at(z)).transpose(0, 3, 1, 2)  # (state, by, of, input)
        return units.standard_actuator(slopes).transpose(0, 2, 3, 1) * scale

    def cost_gradient(z: Array) -> Array:
        assert problem.cost_gradient
        return problem.cost_gradient(at(z)) * (scale / units.cost)

    actuator = Actuator(units.standard_actuator(g(problem.equilibrium[None])[0]))
    if callable(problem.actuator):
        actuator = Actuator(actuator.offset, None, lambda z: units.standard_actuator(g(at(z))))
        actuator = actuator if problem.large else Actuator.recognise(actuator, problem.dim)
    whole_jacobian = problem.drift_jacobian and (
        not trimmed or actuator.constant or problem.actuator_jacobian
    )
    source, pool = problem.initial_states, None
    if source is not None and not callable(source):
        pool = units.standard_state(checks.states("initial_states", source, problem.dim))
    return Standard(
        dim=problem.dim,
        drift=lambda z: scaled(rate(at(z)) - left_over if inexact else rate(at(z)), per_time),
        actuator=actuator,
        state_cost=lambda z: problem.state_cost(at(z)) / units.cost,
        penalty=Penalty(*units.standard_bounds(), problem.constraint),
        discount=problem.discount * units.time,
        units=units,
        draw=lambda rng, count: units.standard_state(problem.draw(rng, count)),
        pool=pool,
        coupling=coupling,
        drift_jacobian=drift_jacobian if whole_jacobian else None,
        actuator_jacobian=actuator_jacobian if problem.actuator_jacobian else None,
        cost_gradient=cost_gradient if problem.cost_gradient else None,
    )
