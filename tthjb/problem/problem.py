"""The optimal control problem, eqs. (2.1) and (2.2), as the user states it."""

from __future__ import annotations

import inspect
import pickle
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import cloudpickle
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..arguments import callbacks, checks, labels, limits
from ..arguments.checks import Keywords
from ..arguments.matrices import MatrixLike
from ..display import Tabular
from ..law.law import Law
from ..paper.equation import Batched
from ..standard.initial_states import MODES, mixed
from ..standard.problem import Sampler, Standard
from ..standard.sparse import SparsePlant
from ..standard.units import Units
from ..streams import stream
from ..tensor.linalg import Array, Indices
from ..values import Value
from . import constraints, python_control, sparse
from .box import DEFAULT_DOMAIN, Box
from .dynamics import Dynamics
from .equilibrium import RestPoint
from .noise import Noise, described, read_noise, squared_speed, standard_noise
from .objective import Objective
from .source import Source
from .sparse import Matrices, SparseRestPoint
from .statements import (
    Statement,
    from_bilinear,
    from_dense,
    from_function,
    from_semilinear,
)
from .witness import Witness

_DERIVATIVES = {
    "drift": "drift_jacobian",
    "actuator": "actuator_jacobian",
    "state_cost": "cost_gradient",
}


class Problem(Value, Tabular):
    """An optimal control problem for a system that is affine in its input.

    The state x has d entries, and the input u has m. The problem is::

        minimise    ∫ exp(-ρt) (l(x) + (u - u_eq)'R(u - u_eq)) dt
        subject to  dx/dt = f(x) + g(x) u.

    The cost has no factor 1/2, so the optimal feedback without input constraints is
    `u = u_eq - R⁻¹g'DV / 2`, where V is the value function. Use your own coordinates and units.
    Every function takes a batch of N states, as an array (N, d) with one state in each row. It must
    be defined on the box. A problem cannot be changed, but `replace` gives a changed copy.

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

    _remedy = "Use problem.replace({name}=...), which gives a changed copy"
    _source = Source()
    _labels: labels.Orders = ()  # of the arguments that came from pandas
    _box: Box
    _given: Keywords  # what `replace` passes on as given, so that defaults follow the rest
    _witness: Witness
    standard: Standard
    _plant: list[Any]  # holds it once `plants.plant_of` has made it
    _sparse_plant: Callable[[], SparsePlant]  # of a problem that has `matrices`
    inputs: int
    actuator_at: Batched
    # The arguments, as the parts of the problem have checked them.
    dim: int
    name: str
    domain: Array
    angles: Indices
    equilibrium: Array
    trim: Array
    initial_states: Array | Sampler | None
    drift: Batched
    actuator: Array | Batched
    drift_jacobian: Batched | None
    actuator_jacobian: Batched | None
    state_cost: Batched
    cost_gradient: Batched | None
    gamma: Array | float
    u_min: Array | None
    u_max: Array | None
    constraint: str
    discount: float
    noise: Noise | None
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
        initial_states: ArrayLike | Sampler | None = None,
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
        self._set(_labels=labels.read_labels(self._labels, given), name=str(name))
        self._set(dim=checks.integer("dim", dim, 1, source.most_states))
        box = Box.of(self.dim, given)
        self._set(_box=box, domain=box.domain, angles=box.angles)
        self._set(initial_states=box.read_states(initial_states))
        rests = noise is None and horizon is None
        if source.large:
            sparse.require_supported(box, rests)

        self._set(noise=None if noise is None else read_noise(noise, box))
        dynamics = Dynamics(box, drift, actuator, drift_jacobian, actuator_jacobian, source.rate)
        box.require_radians()
        self._set(inputs=dynamics.inputs, actuator_at=dynamics.actuator_at)
        weights = gamma, u_min, u_max, constraint, discount
        objective = Objective(
            box, self.inputs, state_cost, cost_gradient, *weights, horizon, terminal_cost
        )

        held = None if trim is None else checks.numbers("trim", trim, self.inputs, "input")
        if source.matrices is not None and source.large:
            rest: RestPoint = SparseRestPoint(dynamics, box, objective.usual_input, source.matrices)
        else:
            rest = RestPoint(dynamics, box, objective.usual_input)
        x_eq, u_eq = box.centre, np.zeros(self.inputs) if held is None else held
        if rests:
            x_eq, u_eq = rest.settle(held, movable=equilibrium is not None or trim is not None)
        if rests and held is None:
            u_eq = rest.within(x_eq, u_eq, objective.lower, objective.upper)
        _report_refinement(x_eq, u_eq, box.centre, held)
        constraints.require_within(box.region, x_eq, box.domain)
        self._set(equilibrium=x_eq, trim=objective.admit(u_eq, rests))
        objective.aim(box, x_eq, rests)
        ends = box.region.lower, box.region.upper
        x_min, x_max = (None, None) if np.isinf(ends).all() else ends
        self._set(
            x_min=x_min, x_max=x_max, safe=safe, **dynamics.arguments(), **objective.arguments()
        )
        as_given = {
            "equilibrium": None if equilibrium is None else self.equilibrium,
            "trim": None if trim is None else self.trim,
            "u_min": None if u_min is None else objective.lower,
        }
        self._set(_given=as_given | objective.unwrapped)
        self._set(standard=self._standardised(dynamics, objective, rests))
        self._set(_witness=Witness(self.standard), _plant=[])
        if (given_matrices := source.matrices) is not None:
            self._set(
                _sparse_plant=cache(partial(given_matrices.around, x_eq, self.trim, box.domain))
            )

    @property
    def matrices(self) -> Matrices | None:
        """The sparse matrices of the problem, or None if it was not given by any."""
        return self._source.matrices

    def _standardised(self, dynamics: Dynamics, objective: Objective, rests: bool) -> Standard:
        """The problem as a solver sees it."""
        source, box, noise = self._source, self._box, self.noise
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
        speed = dynamics.squared_speed(units) + (0 if noise is None else squared_speed(noise, box))
        units = replace(units, time=(speed or 1.0) ** -0.5)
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
            region=None if box.region.is_whole else constraints.standard_region(box.region, units),
            noise=None if noise is None else standard_noise(noise, units),
            given_as_linear=source.linear_quadratic,
            target="the equilibrium" if self.equilibrium.any() else "the origin",
            **dynamics.standard(units, source.inferring and not source.large, rests),
            **objective.standard(box, units),
        )

    @classmethod
    def linear(
        cls, A: MatrixLike, B: MatrixLike, Q: MatrixLike | None = None, **options: Any
    ) -> Problem:
        """State the linear-quadratic problem for dx/dt = A x + B u.

        The state cost is `(x - x_eq)'Q(x - x_eq)`, and Q is the identity by default. The matrices
        may be sparse. The `options` are further arguments of `Problem`.
        """
        return cls.bilinear(A, None, B, Q, **options)

    @classmethod
    def bilinear(
        cls,
        A: MatrixLike,
        N: MatrixLike | None,
        B: MatrixLike,
        Q: MatrixLike | None = None,
        **options: Any,
    ) -> Problem:
        """State a problem for the bilinear system dx/dt = A x + Σ u_j N_j x + B u.

        `N` is one matrix, or a list with one per input. The other arguments are those of `linear`.
        """
        if not sp.issparse(A):
            return cls._of(from_dense(A, N, B, Q, options), options, A=A, N=N, B=B, Q=Q)
        statement = from_bilinear(A, N, B, Q, options)
        return cls._of(statement, options, N=N, B=B, Q=Q)

    @classmethod
    def semilinear(
        cls,
        A: MatrixLike,
        reaction: Batched | None,
        B: MatrixLike,
        Q: MatrixLike | None = None,
        mass: MatrixLike | None = None,
        **options: Any,
    ) -> Problem:
        """State a problem for the finite-element model M dx/dt = A x + M reaction(x) + B u.

        M is `mass`, which is the identity by default. A, M and Q may be sparse, and `reaction` must
        act on each entry of x separately. The state cost is `(x - x_eq)'Q(x - x_eq)`, with Q = M by
        default. With more than 128 states, laws and optimal controls come from a reduced model that
        is checked on the full plant, and the default initial states are smooth.
        """
        statement = from_semilinear(A, reaction, B, Q, mass, options)
        return cls._of(statement, options, A=A, B=B, Q=Q, mass=mass)

    @classmethod
    def _of(
        cls, statement: Statement, options: Keywords, names: labels.Orders = (), **given: Any
    ) -> Problem:
        """The `statement` was made from the `given` matrices, or from a system with `names`."""
        source, arguments = statement
        known = {"_source": source.without(options), "_labels": labels.read_labels(names, given)}
        return _built(cls, known, arguments | options)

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
        state_cost: MatrixLike | Batched | None = None,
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
        cls,
        system: Any,
        state_cost: MatrixLike | Batched | None = None,
        *,
        params: Keywords | None = None,
        **options: Any,
    ) -> Problem:
        """State a problem for a python-control system in continuous time that is affine in u.

        `state_cost` is a function or a matrix Q, as in `from_dynamics`. `params` override the
        parameters of a nonlinear system. The problem keeps its own copy of the system.
        """
        statement = python_control.from_control(system, state_cost, params, options)
        names = ["the states", system.state_labels], ["the inputs", system.input_labels]
        return cls._of(statement, options, names, Q=state_cost)

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some arguments changed, as in `problem.replace(u_max=2)`.

        The copy is checked like a new problem. A state cost that was given as a matrix Q moves with
        the equilibrium.
        """
        self._witness.require_unchanged()
        source = self._source.without(changes)
        if self.dim > source.most_states:
            raise ValueError("to change the functions of a sparse problem, state it anew")
        return self._restated(source, changes, changes.keys())

    def _restated(self, source: Source, changes: Keywords, changed: Collection[str]) -> Problem:
        kept = self._arguments()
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
        known = self._beyond_arguments() | {"_source": source}
        return _built(type(self), known, source.derived(kept | changes, changed))

    def _arguments(self) -> Keywords:
        names = inspect.signature(Problem).parameters
        return {name: getattr(self, name) for name in names} | self._given

    def _beyond_arguments(self) -> Keywords:
        """What the arguments do not determine. For a model, that includes its grid."""
        own = {
            name: part for name, part in vars(self).items() if name not in Problem.__annotations__
        }
        return own | {"_labels": self._labels}

    def __reduce__(self) -> tuple[Callable[[bytes], Problem], tuple[bytes]]:
        """The user's functions are wrapped in closures, which the standard pickler cannot name."""
        self._witness.require_unchanged()
        statement = type(self), self._beyond_arguments(), self._arguments()
        return _unpickled, (cloudpickle.dumps(statement),)

    def __copy__(self) -> Problem:
        return self

    def __deepcopy__(self, memo: object) -> Problem:
        return self

    def _label(self, law: Law) -> None:
        """Let a law for this problem refuse states whose labels are in another order."""
        if self._labels:
            law.report.labels = self._labels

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
        if self.dim > limits.DIMENSION:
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
        if self.large:
            noise = rng.uniform(-1, 1, (count, self.dim))
            return self.equilibrium + self._sparse_plant().smoothed(noise) * self.domain
        standard, uniform = self.standard, self._box.uniform(self.equilibrium, rng, count)
        if self.dim <= MODES:  # the slowest modes are then the whole space
            return uniform
        z = mixed(standard.units.standard_state(uniform), standard.smooth_shapes, rng)
        return standard.units.user_state(standard.make_feasible(z))

    def _rows(self) -> dict[str, object]:
        same = (self.domain == self.domain[0]).all()
        rows: dict[str, object] = {"name": self.name} if self.name else {}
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
        if self.x_min is not None and self.x_max is not None:
            rows["bounds on x"] = f"{checks.show(self.x_min)} to {checks.show(self.x_max)}"
        if self.safe is not None:
            rows["further constraints"] = "safe(x) ≥ 0"
        if self.noise is not None:
            rows["noise"] = described(self.noise)
        if self.horizon is not None:
            terminal = ", with a terminal cost" if self.terminal_cost else ""
            rows["horizon"] = f"{self.horizon:g}{terminal}"
        return rows | {"discount": self.discount}


def _report_refinement(x_eq: Array, u_eq: Array, typed: Array, held: Array | None) -> None:
    moved = np.abs(x_eq - typed).max()
    if moved or (held is not None and (held != u_eq).any()):
        state, trim = (checks.show(y, digits=10) for y in (x_eq, u_eq))
        warnings.warn(
            f"the equilibrium was refined to {state}, with trim {trim}; the state moved by "
            f"{moved:.2g}. The cost is measured from there",
            stacklevel=3,
        )


def _built(kind: type[Problem], attributes: Keywords, arguments: Keywords) -> Problem:
    """A problem that has these `attributes` before its `arguments` are read."""
    problem = kind.__new__(kind)
    problem._set(**attributes)
    Problem.__init__(problem, **arguments)
    return problem


def _unpickled(statement: bytes) -> Problem:
    return _built(*pickle.loads(statement))


def require_problem(problem: object, law: object = None, **states: object) -> Problem:
    """The checked problem. Any labels of the `law` and of the `states` must be in its order."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a tthjb.Problem, not {type(problem)}")
    of_law = law._labels if isinstance(law, Law) else ()
    labels.read_labels(labels.joined_labels(of_law, problem._labels), states)
    problem._witness.require_unchanged()
    return problem
