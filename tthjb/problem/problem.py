"""The optimal control problem, eqs. (2.1) and (2.2), as the user states it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..arguments import callbacks, checks, limits, matrices, pricing
from ..display import Tabular
from ..large.semilinear import Matrices, require_entrywise
from ..large.sparse import SparsePlant, times
from ..paper.equation import Batched
from ..standard.units import Units, wrap
from ..tensor.linalg import Array
from . import affine
from .equilibrium import cost_centre, settle
from .scaling import standardise

States = ArrayLike | Callable[[np.random.Generator, int], ArrayLike]
_SMOOTHINGS = 3  # implicit Euler steps that turn noise into a default start of a large problem
_DERIVATIVES = {
    "drift": "drift_jacobian",
    "actuator": "actuator_jacobian",
    "state_cost": "cost_gradient",
}


class Problem(Tabular):
    """Minimise ∫ exp(-discount·t) (l(x) + (u - u_eq)'R(u - u_eq)) dt for dx/dt = f(x) + g(x) u.

    There is no factor 1/2 in the cost, so without bounds the optimal feedback is
    u = u_eq - R⁻¹g'DV / 2. Everything is in your own coordinates and units.

    Args:
        dim: the number d of states.
        drift: f, from (N, d) to (N, d).
        actuator: g, as an array (d,) or (d, m), or a function to (N, d) or (N, d, m).
        state_cost: l >= 0, from (N, d) to (N,). It is zero at the equilibrium.
        gamma: R, the price of control: a number, one per input, or a positive definite matrix.
        domain: the half-width of the box of interest around the equilibrium, one number or one
            per variable.
        equilibrium: the target x_eq; by default the origin. If it is right to four digits only,
            it is refined, with a warning.
        trim: the input u_eq that holds the plant there. It is computed unless given.
        u_min, u_max: bounds on u, one number or one per input, which may be infinite. u_min is
            -u_max by default.
        constraint: "tanh" replaces the price of a bounded input by the paper's penalty W(u);
            "clip" keeps it quadratic.
        angles: the indices of the states that are taken modulo 2π. f and g must be periodic in
            them, and l is evaluated within half a turn of the equilibrium.
        discount: the discount rate.
        initial_states: where runs start, as an array (N, d) or a function (rng, N) -> (N, d).
            The default is uniform in the box.
        drift_jacobian: optional, to (N, d, d), with [p, i, k] = ∂f_i/∂x_k.
        actuator_jacobian: optional, to (N, d, m, d), or (N, d, d) for one input.
        cost_gradient: optional, to (N, d).
        name: a label for display.
    """

    matrices: Matrices | None = None  # if the problem was given by sparse ones

    def __init__(
        self,
        dim: int,
        drift: Batched,
        actuator: ArrayLike | Batched,
        state_cost: Batched,
        gamma: ArrayLike = 0.1,
        domain: ArrayLike = 3.0,
        *,
        equilibrium: ArrayLike | None = None,
        trim: ArrayLike | None = None,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        constraint: str = "tanh",
        angles: Sequence[int] | None = None,
        discount: float = 0.0,
        initial_states: States | None = None,
        drift_jacobian: Batched | None = None,
        actuator_jacobian: Batched | None = None,
        cost_gradient: Batched | None = None,
        name: str = "",
    ) -> None:
        most = limits.DIMENSION if self.matrices is None else limits.SPARSE_DIMENSION
        self.dim = d = checks.integer("dim", dim, 1, most)
        self.domain = checks.positives("domain", domain, d, "variable")
        self.constraint = checks.choice("constraint", constraint, ("tanh", "clip"))
        self.angles = checks.indices("angles", angles, d)
        self.discount = checks.number("discount", discount)
        if self.discount < 0:
            raise ValueError(f"discount must not be negative, not {discount}")
        self.name = str(name)
        self.cache: dict[str, Any] = {}  # of what is costly to derive from a large problem
        typed = np.zeros(d) if equilibrium is None else checks.state("equilibrium", equilibrium, d)

        box = callbacks.box_sample(d)
        probes, wide = callbacks.probes(typed, self.domain), typed + self.domain * box
        if self.matrices is not None and self.matrices.reaction is not None:
            require_entrywise(self.matrices.reaction, probes)
        if self.large and len(self.angles):
            raise ValueError("a large sparse problem is reduced by projection, so takes no angles")
        self.drift = callbacks.read_drift(drift, probes)
        self.actuator, g = callbacks.read_actuator(actuator, probes)
        cost = callbacks.read_cost(state_cost, probes)
        usual_cost = callbacks.check_values(self.drift, g, cost, np.vstack([typed, wide]))
        self.inputs = m = g(probes).shape[2]
        for label, function in (("drift", self.drift), ("actuator", g)):
            callbacks.require_periodic(label, function, wide[:16], self.angles)

        weights, (lower, upper) = pricing.weights(gamma, m), pricing.bounds(u_min, u_max, m)
        self.gamma: Any = checks.array("gamma", gamma) if np.ndim(gamma) else float(weights[0, 0])
        bounded = np.isfinite(lower) | np.isfinite(upper)
        self.u_min: Array | None = lower if bounded.any() else None
        self.u_max: Array | None = upper if bounded.any() else None
        mixing, coupling = pricing.mixing(weights / usual_cost, bounded)

        stated = equilibrium is not None or trim is not None
        held = None if trim is None else checks.numbers("trim", trim, m, "input")
        self.equilibrium, self.trim = settle(
            self.drift,
            g,
            typed,
            held if stated else np.zeros(m),
            self.domain,
            np.sqrt(usual_cost / np.diag(weights)),
            box,
            movable=stated,
            newton_step=self.matrices.newton_step if self.matrices and self.large else None,
        )
        if not ((lower < self.trim) & (self.trim < upper)).all():
            raise ValueError(
                f"the trim {checks.show(self.trim)} must lie strictly between u_min = "
                f"{checks.show(lower)} and u_max = {checks.show(upper)}, so that the input can "
                "correct in both directions"
            )
        centre = cost_centre(cost, self.equilibrium, typed, self.domain, usual_cost)
        self._report_refinement(typed, held)

        def centred(function: Batched) -> Batched:
            if not len(self.angles) and (centre == self.equilibrium).all():
                return function
            return lambda x: function(centre + wrap(x - self.equilibrium, self.angles))

        self.state_cost = centred(cost)
        self.initial_states = initial_states
        if initial_states is not None:
            self.draw(np.random.default_rng(0), 2)
        self.drift_jacobian, self.actuator_jacobian, gradient = (
            callbacks.read_derivative(label, given, of, probes, self.domain)
            for label, given, of in zip(
                _DERIVATIVES.values(),
                (drift_jacobian, actuator_jacobian, cost_gradient),
                (self.drift, g, cost),
                strict=True,
            )
        )
        self.cost_gradient = gradient and centred(gradient)

        units = Units(
            self.equilibrium,
            self.domain,
            self.angles,
            self.trim,
            mixing,
            lower,
            upper,
            1,
            usual_cost,
        )
        self.actuator_at = g
        self.standard = standardise(self, units, wide, coupling)
        # What `replace` must pass on as it was given, so that defaults follow the other arguments.
        self._given = {
            "equilibrium": None if equilibrium is None else self.equilibrium,
            "trim": None if trim is None else self.trim,
            "u_min": None if u_min is None else lower,
        }

    @classmethod
    def linear(cls, A: Any, B: Any, Q: Any = None, **options: Any) -> Problem:
        """dx/dt = A x + B u with l = e'Qe, e = x - x_eq (default: |e|²). Matrices may be sparse."""
        return cls.bilinear(A, None, B, Q, **options)

    @classmethod
    def bilinear(cls, A: Any, N: Any, B: Any, Q: Any = None, **options: Any) -> Problem:
        """dx/dt = A x + Σ u_j N_j x + B u. `N` is a matrix, or a list of one per input."""
        if sp.issparse(A):
            return cls._of(Matrices.read(A, None, N, B, Q, None, limits.DENSE_LINEAR), options)
        return cls(**matrices.from_matrices(A, N, B, Q, options.get("equilibrium")), **options)

    @classmethod
    def semilinear(
        cls,
        A: Any,
        reaction: Batched | None,
        B: Any,
        Q: Any = None,
        mass: Any = None,
        **options: Any,
    ) -> Problem:
        """M dx/dt = A x + M reaction(x) + B u, as a finite-element model has it.

        A, `mass` (M, by default I) and Q may be sparse, and `reaction` acts entry by entry. The
        state cost is e'Qe in e = x - x_eq, with Q = M by default. Past 128 states, laws and optima
        come from a reduced model that is checked on the full plant, and the default initial
        states are smooth.
        """
        matrices = Matrices.read(A, reaction, None, B, Q, mass, limits.DENSE_SEMILINEAR)
        return cls._of(matrices, options)

    @classmethod
    def _of(cls, matrices: Matrices, options: dict[str, Any]) -> Problem:
        problem = cls.__new__(cls)
        problem.matrices = matrices
        Problem.__init__(problem, **matrices.arguments(options.get("equilibrium")) | options)
        return problem

    @property
    def large(self) -> bool:
        """Whether the problem is sparse, and too large for anything of size d × d."""
        return self.matrices is not None and self.matrices.large

    @property
    def sparse(self) -> SparsePlant:
        assert self.matrices is not None
        if "sparse" not in self.cache:
            self.cache["sparse"] = self.matrices.around(self.equilibrium, self.trim, self.domain)
        return self.cache["sparse"]

    @classmethod
    def from_dynamics(
        cls,
        f: Callable[[Array, Array], ArrayLike],
        dim: int,
        inputs: int,
        state_cost: Any = None,
        gamma: ArrayLike = 0.1,
        domain: ArrayLike = 3.0,
        **options: Any,
    ) -> Problem:
        """dx/dt = f(x, u), from (N, d) and (N, m) to (N, d). It is checked to be affine in u.

        `state_cost` is a function, or a matrix Q for (x - x_eq)'Q(x - x_eq); by default Q = I.
        """
        options |= {"gamma": gamma, "domain": domain}
        return cls(**affine.split(f, dim, inputs, state_cost, options) | options)

    @classmethod
    def from_control(cls, system: Any, state_cost: Any = None, **options: Any) -> Problem:
        """A continuous-time, control-affine python-control system.

        `state_cost` is a function or a matrix Q, as for `from_dynamics`.
        """
        return cls(**affine.from_control(system, state_cost, options) | options)

    def replace(self, **changes: Any) -> Problem:
        """A copy with some arguments changed, such as `problem.replace(u_max=2)`."""
        names = [*_DERIVATIVES, "dim", "gamma", "domain", "u_max", "constraint", "discount"]
        names += ["angles", "initial_states", "name"]
        names += [derived for name, derived in _DERIVATIVES.items() if name not in changes]
        kept = {name: getattr(self, name) for name in names} | self._given
        if "equilibrium" in changes:
            kept["trim"] = None  # it held the plant somewhere else
        copy = type(self).__new__(type(self))
        copy.__dict__ = dict(vars(self))  # a model keeps its grid and its other extras
        if changes.keys() & {*_DERIVATIVES, "dim"}:
            if self.dim > limits.DIMENSION:
                raise ValueError("to change the functions of a sparse problem, state it anew")
            copy.matrices = None
        elif self.matrices is not None and "equilibrium" in changes:
            kept |= self.matrices.arguments(changes["equilibrium"])
        Problem.__init__(copy, **kept | changes)
        return copy

    def sample(self, count: int, seed: int = 0) -> Array:
        """`count` initial states, (count, d)."""
        return self.draw(np.random.default_rng(seed), checks.integer("count", count, 1))

    def linearise(self) -> tuple[Array, Array, Array]:
        """A, B and Q of the linear-quadratic problem in x - x_eq and u - u_eq.

        Raises:
            ValueError: if a function has a kink at the equilibrium; the message names it.
        """
        if self.dim > limits.DIMENSION:
            raise ValueError("the linearisation of a large sparse problem would be dense")
        (a, _, q), units, scale = self.standard.linearise(), self.standard.units, self.domain
        return (
            a * np.outer(scale, 1 / scale) / units.time,
            self.actuator_at(self.equilibrium[None])[0].copy(),
            q * units.cost / np.outer(scale, scale),
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        source = self.initial_states
        if source is None:
            noise = rng.uniform(-1, 1, (count, self.dim))
            if self.large:  # no few modes hold white noise, and no few inputs act on it
                plant, sizes = self.sparse, np.abs(noise[:, :1])
                for _ in range(_SMOOTHINGS):
                    noise = plant.resolvent(4 * plant.rate)(times(plant.mass, noise))
                    noise *= sizes / np.abs(noise).max(axis=1, keepdims=True)
            return self.equilibrium + noise * self.domain
        x = checks.states(
            "initial_states", source(rng, count) if callable(source) else source, self.dim
        )
        if len(x) == 0 or (callable(source) and len(x) != count):
            raise ValueError(f"initial_states gave {len(x)} states where {count} were asked for")
        return x if callable(source) else x[rng.choice(len(x), count, replace=count > len(x))]

    def _report_refinement(self, typed: Array, held: Array | None) -> None:
        moved = np.abs(self.equilibrium - typed).max()
        if moved or (held is not None and (held != self.trim).any()):
            state, trim = (checks.show(y, digits=10) for y in (self.equilibrium, self.trim))
            warnings.warn(
                f"the equilibrium was refined to {state}, with trim {trim}; the state moved by "
                f"{moved:.2g}. The cost is measured from there",
                stacklevel=3,
            )

    def _rows(self) -> dict[str, Any]:
        same = (self.domain == self.domain[0]).all()
        rows: dict[str, Any] = {"name": self.name} if self.name else {}
        rows |= {"states": self.dim, "inputs": self.inputs}
        if self.equilibrium.any() or self.trim.any():
            rows["equilibrium"] = checks.show(self.equilibrium, digits=8)
            rows["trim"] = checks.show(self.trim, digits=8)
        rows["gamma"] = checks.show(self.gamma) if np.ndim(self.gamma) else self.gamma
        rows["domain"] = self.domain[0] if same else checks.show(self.domain)
        rows["bounds on u"] = "none"
        if self.u_min is not None and self.u_max is not None:
            ends = f"{checks.show(self.u_min)} to {checks.show(self.u_max)}"
            rows["bounds on u"] = f"{ends} ({self.constraint})"
        if len(self.angles):
            rows["angles"] = checks.show(self.angles)
        return rows | {"discount": self.discount}
