"""The optimal control problem, eqs. (2.1) and (2.2)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..tensor.linalg import Array
from . import checks, limits, systems
from .actuator import Actuator
from .callbacks import Batched, batched, finite, jacobian
from .display import Tabular
from .penalty import Penalty

States = ArrayLike | Callable[[np.random.Generator, int], ArrayLike]


class Problem(Tabular):
    """Minimise ∫ exp(-discount·t) (l(x) + γ|u|²) dt subject to dx/dt = f(x) + g(x) u.

    There is no factor 1/2 in the cost, so the optimal feedback is u = -g'DV / (2γ). The origin
    must be an equilibrium, with l(0) = 0.

    Args:
        dim: the number d of states.
        drift: f, from (N, d) to (N, d).
        actuator: g, as an array (d,) or (d, m), or a function to (N, d) or (N, d, m).
        state_cost: l >= 0, from (N, d) to (N,).
        gamma: the price of control.
        domain: the half-width of the box of interest, one number or one per variable.
        u_max: a bound on |u|, one number or one per input.
        constraint: "tanh" replaces γ|u|² by the paper's penalty W(u); "clip" keeps it.
        discount: the discount rate.
        initial_states: where runs start, as an array (N, d) or a function (rng, N) -> (N, d).
            The default is uniform in the box.
        drift_jacobian: optional, to (N, d, d), with [p, i, k] = ∂f_i/∂x_k.
        actuator_jacobian: optional, to (N, d, m, d), or (N, d, d) for one input.
        cost_gradient: optional, to (N, d).
        name: a label for display.
    """

    def __init__(
        self,
        dim: int,
        drift: Batched,
        actuator: ArrayLike | Batched,
        state_cost: Batched,
        gamma: float = 0.1,
        domain: ArrayLike = 3.0,
        *,
        u_max: ArrayLike | None = None,
        constraint: str = "tanh",
        discount: float = 0.0,
        initial_states: States | None = None,
        drift_jacobian: Batched | None = None,
        actuator_jacobian: Batched | None = None,
        cost_gradient: Batched | None = None,
        name: str = "",
    ) -> None:
        self.dim = d = checks.integer("dim", dim, 1, limits.DIMENSION)
        self.gamma = checks.positive("gamma", gamma)
        self.domain = checks.positives("domain", domain, d, "variable")
        self.constraint = checks.choice("constraint", constraint, ("tanh", "clip"))
        self.discount = checks.number("discount", discount)
        if self.discount < 0:
            raise ValueError(f"discount must not be negative, not {discount}")
        self.name = str(name)

        sample = self._uniform(np.random.default_rng(0), 256)
        probes = sample[: 4 if d == 3 else 3]
        f = batched("drift", drift, probes, lambda s: s == (d,) or (d, s) == (1, ()), "(N, d)")
        cost = batched("state_cost", state_cost, probes, lambda s: s in ((), (1,)), "(N,)")
        self.drift: Batched = lambda x: f(x).reshape(np.shape(x))
        self.state_cost: Batched = lambda x: cost(x).reshape(len(x))
        self.actuator, self._g = self._read_actuator(actuator, sample, probes)
        self.inputs = m = self._g.offset.shape[1]
        unbounded = u_max is None or (isinstance(u_max, float) and u_max == np.inf)
        self.u_max = None if unbounded else checks.positives("u_max", u_max, m, "input")
        self._penalty = Penalty(self.gamma, self.u_max, self.constraint)
        self._check_values(sample)

        self.initial_states = initial_states
        self._draw(np.random.default_rng(0), 2)
        self.drift_jacobian = self._derivative("drift_jacobian", drift_jacobian, self.drift)
        self.actuator_jacobian = self._derivative("actuator_jacobian", actuator_jacobian, self._g)
        self.cost_gradient = self._derivative("cost_gradient", cost_gradient, self.state_cost)

    @classmethod
    def linear(cls, A: Any, B: Any, Q: Any = None, **options: Any) -> Problem:
        """dx/dt = A x + B u with l = x'Qx (default: |x|²), from dense or sparse matrices."""
        return cls(**systems.from_matrices(A, None, B, Q), **options)

    @classmethod
    def bilinear(cls, A: Any, N: Any, B: Any, Q: Any = None, **options: Any) -> Problem:
        """dx/dt = A x + Σ u_j N_j x + B u. `N` is a matrix, or a list of one per input."""
        return cls(**systems.from_matrices(A, N, B, Q), **options)

    @classmethod
    def from_control(cls, system: Any, state_cost: Any = None, **options: Any) -> Problem:
        """A continuous-time, control-affine python-control system.

        `state_cost` is a function or a matrix Q (default: |x|²).
        """
        return cls(
            **systems.from_control(system, state_cost, options.get("domain", 3.0)), **options
        )

    def replace(self, **changes: Any) -> Problem:
        """A copy with some arguments changed, such as `problem.replace(u_max=2)`."""
        derivatives = {
            "drift": "drift_jacobian",
            "actuator": "actuator_jacobian",
            "state_cost": "cost_gradient",
        }
        names = [*derivatives, "dim", "gamma", "domain", "u_max", "constraint", "discount"]
        names += ["initial_states", "name"]
        names += [derived for name, derived in derivatives.items() if name not in changes]
        copy = Problem(**{**{name: getattr(self, name) for name in names}, **changes})
        copy.__class__ = type(self)  # a model keeps its grid and its other extras
        extras = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        copy.__dict__ = extras | vars(copy)
        return copy

    def sample(self, count: int, seed: int = 0) -> Array:
        """`count` initial states, (count, d)."""
        return self._draw(np.random.default_rng(seed), checks.integer("count", count, 1))

    def linearise(self) -> tuple[Array, Array, Array]:
        """A, B and Q of the linear-quadratic problem that matches this one at the origin."""
        return self._drift_slope.copy(), self._g.offset.copy(), self._cost_curvature.copy()

    @cached_property
    def _drift_slope(self) -> Array:
        origin = np.zeros((1, self.dim))
        if self.drift_jacobian is not None:
            return self.drift_jacobian(origin)[0]
        fine, coarse = (jacobian(self.drift, origin, h * self.domain) for h in (1e-5, 2e-5))
        return finite("drift", (4 * fine - coarse) / 3, origin)[0]  # Richardson's step

    @cached_property
    def _cost_curvature(self) -> Array:
        d = self.dim
        if self.cost_gradient is not None:
            q = jacobian(self.cost_gradient, np.zeros((1, d)), 1e-6 * self.domain)[0]
            return (q + q.T) / 4

        def even(x: Array) -> Array:
            return (self.state_cost(x) + self.state_cost(-x)) / 2

        def differences(steps: Array) -> Array:
            moves = np.diag(steps)
            own, q = even(moves), np.zeros((d, d))
            for k in range(d):
                q[k, k:] = q[k:, k] = (even(moves[k] + moves[k:]) - own[k] - own[k:]) / 2
            np.fill_diagonal(q, own)
            return q / np.outer(steps, steps)

        return (4 * differences(2e-4 * self.domain) - differences(4e-4 * self.domain)) / 3

    def _feedback(self, x: Array, gradient: Array) -> Array:
        """The control that minimises the Hamiltonian, given DV."""
        return self._penalty.control(self._g.adjoint(x, gradient) / (-2 * self.gamma))

    def _uniform(self, rng: np.random.Generator, count: int) -> Array:
        return rng.uniform(-1, 1, (count, self.dim)) * self.domain

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        source = self.initial_states
        if source is None:
            return self._uniform(rng, count)
        x = checks.states(
            "initial_states", source(rng, count) if callable(source) else source, self.dim
        )
        if len(x) == 0 or (callable(source) and len(x) != count):
            raise ValueError(f"initial_states gave {len(x)} states where {count} were asked for")
        return x if callable(source) else x[rng.choice(len(x), count, replace=count > len(x))]

    def _read_actuator(self, given: Any, sample: Array, probes: Array) -> tuple[Any, Actuator]:
        d = self.dim
        if not callable(given):
            b = np.atleast_1d(checks.array("actuator", given))
            if b.ndim > 2 or len(b) != d or b.size == 0:
                raise ValueError(f"actuator must have shape ({d},) or ({d}, m), not {b.shape}")
            return b, Actuator(b.reshape(d, -1))

        def fits(shape: tuple[int, ...]) -> bool:
            return (len(shape) in (1, 2) and shape[0] == d and all(shape)) or (d, shape) == (1, ())

        g = batched("actuator", given, probes, fits, "(N, d) or (N, d, m)")
        x = np.vstack([np.zeros(d), sample])
        with np.errstate(all="ignore"):
            m = finite("actuator", g(x), x)[0].size // d
        return g, Actuator.recognise(lambda x: g(x).reshape(len(x), d, m), self.domain)

    def _check_values(self, sample: Array) -> None:
        x = np.vstack(
            [np.zeros(self.dim), sample, 1e-2 * sample[:32], self.domain * np.sign(sample[:32])]
        )
        with np.errstate(all="ignore"):
            f = np.abs(finite("drift", self.drift(x), x))
            cost = finite("state_cost", self.state_cost(x), x)
        for name, values in (("drift", f.max(axis=1)), ("state_cost", np.abs(cost))):
            if values[0] > 1e-10 * np.median(values):
                raise ValueError(
                    f"{name} is {values[0]:.3g} in size at the origin, not 0. Shift the "
                    "equilibrium: write the problem in x - x_eq, with f(0) = 0 and l(0) = 0"
                )
        if cost.min() < -1e-12 * np.abs(cost).max():
            raise ValueError(
                f"state_cost must not be negative, but is {cost.min():.3g} "
                f"at x = {checks.show(x[cost.argmin()])}"
            )

    def _derivative(self, name: str, given: Batched | None, of: Batched) -> Batched | None:
        """The user's derivative of the function `of`, checked along one direction."""
        if given is None:
            return None
        rng = np.random.default_rng(1)
        x, move = self._uniform(rng, 4 if self.dim == 3 else 3), 1e-6 * self._uniform(rng, 1)[0]
        change = (of(x + move) - of(x - move)) / 2
        shape = (*change.shape[1:], self.dim)
        function = batched(name, given, x, lambda s: np.prod(s) == np.prod(shape), f"N × {shape}")
        miss = function(x).reshape(-1, *shape) @ move - change
        if not np.abs(miss).max() <= 1e-3 * np.abs(change).max() + 1e-12 * np.abs(of(x)).max():
            raise ValueError(f"{name} disagrees with finite differences at x = {checks.show(x[0])}")
        return lambda x: function(x).reshape(-1, *shape)

    def _rows(self) -> dict[str, Any]:
        bound = "none" if self.u_max is None else f"{checks.show(self.u_max)} ({self.constraint})"
        same = (self.domain == self.domain[0]).all()
        return {
            **({"name": self.name} if self.name else {}),
            "states": self.dim,
            "inputs": self.inputs,
            "gamma": self.gamma,
            "domain": self.domain[0] if same else checks.show(self.domain),
            "u_max": bound,
            "discount": self.discount,
        }
