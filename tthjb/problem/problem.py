"""The optimal control problem, eqs. (2.1) and (2.2), as the user states it."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .. import optional
from ..arguments import callbacks, checks
from ..display import Tabular
from ..paper.equation import Batched
from ..standard.problem import Standard
from ..standard.units import Units
from ..streams import stream
from ..tensor.linalg import Array
from .box import DEFAULT_DOMAIN, STATE_CONSTRAINTS, Box, Part
from .dynamics import Dynamics
from .objective import Objective
from .source import Source, Statement, Witness, from_dense, from_function

# The arguments that belong to extensions. Each is None if it is not used.
_OF_EXTENSIONS = "noise", "horizon", "terminal_cost", *STATE_CONSTRAINTS
_DERIVATIVES = {
    "drift": "drift_jacobian",
    "actuator": "actuator_jacobian",
    "state_cost": "cost_gradient",
}


class Problem(Tabular):
    """An optimal control problem for a system that is affine in its input.

    The state x has d entries, and the input u has m. The problem is::

        minimise    ∫ exp(-ρt) (l(x) + (u - u_eq)'R(u - u_eq)) dt
        subject to  dx/dt = f(x) + g(x) u.

    The cost has no factor 1/2, so the optimal feedback without input constraints is
    `u = u_eq - R⁻¹g'DV / 2`, where V is the value function. Use your own coordinates and units.
    Every function takes a batch of N states, as an array (N, d) with one state in each row.

    With `noise` or a `horizon`, the system need not have an equilibrium, and l need not vanish
    anywhere. `equilibrium` is then only the centre of the box, and `trim` is zero unless given.

    Args:
        dim: The number d of states.
        drift: The function f, from (N, d) to (N, d).
        actuator: The input map g. It is an array (d,) or (d, m) if it is constant, and otherwise a
            function from (N, d) to (N, d) or (N, d, m).
        state_cost: The function l, from (N, d) to (N,). It must not be negative, and must be zero
            at the equilibrium.
        gamma: The control weight R. It is a number, one number per input, or a positive definite
            matrix.
        domain: The half-width of the box of states around the equilibrium, on which a law is
            wanted. It is one number, or one per state.
        equilibrium: The state x_eq to be stabilised, by default the origin. If it is correct to
            only four digits, it is refined, with a warning.
        trim: The input u_eq that holds the system at the equilibrium. It is computed unless it is
            given, and is then chosen within the input constraints. It may lie on one of them.
        u_min: The lower bound on u, as one number or one per input. The default is `-u_max`.
        u_max: The upper bound on u, in the same form. Entries of both may be infinite.
        constraint: How those bounds are imposed. "tanh" replaces the quadratic control penalty by
            the paper's W(u), whose optimal control saturates smoothly. "clip" keeps it quadratic.
        angles: The indices of the states that are angles in radians, and are taken modulo 2π. f
            and g must be periodic in them, and l is evaluated within half a turn of x_eq.
        discount: The discount rate ρ.
        initial_states: The initial states that a law should serve, as an array (N, d) or a
            function `(rng, N)` that draws one. By default they are uniform in the box. With more
            than six states, three quarters of them are smooth mixtures of the slowest modes.
        drift_jacobian: An optional function to (N, d, d), whose entry [p, i, k] is ∂f_i/∂x_k at
            state p. Finite differences are used without it.
        actuator_jacobian: The same for g, with the shape (N, d, m, d), or (N, d, d) for one input.
        cost_gradient: The same for l, with the shape (N, d).
        name: A label for display.
        noise: The coefficient σ of the Itô equation dx = (f + g u) dt + σ dW, whose expected cost
            is then minimised. It is a number, one number per state, a matrix (d, k), or a
            function to (N, d) that gives each state an independent noise.
        horizon: The time T at which the cost integral ends. It is infinite by default.
        terminal_cost: The cost G(x) at the horizon. It is a function from (N, d) to (N,), or a
            matrix that stands for `(x - x_eq)'G(x - x_eq)`.
        x_min: The lower bound on the state, as one number or one per state.
        x_max: The upper bound on the state, in the same form. Entries of both may be infinite.
        safe: Further state constraints, as a function to (N,) or (N, k) whose values must stay at
            or above 0. Initial states are drawn only where all state constraints hold.
    """

    _source = Source()
    _labels: checks.Orders = ()  # of the arguments that came from pandas
    # The arguments, as the parts of the problem have checked them.
    drift: Batched
    actuator: Any
    drift_jacobian: Batched | None
    actuator_jacobian: Batched | None
    state_cost: Batched
    cost_gradient: Batched | None
    gamma: Any
    u_min: Array | None
    u_max: Array | None
    constraint: str
    discount: float
    noise: Any
    horizon: float | None
    terminal_cost: Batched | None
    x_min: Array | None
    x_max: Array | None
    safe: Batched | None

    def __init__(
        self,
        dim: int,
        drift: Batched,
        actuator: ArrayLike | Batched,
        state_cost: Batched,
        gamma: ArrayLike = 0.1,
        domain: ArrayLike = DEFAULT_DOMAIN,
        *,
        equilibrium: ArrayLike | None = None,
        trim: ArrayLike | None = None,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        constraint: str = "tanh",
        angles: Sequence[int] | None = None,
        discount: float = 0.0,
        initial_states: ArrayLike | Callable[[np.random.Generator, int], ArrayLike] | None = None,
        drift_jacobian: Batched | None = None,
        actuator_jacobian: Batched | None = None,
        cost_gradient: Batched | None = None,
        name: str = "",
        noise: ArrayLike | Batched | None = None,
        horizon: float | None = None,
        terminal_cost: ArrayLike | Batched | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        safe: Batched | None = None,
    ) -> None:
        given, source = locals(), self._source
        self._labels = checks.read_labels(self._labels, given)
        self.dim = checks.integer("dim", dim, 1, source.most_states)
        self._box = box = Box.of(self.dim, given)
        self.name, self.domain, self.angles = str(name), box.domain, box.angles
        self.initial_states = box.read_states(initial_states)
        rests = noise is None and horizon is None
        source.require_supported(box, rests)

        dynamics_of: Any = Dynamics
        objective_of: Any = Objective
        if noise is not None:
            dynamics_of = partial(optional.get("noise"), noise=noise)
        if horizon is not None or terminal_cost is not None:
            objective_of = partial(
                optional.get("a horizon"), horizon=horizon, terminal_cost=terminal_cost
            )
        dynamics = dynamics_of(box, drift, actuator, drift_jacobian, actuator_jacobian, source.rate)
        box.require_radians()
        self.inputs, self.actuator_at = dynamics.inputs, dynamics.actuator_at
        self._objective = objective = objective_of(
            box, self.inputs, state_cost, cost_gradient, gamma, u_min, u_max, constraint, discount
        )

        held = None if trim is None else checks.numbers("trim", trim, self.inputs, "input")
        rest = source.rest_point(dynamics, box, objective.usual_input)
        self.equilibrium = box.centre
        self.trim = np.zeros(self.inputs) if held is None else held
        if rests:
            movable = equilibrium is not None or trim is not None
            self.equilibrium, self.trim = rest.settle(held, movable)
        if rests and held is None:
            self.trim = rest.within(self.equilibrium, self.trim, objective.lower, objective.upper)
        self._report_refinement(box.centre, held)
        box.require_feasible(self.equilibrium)
        self.trim = objective.admit(self.trim, rests)
        objective.aim(box, self.equilibrium, rests)
        self._parts: tuple[Part, ...] = box, dynamics, objective, source
        vars(self).update(dict.fromkeys(_OF_EXTENSIONS))
        for part in self._parts:
            vars(self).update(part.arguments())
        # What `replace` must pass on as it was given, so that defaults follow the other arguments.
        self._given = {
            "equilibrium": None if equilibrium is None else self.equilibrium,
            "trim": None if trim is None else self.trim,
            "u_min": None if u_min is None else objective.lower,
            **objective.unwrapped,
        }
        self.standard = self._standardised(dynamics, rests)
        self.plant = (
            source.plant(self) if rests else optional.get("a run with noise or a horizon")(self)
        )
        self._witness = Witness(self.standard)

    @property
    def matrices(self) -> Any:
        """The sparse matrices of the problem, or None if it was not given by any."""
        return getattr(self._source, "matrices", None)

    def _standardised(self, dynamics: Dynamics, rests: bool) -> Standard:
        """The problem as a solver sees it."""
        source, objective = self._source, self._objective
        units = Units(
            equilibrium=self.equilibrium,
            scale=self.domain,
            angles=self.angles,
            trim=self.trim,
            mixing=objective.mixing,
            u_min=objective.lower,
            u_max=objective.upper,
            time=1,
            cost=objective.usual,
        )
        units = replace(units, time=(dynamics.squared_speed(units) or 1.0) ** -0.5)
        pool = None
        if self.initial_states is not None:
            self.draw(np.random.default_rng(0), 2)
            if not callable(self.initial_states):
                pool = units.standard_state(self.initial_states)
        return Standard(
            dim=self.dim,
            units=units,
            draw=lambda rng, count: units.standard_state(self.draw(rng, count)),
            pool=pool,
            region=self._box.standard_region(units),
            given_as_linear=source.linear_quadratic,
            target="the equilibrium" if self.equilibrium.any() else "the origin",
            **dynamics.standard(units, source.inferring and not source.large, rests),
            **objective.standard(self._box, units),
        )

    @classmethod
    def linear(cls, A: Any, B: Any, Q: Any = None, **options: Any) -> Problem:
        """State the linear-quadratic problem for dx/dt = A x + B u.

        The state cost is `(x - x_eq)'Q(x - x_eq)`, and Q is the identity by default. The matrices
        may be sparse. The `options` are further arguments of `Problem`.
        """
        return cls.bilinear(A, None, B, Q, **options)

    @classmethod
    def bilinear(cls, A: Any, N: Any, B: Any, Q: Any = None, **options: Any) -> Problem:
        """State a problem for the bilinear system dx/dt = A x + Σ u_j N_j x + B u.

        `N` is one matrix, or a list with one per input. The other arguments are those of `linear`.
        """
        if not sp.issparse(A):
            return cls._of(from_dense(A, N, B, Q, options), options, A=A, N=N, B=B, Q=Q)
        statement = optional.get("a sparse linear or bilinear problem")(A, N, B, Q, options)
        return cls._of(statement, options, N=N, B=B, Q=Q)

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
        """State a problem for the finite-element model M dx/dt = A x + M reaction(x) + B u.

        M is `mass`, which is the identity by default. A, M and Q may be sparse, and `reaction` must
        act on each entry of x separately. The state cost is `(x - x_eq)'Q(x - x_eq)`, with Q = M by
        default. With more than 128 states, laws and optimal controls come from a reduced model that
        is checked on the full plant, and the default initial states are smooth.
        """
        statement = optional.get("a semilinear problem")(A, reaction, B, Q, mass, options)
        return cls._of(statement, options, A=A, B=B, Q=Q, mass=mass)

    @classmethod
    def _of(cls, statement: Statement, options: dict[str, Any], **given: Any) -> Problem:
        """The `statement` was made from the `given` matrices."""
        (source, arguments), problem = statement, cls.__new__(cls)
        problem._source = source.without(options)
        problem._labels = checks.read_labels((), given)
        Problem.__init__(problem, **arguments | options)
        return problem

    @property
    def large(self) -> bool:
        """Whether the problem is sparse, and too large for anything of size d × d."""
        return self._source.large

    @classmethod
    def from_dynamics(
        cls,
        f: Callable[[Array, Array], ArrayLike],
        dim: int,
        inputs: int,
        state_cost: Any = None,
        gamma: ArrayLike = 0.1,
        domain: ArrayLike = DEFAULT_DOMAIN,
        **options: Any,
    ) -> Problem:
        """State a problem for dx/dt = f(x, u), where f is checked to be affine in u.

        `f` takes states (N, d) and inputs (N, m), where d is `dim` and m is `inputs`. `state_cost`
        is a function, or a matrix Q that stands for `(x - x_eq)'Q(x - x_eq)`. By default Q is the
        identity. The other arguments are those of `Problem`.
        """
        options |= {"gamma": gamma, "domain": domain}
        return cls._of(from_function(f, dim, inputs, state_cost, options), options, Q=state_cost)

    @classmethod
    def from_control(
        cls, system: Any, state_cost: Any = None, *, params: Any = None, **options: Any
    ) -> Problem:
        """State a problem for a python-control system in continuous time that is affine in u.

        `state_cost` is a function or a matrix Q, as in `from_dynamics`. `params` override the
        parameters of a nonlinear system. The problem keeps its own copy of the system.
        """
        statement = optional.get("a python-control system")(system, state_cost, params, options)
        return cls._of(statement, options, Q=state_cost)

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some arguments changed, as in `problem.replace(u_max=2)`.

        The copy is checked like a new problem. A state cost that was given as a matrix Q moves with
        the equilibrium.
        """
        source = self._source.without(changes)
        if self.dim > source.most_states:
            raise ValueError("to change the functions of a sparse problem, state it anew")
        return self._restated(source, changes, changes.keys())

    def _restated(
        self, source: Source, changes: dict[str, Any], changed: Collection[str]
    ) -> Problem:
        names = inspect.signature(Problem).parameters
        kept = {name: getattr(self, name) for name in names} | self._given
        kept |= {derivative: None for name, derivative in _DERIVATIVES.items() if name in changes}
        if any((kept | changes)[name] is not None for name in ("noise", "horizon")):
            kept["trim"] = self.trim if self.trim.any() else kept["trim"]  # the penalty stays
        elif "equilibrium" in changes:
            kept["trim"] = None  # it held the plant somewhere else
        if "horizon" in changes and changes["horizon"] is None:
            kept["terminal_cost"] = None
        if source.rate is not None and "state_cost" in changes:  # f(x, u) is split by its size
            probes = Box.of(self.dim, kept | changes).probes
            changes = changes | {"state_cost": callbacks.read_cost(changes["state_cost"], probes)}
        copy = type(self).__new__(type(self))
        copy.__dict__ = vars(self) | {"_source": source}  # a model keeps its grid and other extras
        Problem.__init__(copy, **source.derived(kept | changes, changed))
        return copy

    def _label(self, law: Any) -> None:
        """Let a law for this problem refuse states whose labels are in another order."""
        if self._labels:
            law.report.details["labels"] = self._labels

    def sample(self, count: int, seed: int = 0) -> Array:
        """Draw `count` of the problem's initial states, as an array (count, d).

        They differ from those that a solve draws, whatever the two seeds are.
        """
        count = checks.integer("count", count, 1)
        seed = checks.integer("seed", seed, 0)
        return self.draw(stream(seed, "sample"), count)

    def linearise(self) -> tuple[Array, Array, Array]:
        """Return the matrices A, B and Q of the linearised problem, in x - x_eq and u - u_eq.

        Raises:
            ValueError: If one of the functions has a kink at the equilibrium.
        """
        if self.dim > checks.DIMENSION:
            raise ValueError("the linearisation of a large sparse problem would be dense")
        a, _, q = self.standard.linearise()
        units = self.standard.units
        scale = self.domain
        return (
            a * np.outer(scale, 1 / scale) / units.time,
            self.actuator_at(self.equilibrium[None])[0].copy(),
            q * units.cost / np.outer(scale, scale),
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` initial states, (count, d), with this random generator."""
        checks.require_room(f"{count} initial states", count * (self.dim + 1))
        if self.initial_states is not None:
            return self._box.draw(self.initial_states, rng, count)
        return self._source.default_states(self, rng, count)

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
        for part in self._parts:
            rows |= part.rows()
        return rows | {"discount": self.discount}


# What every entry point checks before it does any work. docs/reference/limits.md has the table.


def require_problem(problem: object, **states: object) -> Problem:
    """The checked problem. Any labels of the `states` must be in its order."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a tthjb.Problem, not {type(problem)}")
    checks.read_labels(problem._labels, states)
    problem._witness.warn_if_edited()
    return problem


def refusal(method: str, problem: Problem) -> str:
    """Why this method cannot take the problem, with a remedy; or nothing."""
    causes = [part.refusal(method, problem) for part in problem._parts]
    if method == "galerkin":
        causes.append(too_many_states(problem))
    elif not any(causes) and not problem.large:
        causes.append(problem.standard.no_linearisation)
    return next(filter(None, causes), "")


def require(method: str, problem: Problem) -> None:
    if cause := refusal(method, problem):
        raise ValueError(cause)


def too_many_states(problem: Problem) -> str:
    if problem.dim <= checks.SOLVER_DIMENSION:
        return ""
    return f"the problem's dim = {problem.dim} is past the limit of {checks.SOLVER_DIMENSION}"
