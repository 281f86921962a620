"""The Galerkin projection of a sparse plant, with its reaction sampled at a few nodes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as sla
import scipy.sparse as sp

from ...arguments.callbacks import in_batches
from ...law.law import Law
from ...paper.equation import Batched
from ...problem.problem import Problem
from ...simulation.control import Feedback
from ...simulation.endings import left_box
from ...simulation.run import Run
from ...standard import differences
from ...standard.problem import Standard
from ...standard.units import Units
from ...tensor.linalg import Array
from .integrator import KEPT_ENTRIES, shift_of
from .sparse import SparsePlant, multiply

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
    parts: dict[str, Any] = {"drift": lambda z: z @ a.T, "actuator": b}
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
    inherited: dict[str, Any] = {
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


# The reduced basis: unstable modes, and the responses to the inputs and to the initial states.


REDUCED_ORDER = 160  # the largest order of a reduced model

# The basis holds responses to implicit Euler steps of this level and the next two. The checks take
# steps of the same levels, so they reuse the factorisations.
_SLOW = 0
_FAST = -2
_FASTEST = -4
_LEFT_OUT = 2e-5  # the fraction of the snapshots' energy that the first basis may miss
_TIGHTER = 0.15  # multiplies that fraction in each further round
_DEPENDENT = 1e-10  # the squared length below which a unit vector adds no direction


def choose_basis(
    plant: SparsePlant, modes: Array, initial_states: Array, visited: Array, round_: int
) -> Array:
    """M-orthonormal rows. Each round takes more moments, and leaves out less.

    `visited` holds states of the full plant's runs, weighted as their share of the cost.
    """
    slow, fast = (shift_of(plant, level) for level in (_SLOW, _FAST))

    def moments(shift: float, b: Array, count: int, transposed: bool = False) -> list[Array]:
        """Implicit Euler steps of length 1 / shift, the first with the right side b."""
        solve, found = plant.resolvent(shift, transposed), []
        for _ in range(count):
            found.append(shift * solve(b))
            b = multiply(plant.mass, found[-1])
        return found

    pushed = moments(slow, plant.forcing.T, 3 + round_) + moments(fast, plant.forcing.T, 2 + round_)
    pushed += moments(shift_of(plant, _FASTEST), plant.forcing.T, 1)
    if not plant.symmetric or plant.weight is not plant.mass:  # the costates then differ
        pushed += moments(slow, multiply(plant.weight, pushed[0]), 2 + round_, transposed=True)
    basis = _principal(plant, _unit(plant, np.vstack([modes, *pushed])), _DEPENDENT)

    # A snapshot stands for the time that its step spans.
    sizes = plant.norm(initial_states)[:, None] + 1e-300
    early = moments(fast, multiply(plant.mass, initial_states / sizes), 2 + round_)
    late = moments(slow, multiply(plant.mass, early[0]), 1 + round_ // 2)
    if plant.nonlinear is not None:
        forcing = plant.nonlinear(initial_states) / sizes / fast
        response = moments(fast, multiply(plant.mass, forcing), 1)[0]
        early.append(response / np.maximum(plant.norm(response), 1)[:, None])
    snapshots = np.vstack([*(np.sqrt(slow / fast) * y for y in early), *late, visited])
    del early, late
    allowed = _LEFT_OUT * _TIGHTER**round_ * np.sum(plant.norm(snapshots) ** 2)
    snapshots -= (snapshots @ multiply(plant.mass, basis).T) @ basis
    more = _principal(plant, snapshots, allowed)[: max(REDUCED_ORDER - len(basis), 0)]
    return _principal(plant, np.vstack([basis, more]), _DEPENDENT)


def _unit(plant: SparsePlant, y: Array) -> Array:
    return y / (plant.norm(y)[:, None] + 1e-300)


def _principal(plant: SparsePlant, y: Array, left_out: float) -> Array:
    """The leading principal directions of the rows y, which miss at most this much energy."""
    energies, mixes = np.linalg.eigh(multiply(plant.mass, y) @ y.T)
    kept = np.cumsum(np.maximum(energies, 0)) > max(left_out, _DEPENDENT * energies[-1])
    return (mixes[:, kept] / np.sqrt(energies[kept])).T[::-1] @ y
