"""Derivatives of f, g and l at many states, from the user's formulas or by few differences."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..arguments.callbacks import in_batches
from ..arguments.checks import show
from ..paper.equation import Batched
from ..standard import differences
from ..standard.problem import NOT_AFFINE, Standard
from ..standard.structure import cost_is_quadratic
from ..tensor.linalg import Array

_SAME_RATE = 1e-4  # the relative accuracy to which f + g u must equal the user's f(x, u)


class Misread(ValueError):
    """What samples showed of a problem does not hold at a state that a run has visited."""


Pullback = Callable[[Array], Array]
_CONFIRMED_ENTRIES = 2**17  # the most numbers in the visited states that check inferred structure
_CONFIRMED_REACH = 10  # states beyond this many half-widths of the box are not used for that
_MISREAD = 1e-3  # l is not quadratic if it differs from its quadratic part by this fraction
_CACHED_ENTRIES = 2**15  # a batch of this many numbers stays in the processor's cache
_MOVE = 0.1  # a variable is moved inward by this much, to see which components depend on it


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
        self.entrywise = not (self.depends - np.diag(self.depends.diagonal())).any()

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


@lru_cache(maxsize=4)
def _joint(first: Sparse, second: Sparse) -> Sparse:
    """For the sum of their two functions."""
    if not second.depends.any():
        return first
    return Sparse(first.depends + second.depends > 0, np.maximum(first.steps, second.steps))


class Derivatives:
    """For the nonlinear part of the dynamics, N(x, u) = f(x) - A x + g(x) u, and for l.

    Samples suggest which states f and g depend on, and whether l is quadratic. That saves time,
    and `confirm` drops it where runs refute it.
    """

    def __init__(self, problem: Standard, typical: Array) -> None:
        self.problem = problem
        self.a, _, self.q = problem.linearise()
        rng = np.random.default_rng(0)
        # Where dependences are looked for: near the states that matter, and all over the box.
        x = np.vstack([typical[:6], 0.1 * problem.uniform(rng, 2), problem.uniform(rng, 6)])
        x = problem.make_feasible(x)
        self._f = self._sparse(self.remainder, problem.drift, x)
        self._g = self._sparse(problem.actuator, problem.actuator, x)
        self.quadratic = cost_is_quadratic(problem, x)
        self._cost_step = float(np.clip(np.sqrt(10 * problem.cost_noise), 1e-6, 1e-2))

    def remainder(self, x: Array) -> Array:
        """f(x) - A x."""
        return self.problem.drift(x) - x @ self.a.T

    def _sparse(self, function: Batched, whole: Batched, x: Array) -> Sparse:
        """Differences for `function`, a part of `whole`, with steps that suit its rounding."""
        d = self.problem.dim
        if whole is self.problem.actuator and self.problem.actuator.constant:
            return Sparse(np.zeros((d, d), dtype=bool), np.ones(d))
        function = self.problem.probed(function)
        whole = self.problem.probed(whole)
        noise = differences.noise(whole, d).reshape(d, -1).max(axis=1)
        depends, size = np.zeros((d, d), dtype=bool), np.zeros(d)
        for state in x:
            moved = state - np.diag(np.copysign(_MOVE, state))
            change = np.abs(function(moved) - function(state[None])).reshape(d, d, -1).max(axis=2)
            size = np.abs(whole(moved)).reshape(d, d, -1).max(axis=(0, 2))
            depends |= ~(change <= 1e-9 * size + 10 * noise).T
        # A forward difference errs by noise / step + step, which is least at their geometric mean.
        step = np.clip(np.sqrt(10 * (noise / np.where(size > 0, size, 1)).max()), 1e-7, 3e-2)
        return Sparse(depends, np.full(d, step))

    @np.errstate(all="ignore")
    def confirm(self, visited: Array) -> bool:
        """Whether all that was inferred holds at these states. What does not is given up."""
        x = self.problem.wrap(visited)
        x = x[np.abs(x).max(axis=1) <= _CONFIRMED_REACH][:: 1 + x.size // _CONFIRMED_ENTRIES]
        if len(x) and self.problem.region is not None:
            x = x[self.problem.region.holds(x)]
        if not len(x):
            return True
        before = self.quadratic, self._f, self._g
        slack = (1e-6 + 1e4 * self.problem.cost_noise) * np.vecdot(x, x)  # for the error of Q
        self.quadratic = self.quadratic and cost_is_quadratic(self.problem, x, _MISREAD, slack)
        self._f = self._widened(self._f, self.remainder, x)
        if not self.problem.actuator.constant:
            self._g = self._widened(self._g, self.problem.actuator, x)
        return before == (self.quadratic, self._f, self._g)

    def _widened(self, pattern: Sparse, function: Batched, x: Array) -> Sparse:
        """The `pattern`, or a full one if a component depends on a variable that it leaves out."""
        if pattern.depends.all():
            return pattern
        (count, d), moved = x.shape, x.copy()
        variables = np.arange(count) % d  # one at each state
        moved[np.arange(count), variables] -= np.copysign(_MOVE, x[np.arange(count), variables])
        here, there = (self.problem.probed(function)(y).reshape(count, d, -1) for y in (x, moved))
        size = np.abs(here).max(axis=2) + (np.abs(x) + _MOVE) @ np.abs(self.a).T
        allowed = 1e-8 * (size + size.mean()) + 1e3 * self.problem.drift_noise
        changed = np.abs(there - here).max(axis=2) > allowed
        if (changed & (pattern.depends.T[variables] == 0)).any():
            return Sparse(np.ones((d, d), dtype=bool), pattern.steps)
        return pattern

    def cost_gradient(self, x: Array, modes: tuple[Array, Array] | None = None) -> Array:
        """Without a formula, only l's quadratic part is differentiated in all directions.

        The rest takes a forward difference along each state, or along each of the `modes`. Those
        are the `lift` and the `project` of a `Linearisation`.
        """
        problem = self.problem
        if problem.cost_gradient is not None and not self.quadratic:
            return problem.cost_gradient(x)
        quadratic = 2 * problem.wrap(x) @ self.q
        if self.quadratic:
            return quadratic
        lift, project = modes or (np.eye(problem.dim),) * 2
        moves = self._cost_step * np.vstack([np.zeros(problem.dim), lift.T])

        def changes(y: Array) -> Array:
            costs = problem.state_cost((y[:, None] + moves).reshape(-1, problem.dim))
            costs = costs.reshape(len(y), -1)
            return costs[:, 1:] - costs[:, :1]

        whole = in_batches(changes, x, max(1, _CACHED_ENTRIES // moves.size))
        rest = whole - quadratic @ moves[1:].T - np.vecdot(moves[1:] @ self.q, moves[1:])
        return quadratic + rest @ project / self._cost_step

    def dense(self, x: Array, u: Array) -> Array:
        """∂N/∂x: (N, d, d)."""
        problem = self.problem
        if problem.rate_is_direct and not (problem.drift_jacobian or problem.actuator_jacobian):
            both = _joint(self._f, self._g)
            inputs = u.repeat(1 + len(both.moves), axis=0)
            return both.dense(both(lambda y: problem.rate(y, inputs) - y @ self.a.T, x))
        if problem.drift_jacobian is not None:
            out = problem.drift_jacobian(x) - self.a
        else:
            out = self._f.dense(self._f(self.remainder, x))
        if problem.actuator_jacobian is not None:
            return out + np.einsum("pimk,pm->pik", problem.actuator_jacobian(x), u)
        if problem.actuator.constant:
            return out
        return out + self._g.dense(np.einsum("pcim,pm->pci", self._g(problem.actuator, x), u))

    def projected(self, x: Array, u: Array, project: Array, lift: Array) -> Array:
        """project · ∂N/∂x · lift: (N, k, k). An N that acts entry by entry takes one product."""
        depends, problem = self._f.depends, self.problem
        if not (self._f.entrywise and problem.actuator.constant):
            return in_batches(
                lambda rows: project @ self.dense(x[rows], u[rows]) @ lift, np.arange(len(x)), 64
            )
        slopes = self._f(self.remainder, x)[:, 0] * (depends.diagonal() / self._f.steps)
        pairs = (project.T[:, :, None] * lift[:, None]).reshape(len(lift), -1)
        return (slopes @ pairs).reshape(len(x), len(project), -1)

    def drift_pullback(self, x: Array) -> Pullback:
        """p -> (∂f/∂x - A)'p."""
        if self.problem.drift_jacobian is not None:
            slopes = self.problem.drift_jacobian(x)
            return lambda p: (p[:, None] @ slopes)[:, 0] - p @ self.a
        packed = self._f(self.remainder, x)
        return lambda p: self._f.pull(packed, p)

    def actuator_pullback(self, x: Array) -> Callable[[Array, Array], Array | float]:
        """(p, u) -> the gradient of p'g(x)u."""
        problem = self.problem
        if problem.actuator.constant:
            return lambda p, u: 0.0
        if problem.actuator_jacobian is not None:
            slopes = problem.actuator_jacobian(x)
            return lambda p, u: np.einsum("pimk,pi,pm->pk", slopes, p, u)
        packed = self._g(problem.actuator, x)
        return lambda p, u: self._g.pull(np.einsum("pcim,pm->pci", packed, u), p)


def confirm_rate(problem: Standard, x: Array, u: Array) -> None:
    """Raise `Misread` unless f + g u is the stated rate at these visited states and inputs."""
    if problem.stated_rate is None or not len(x):
        return
    f, push = problem.drift(x), problem.actuator.apply(x, u)
    size = 1 + (np.abs(f) + np.abs(push)).max(axis=1, keepdims=True)
    wrong = np.abs(f + push - problem.rate(x, u)) > size * (_SAME_RATE + 100 * problem.drift_noise)
    if wrong.any():
        row = wrong.any(axis=1).argmax()
        state = problem.units.user_state(x[row])
        control = problem.units.user_input(u[row])
        raise Misread(NOT_AFFINE.format(where=f"x = {show(state)}, u = {show(control)}"))
