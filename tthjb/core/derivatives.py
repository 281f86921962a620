"""Derivatives of f, g and l at many states, from the user's formulas or by few differences."""

from collections.abc import Callable

import numpy as np

from ..tensor.linalg import Array
from .callbacks import Batched, jacobian
from .problem import Problem

Pullback = Callable[[Array], Array]


class Sparse:
    """Forward differences that move, all at once, variables which share no component.

    The nonlinear part of a PDE model is local, so this takes a few calls whatever d is.
    """

    def __init__(self, depends: Array, steps: Array) -> None:
        self.depends, self.steps = depends.astype(float), steps  # depends[i, k]: f_i on x_k
        self.colour = np.zeros(len(steps), dtype=np.intp)
        taken = np.zeros((len(steps), len(steps)), dtype=bool)
        for k, column in enumerate(depends.T):
            self.colour[k] = np.argmin(taken[:, column].any(axis=1))
            taken[self.colour[k]] |= column
        self.moves = (self.colour == np.arange(self.colour.max() + 1)[:, None]) * steps

    def __call__(self, function: Batched, x: Array) -> Array:
        """The Jacobians' columns, summed by colour and times the steps: (N, colours, d, ...)."""
        moved = x[:, None] + np.vstack([np.zeros(x.shape[1]), self.moves])
        values = function(moved.reshape(-1, x.shape[1]))
        values = values.reshape(*moved.shape[:2], *values.shape[1:])
        return values[:, 1:] - values[:, :1]

    def pull(self, packed: Array, p: Array) -> Array:
        """J'p."""
        if len(self.moves) == 1:
            return (packed[:, 0] * p) @ self.depends / self.steps
        return np.einsum("pki,pi,ik->pk", packed[:, self.colour], p, self.depends) / self.steps

    def dense(self, packed: Array) -> Array:
        return packed[:, self.colour].transpose(0, 2, 1) * (self.depends / self.steps)


class Derivatives:
    """For the nonlinear part of the dynamics, N(x, u) = f(x) - A x + g(x) u, and for l."""

    def __init__(self, problem: Problem, typical: Array) -> None:
        self.problem = problem
        self.a, _, self.q = problem.linearise()
        rng = np.random.default_rng(0)
        # Where dependences are looked for: near the states that matter, and all over the box.
        x = np.vstack([typical[:6], 0.1 * problem._uniform(rng, 2), problem._uniform(rng, 6)])
        self.steps = 1e-7 * problem.domain
        self._f = Sparse(self._depends(self._remainder, problem.drift, x), self.steps)
        self._g = Sparse(self._depends(problem._g, problem._g, x), self.steps)
        cost = problem.state_cost(x)
        self.quadratic = bool(np.allclose(np.vecdot(x @ self.q, x), cost, rtol=1e-7, atol=0))

    def _remainder(self, x: Array) -> Array:
        return self.problem.drift(x) - x @ self.a.T

    def _depends(self, function: Batched, whole: Batched, x: Array) -> Array:
        d = self.problem.dim
        found = np.zeros((d, d), dtype=bool)
        for state in x:
            moved = state + np.diag(0.1 * self.problem.domain)
            change = np.abs(function(moved) - function(state[None])).reshape(d, d, -1).max(axis=2)
            size = np.abs(whole(moved)).reshape(d, d, -1).max(axis=(0, 2))
            found |= ~(change <= 1e-9 * size).T
        return found

    def cost_gradient(self, x: Array) -> Array:
        if self.quadratic:
            return 2 * x @ self.q
        if self.problem.cost_gradient is not None:
            return self.problem.cost_gradient(x)
        return jacobian(self.problem.state_cost, x, 100 * self.steps)

    def dense(self, x: Array, u: Array) -> Array:
        """∂N/∂x: (N, d, d)."""
        problem = self.problem
        if problem.drift_jacobian is not None:
            out = problem.drift_jacobian(x) - self.a
        else:
            out = self._f.dense(self._f(self._remainder, x))
        if problem.actuator_jacobian is not None:
            return out + np.einsum("pimk,pm->pik", problem.actuator_jacobian(x), u)
        if problem._g.constant:
            return out
        return out + self._g.dense(np.einsum("pcim,pm->pci", self._g(problem._g, x), u))

    def drift_pullback(self, x: Array) -> Pullback:
        """p -> (∂f/∂x - A)'p."""
        if self.problem.drift_jacobian is not None:
            slopes = self.problem.drift_jacobian(x)
            return lambda p: (p[:, None] @ slopes)[:, 0] - p @ self.a
        packed = self._f(self._remainder, x)
        return lambda p: self._f.pull(packed, p)

    def actuator_pullback(self, x: Array) -> Callable[[Array, Array], Array | float]:
        """(p, u) -> the gradient of p'g(x)u."""
        problem = self.problem
        if problem._g.constant:
            return lambda p, u: 0.0
        if problem.actuator_jacobian is not None:
            slopes = problem.actuator_jacobian(x)
            return lambda p, u: np.einsum("pimk,pi,pm->pk", slopes, p, u)
        packed = self._g(problem._g, x)
        return lambda p, u: self._g.pull(np.einsum("pcim,pm->pci", packed, u), p)
