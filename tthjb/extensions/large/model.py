"""The Galerkin projection of a sparse plant, with its reaction sampled at a few nodes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as sla
import scipy.sparse as sp

from ...arguments.callbacks import in_batches
from ...arguments.checks import Keywords
from ...law.law import Law
from ...paper.equation import Batched
from ...problem.problem import Problem
from ...simulation.control import Feedback
from ...simulation.endings import left_box
from ...simulation.run import Run
from ...standard import differences
from ...standard.problem import Standard
from ...standard.sparse import SparsePlant, multiply
from ...standard.units import Units
from ...tensor.linalg import Array
from .integrator import KEPT_ENTRIES

_CANDIDATES = 3000  # the number of nodes among which the interpolation points are chosen
_SNAPSHOTS = 30  # the first round has this many snapshots of the reaction for each reduced state
_POINTS = 6  # and it has this many interpolation points for each reduced state
_ENTRIES = 2**23  # the most numbers in a batch of full states
_LIFTED = 16  # the most full states at which a law of the full plant is called at once


@dataclass(frozen=True)
class Model:
    """x ≈ x_eq + z·lift, and z = project·(x - x_eq). `problem` is the one that z obeys."""

    units: Units  # of the full problem
    lift: Array
    project: Array
    plant: SparsePlant
    problem: Standard
    points: int  # at which the reaction is sampled

    @property
    def order(self) -> int:
        return len(self.lift)

    def reduce(self, x: Array) -> Array:
        return (x - self.units.equilibrium) @ self.project.T

    def lifted(self, law: Law) -> Law:
        """A law of the reduced problem, as a law of the full one."""
        ours = self.units
        units = replace(
            law.units,
            equilibrium=ours.equilibrium,
            trim=ours.trim,
            u_min=ours.u_min,
            u_max=ours.u_max,
            projection=self.project,
        )
        return law.in_units(units)

    def lifted_run(self, run: Run) -> Run:
        """A run of the reduced problem in the full states, at as many of its times as fit."""
        count = min(len(run.t), max(16, KEPT_ENTRIES // self.lift.shape[1]))
        kept = np.linspace(0, len(run.t) - 1, count).astype(int)
        x = run.x[kept] @ self.lift
        outside = left_box(np.abs(x).max(axis=0) / self.units.scale)
        distance = float(np.abs(x[-1] / self.units.scale).max())
        x += self.units.equilibrium
        return replace(
            run,
            t=run.t[kept],
            x=x,
            u=run.u[kept] + self.units.trim,
            running_cost=run.running_cost[kept],
            left_box=outside,
            distance=distance,
            reduced_order=self.order,
        )

    def lowered(self, control: Batched, law: Feedback) -> Feedback:
        """A `law` of the full problem, whose `controller` is `control`, as one of the reduced."""
        trim, centre = self.units.trim, self.units.equilibrium
        if law is None:
            return None
        if isinstance(law, Law) and law.units.projection is not None:  # with no full state between
            between = law.units.projection @ self.lift.T
            units = replace(law.units, projection=between, equilibrium=np.zeros(self.order))
            return lambda z: units.user_input(law.standard_control(units.standard_state(z))) - trim
        return lambda z: in_batches(lambda r: control(centre + r @ self.lift), z, _LIFTED) - trim


def project(
    full: Problem, units: Units, plant: SparsePlant, lift: Array, initial_states: Array, round_: int
) -> Model:
    """`lift` is M-orthonormal, and `initial_states` are in the reduced coordinates."""
    k, onto = len(lift), np.ascontiguousarray(multiply(plant.mass, lift))
    a = lift @ multiply(plant.linear, lift).T
    b = lift @ plant.forcing
    q = lift @ multiply(plant.weight, lift).T
    couplings = [lift @ multiply(n, lift).T for n in plant.couplings]
    q, batch = (q + q.T) / 2, max(1, _ENTRIES // plant.dim)
    parts: Keywords = {"drift": lambda z: z @ a.T, "actuator": b}
    nonlinear, cost, points = None, None, 0
    if (whole := plant.nonlinear) is not None:

        def nonlinear(z: Array) -> Array:
            return in_batches(lambda rows: whole(rows @ lift) @ onto.T, z, batch)

        if plant.entrywise is not None:
            typical = _typical(a, b, initial_states, plant.rate, (2 + round_) * _SNAPSHOTS * k // 2)
            count = (_POINTS + round_) * k
            at, spread, local = _interpolate(plant, lift, typical, nonlinear(typical), count)
            nonlinear, points = lambda z: local(z @ at) @ spread, at.shape[1]
            step = 1e-5 * np.abs(initial_states @ at).max()
            pairs = (spread[:, :, None] * at.T[:, None]).reshape(points, -1)

            def jacobian(z: Array) -> Array:
                slopes = differences.along(local, z @ at, step) / step
                return a + (slopes @ pairs).reshape(-1, k, k)

            parts["drift_jacobian"] = jacobian
        parts["drift"] = lambda z: z @ a.T + nonlinear(z)
    if couplings:
        parts["actuator"] = lambda z: b + np.stack([z @ n.T for n in couplings], axis=2)
    if plant.cost is None:
        parts |= {"state_cost": lambda z: np.vecdot(z @ q, z), "cost_gradient": lambda z: 2 * z @ q}
    else:
        parts["state_cost"] = cost = lambda z: in_batches(
            lambda r: plant.state_cost(r @ lift), z, batch
        )
    # A random state of this box is as large as the initial states are.
    domain = float(np.sqrt(3 * np.mean(initial_states**2))) or 1.0
    problem = _reduced_problem(full, dim=k, domain=domain, initial_states=initial_states, **parts)
    eye = sp.eye_array(k, format="csr")
    small = SparsePlant(eye, sp.csr_array(a), b, couplings, nonlinear, None, q, cost)
    return Model(units, lift, onto, small, problem, points)


def _reduced_problem(full: Problem, **model: Any) -> Standard:
    """The `model` inherits the cost of control. Its input is the offset from the trim."""
    units = full.standard.units
    inherited: Keywords = {
        name: getattr(full, name) for name in ("gamma", "constraint", "discount")
    }
    reduced = Problem(
        **model, **inherited, u_min=units.u_min - units.trim, u_max=units.u_max - units.trim
    )
    return replace(reduced.standard, reduced=True, target=full.standard.target)


def _typical(a: Array, b: Array, initial_states: Array, rate: float, count: int) -> Array:
    """Reduced states like those of a closed loop: initial ones, smoothed, pushed and rescaled."""
    rng, eye = np.random.default_rng(0), np.eye(len(a))
    z = initial_states[rng.integers(len(initial_states), size=count)]
    size = np.linalg.norm(z, axis=1, keepdims=True)
    z = z + 0.2 * rng.standard_normal((count, 1)) * rng.permutation(z)
    for rows, shift in zip(np.array_split(np.arange(count), 4), (3, 10, 30, 1e3), strict=True):
        step = np.linalg.inv(eye - a / (shift * rate))
        push = rng.standard_normal((len(rows), b.shape[1])) @ (step @ b).T
        push *= 0.6 * size[rows] / (np.sqrt(np.mean(np.vecdot(push, push))) or 1)
        z[rows] = z[rows] @ step.T + push * rng.random((len(rows), 1))
    z += 0.05 * size * rng.standard_normal(z.shape) / np.sqrt(len(a))
    return z * rng.uniform(0.3, 1.4, (count, 1))


def _interpolate(
    plant: SparsePlant, lift: Array, z: Array, exact: Array, count: int
) -> tuple[Array, Array, Batched]:
    """Empirical interpolation, n(z) ≈ local(z·at)·spread, fitted to its `exact` values at z.

    Pivoted QR picks the nodes that tell the snapshots apart best, and least squares the weights.
    """
    assert plant.entrywise is not None
    rng, leverage = np.random.default_rng(0), np.einsum("kd,kd->d", lift, lift)
    chances = (1 + leverage / leverage.mean()) / (2 * plant.dim)
    nodes = rng.choice(plant.dim, min(plant.dim, _CANDIDATES), replace=False, p=chances)
    reach = float(np.abs(z @ lift[:, nodes]).max())
    values = plant.entrywise(nodes, reach)(z @ lift[:, nodes])
    usable = np.isfinite(values).all(axis=1) & np.isfinite(exact).all(axis=1)
    sizes = np.linalg.norm(values[usable], axis=1, keepdims=True)
    sizes += 0.3 * np.median(sizes) + 1e-300
    values, exact = values[usable] / sizes, exact[usable] / sizes
    sketch = rng.standard_normal((2 * count, len(values))) @ values
    chosen = sla.qr(sketch, mode="r", pivoting=True)[1][:count]
    spread = np.linalg.lstsq(values[:, chosen], exact, 1e-7)[0]
    return lift[:, nodes[chosen]], spread, plant.entrywise(nodes[chosen], reach)
