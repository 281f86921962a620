"""The derivatives of a step, which iterative LQR needs along every trajectory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy

import numpy as np
import scipy.linalg as sla

from ..tensor.linalg import Array
from .flow import OptimiserFlow
from .trajectories import (
    Trajectories,
    state_costs,
    terminal,
)

_ORDERS = (24, 32, 48, 64, 96, 128)  # the numbers of slow modes that are tried
_MISSED = 0.02  # the share of LQR's value that the other modes may hold
_CHUNK = 2**17  # matrix entries that are computed at once
Hessians = Callable[[int, Array], Array]  # from a step, and the gradients there
Pullback = Callable[[Array], tuple[Array, Array]]


class Linearisation:
    """Curvatures and feedback gains live in k coordinates, δx ≈ lift·z with z = project·δx.

    With many states these are the slow modes, which saves a factor (d/k)³. Gradients pass back
    through the whole plant, so the choice changes how fast iterative LQR converges, and hardly
    where to.
    """

    def __init__(self, flow: OptimiserFlow, typical: Array | None) -> None:
        """Without `typical` states, all coordinates are kept."""
        self.flow = flow
        # Contiguous, so that a copy in another process rounds alike.
        self.lift, self.project = map(np.ascontiguousarray, _slow_modes(flow, typical))
        self.whole = len(self.project) == flow.problem.dim
        self._steps: dict[int, Array] = {}

    def on(self, flow: OptimiserFlow) -> Linearisation:
        """For another flow of the same plant, with the same steps."""
        other = copy(self)
        other.flow = flow
        return other

    def reduce(self, x: Array) -> Array:
        return x if self.whole else x @ self.project.T

    def steps(self, batch: Trajectories, u: Array) -> Iterator[tuple[int, Array, Pullback]]:
        """For each step, last first: [∂z⁺/∂z, ∂z⁺/∂u], and the map p -> (p'∂x⁺/∂x, p'∂x⁺/∂u).

        The plant's Jacobians are taken at the middle of the step.
        """
        count, n, m = u.shape
        k = len(self.project)
        problem = self.flow.problem
        chunk = max(1, _CHUNK // (n * k * k))
        for stop in range(count, 0, -chunk):
            at = np.arange(max(stop - chunk, 0), stop)
            x = ((batch.x[at] + batch.x[at + 1]) / 2).reshape(len(at) * n, -1)
            v, g = u[at].reshape(-1, m), problem.actuator(x)
            if self.whole:
                slopes = self.flow.derivatives.dense(x, v)
            else:
                slopes = self.flow.derivatives.projected(x, v, self.project, self.lift)
                g = self.project @ (g[:1] if problem.actuator.constant else g)
            both = np.empty((len(x), k, k + m))
            both[..., :k], both[..., k:] = slopes, g
            both = both.reshape(len(at), n, k, k + m)
            e, p, r = np.stack([self._step(j) for j in batch.levels[at].tolist()], 1)[:, :, None]
            step = p @ both
            step[..., :k] += e - np.eye(k)  # the first-order step, less the identity
            step += (r @ both[..., :k]) @ step
            step[..., :k] += np.eye(k)
            for i in range(len(at) - 1, -1, -1):
                level = int(batch.levels[at[i]])
                rows = slice(i * n, (i + 1) * n)
                yield at[i], step[i], self._pullback(level, x[rows], v[rows], step[i])

    def cost_hessians(self, x: Array) -> Hessians:
        """(j, l's gradient there) -> a positive semidefinite model of its Hessian at x[j], in z."""
        flow, lift = self.flow, self.lift
        weight, x = 2 * lift.T @ flow.lqr.weight @ lift, flow.problem.wrap(x)
        if flow.derivatives.quadratic:
            return lambda j, gradient: weight
        cost = state_costs(flow, x) + 1e-300
        ratio = np.clip(cost / (np.vecdot(x @ flow.lqr.weight, x) + 1e-300), 0.3, 1e6)[
            ..., None, None
        ]

        def from_size_and_gradient(j: int, gradient: Array) -> Array:
            tilt = gradient @ lift / np.sqrt(4 * cost[j][:, None])
            return ratio[j] * weight + tilt[:, :, None] * tilt[:, None]

        return from_size_and_gradient

    def terminal(self, x: Array) -> Iterator[tuple[Array, Array]]:
        """For each term of the cost after the paths x: its gradient, and its Hessian in z."""
        flow, last = self.flow, self.flow.problem.wrap(x[-1])
        matrices = flow.lqr.matrix, flow.lqr.weight
        for matrix, slope in zip(matrices, terminal(flow, x)[1:], strict=True):
            pull = 2 * slope[:, None]
            yield pull * last @ matrix, pull[..., None] * (self.lift.T @ matrix @ self.lift)

    def _step(self, level: int) -> Array:
        if level not in self._steps:
            self._steps[level] = self.project @ np.array(self.flow.steps[level]) @ self.lift
        return self._steps[level]

    def _pullback(self, level: int, x: Array, u: Array, step: Array) -> Pullback:
        def by_matrix(p: Array) -> tuple[Array, Array]:
            both = (p[:, None] @ step)[:, 0]
            return both[:, : x.shape[1]], both[:, x.shape[1] :]

        def by_transposed_step(p: Array) -> tuple[Array, Array]:
            derivatives, (e, first, second) = self.flow.derivatives, self.flow.steps[level]
            drift = derivatives.drift_pullback(x)
            actuator = derivatives.actuator_pullback(x)
            late = drift(pulled := p @ second) + actuator(pulled, u)
            pulled = (p + late) @ first
            by_state = (p + late) @ e + drift(pulled) + actuator(pulled, u) - late
            return by_state, self.flow.problem.actuator.adjoint(x, pulled)

        return by_matrix if self.whole else by_transposed_step


def _slow_modes(flow: OptimiserFlow, typical: Array | None) -> tuple[Array, Array]:
    """The fewest slow modes that hold LQR's value of typical states, and of what the input does."""
    a, d = flow.a, flow.problem.dim
    if typical is None:
        return np.eye(d), np.eye(d)
    orders = [k for k in _ORDERS if 3 * k <= 2 * d]
    rates = np.sort(np.linalg.eigvals(a).real)[::-1] if orders else np.zeros(0)
    for k in orders:
        k += int(np.argmax(-np.diff(rates[k - 1 : k + 4])))  # not within a pair or a cluster
        edge = (rates[k - 1] + rates[k]) / 2
        if edge >= 0 or rates[k - 1] - rates[k] < 1e-6 * -edge:
            continue
        t, z, k = sla.schur(a, sort=lambda real, imaginary, edge=edge: real > edge)
        coupling = sla.solve_sylvester(t[:k, :k], -t[k:, k:], t[:k, k:])
        lift, project = z[:, :k], z[:, :k].T + coupling @ z[:, k:].T
        pushed = np.linalg.solve(a + 0.1 * edge * np.eye(d), flow.problem.actuator.offset).T
        if all(
            flow.lqr.value(x - x @ project.T @ lift.T).sum() <= _MISSED * flow.lqr.value(x).sum()
            for x in (typical, pushed)
        ):
            return lift, project
    return np.eye(d), np.eye(d)
