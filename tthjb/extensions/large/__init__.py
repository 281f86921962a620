"""Plants with too many states for dense algebra. This file reads their sparse matrices."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ...arguments import callbacks, checks, matrices
from ...arguments.checks import show
from ...arguments.matrices import ROUNDING, definite, factorise
from ...paper.equation import Batched
from ...problem.box import Box
from ...problem.dynamics import Dynamics
from ...problem.equilibrium import NEWTON_STEPS, RestPoint, leeway
from ...problem.source import Source, Statement
from ...standard import differences
from ...tensor.linalg import Array
from .plant import Large
from .sparse import SparsePlant, is_diagonal, is_symmetric, multiply, tabulate

DENSE_SEMILINEAR = 128  # states up to which a semilinear problem is not reduced
DENSE_LINEAR = 2048  # states up to which a sparse linear or bilinear problem has an exact LQR

_PROBED = 16  # entries at which the reaction's smoothness is examined


@dataclass(frozen=True, eq=False)
class Matrices:
    """M dx/dt = A x + M r(x) + (B + [N₁x, ...]) u, with the state cost e'Qe in e = x - x_eq."""

    a: Any
    reaction: Batched | None
    b: Array
    couplings: list[Any]
    q: Any
    mass: Any
    large: bool  # whether dense algebra is out of the question

    @classmethod
    def read(cls, A: Any, N: Any, B: Any, Q: Any, M: Any, dense_up_to: int) -> Matrices:
        a = sp.csr_array(matrices.square("A", A))
        d = a.shape[0]
        mass = sp.eye_array(d, format="csr") if M is None else matrices.square("mass", M, d)
        mass = checked_mass(a, sp.csr_array(mass))
        b = checks.columns("B", B, d)
        couplings = [] if N is None else [*map(sp.csr_array, matrices.couplings(N, d, b.shape[1]))]
        q = mass if Q is None else sp.csr_array(matrices.semidefinite("Q", Q, d))
        found = cls(a, None, b, couplings, q, mass, d > dense_up_to)
        found.unmass(b.T)
        return found

    def with_reaction(self, given: Any, probes: callbacks.Probes) -> Matrices:
        shape = probes.centre.shape
        reaction = callbacks.batched("reaction", given, probes, shape.__eq__, "the same shape")
        _require_entrywise(reaction, probes.states)
        found = replace(self, reaction=reaction)
        vars(found)["unmass"] = self.unmass  # which has factorised M
        return found

    def __getstate__(self) -> dict[str, Any]:
        """SuperLU's factors cannot be pickled, so they are computed again."""
        return {name: part for name, part in vars(self).items() if name != "unmass"}

    @cached_property
    def unmass(self) -> Batched:
        """M⁻¹ times each row."""
        diagonal = self.mass.diagonal()
        if is_diagonal(self.mass) and (diagonal > 0).all():
            return lambda y: y / diagonal
        if (factors := definite(self.mass)) is None:
            raise ValueError(
                "mass must be positive definite, and is singular or indefinite. Remove any "
                "constrained nodes, such as those with a Dirichlet condition, from all matrices"
            )
        return lambda y: factors.solve(y.T).T

    def arguments(self, equilibrium: Any) -> dict[str, Any]:
        """Those of `Problem`."""
        d = len(self.b)
        b, centre = self.unmass(self.b.T).T, matrices.target(equilibrium, d)

        def drift(x: Array) -> Array:
            linear = self.unmass(multiply(self.a, x))
            return linear if self.reaction is None else linear + self.reaction(x)

        def actuator(x: Array) -> Array:
            return b + np.stack([self.unmass(multiply(n, x)) for n in self.couplings], axis=2)

        cost = matrices.quadratic_cost(self.q, centre)
        return {"dim": d, "drift": drift, "actuator": actuator if self.couplings else b, **cost}

    def slopes(self, x: Array, domain: Array) -> Array:
        """The reaction's derivative at each entry of the state x."""
        reaction = self.reaction
        if reaction is None:
            return np.zeros(len(x))
        probed = np.linspace(0, len(x) - 1, _PROBED).astype(int)
        found = differences.entrywise(lambda z: reaction(x + z * domain), len(x), probed)
        if found.flaw:
            raise ValueError(
                f"reaction {found.flaw} at the equilibrium, so it has no linearisation there"
            )
        return found.value / domain

    def jacobian(self, x: Array, u: Array, domain: Array) -> Any:
        """Of M dx/dt."""
        slopes = self.mass @ sp.diags_array(self.slopes(x, domain))
        return sum((uj * n for uj, n in zip(u, self.couplings, strict=False)), self.a + slopes)

    def forcing(self, x: Array) -> Array:
        return (
            self.b + np.column_stack([n @ x for n in self.couplings]) if self.couplings else self.b
        )

    def constrained_nodes(self, x: Array, domain: Array) -> str:
        """A refusal, if a Dirichlet condition seems to be written into A. x is the equilibrium."""
        return constrained(self.a, self.mass, self.b, lambda: self.slopes(x, domain))

    def newton_step(self, x: Array, u: Array, domain: Array) -> Callable[[Array], Array]:
        """From dx/dt to the change of the state that cancels it, to first order."""
        jacobian = self.jacobian(x, u, domain)
        try:
            factors = factorise(jacobian)
        except RuntimeError:  # singular, as for a conserved quantity
            return lambda rate: -lsqr(jacobian, self.mass @ rate, atol=1e-12, btol=1e-12)[0]
        return lambda rate: -factors.solve(self.mass @ rate)

    def around(self, x: Array, u: Array, domain: Array) -> SparsePlant:
        """The plant in the offsets from its equilibrium (x, u)."""
        reaction, slopes = self.reaction, self.slopes(x, domain)
        linear = sp.csr_array(self.jacobian(x, u, domain))
        if reaction is None:
            return SparsePlant(
                self.mass, linear, self.forcing(x), self.couplings, None, None, self.q
            )
        at_rest = reaction(x[None])[0]

        def nonlinear(y: Array) -> Array:
            return reaction(x + y) - at_rest - slopes * y

        def entrywise(nodes: Array, reach: float) -> Batched:
            def few(y: Array) -> Array:
                return reaction(x[nodes] + y) - at_rest[nodes] - slopes[nodes] * y

            y = reach * np.random.default_rng(0).uniform(-1, 1, (2, len(x)))
            try:  # a reaction whose coefficients vary in space takes whole states only
                if np.allclose(few(y[:, nodes]), nonlinear(y)[:, nodes], rtol=1e-9, atol=0):
                    return few
            except Exception:  # the user's code may raise anything
                pass
            return tabulate(nonlinear, len(x), nodes, reach)

        forcing = self.forcing(x)
        return SparsePlant(self.mass, linear, forcing, self.couplings, nonlinear, entrywise, self.q)


def from_bilinear(A: Any, N: Any, B: Any, Q: Any, options: dict[str, Any]) -> Statement:
    return _statement(Matrices.read(A, N, B, Q, None, DENSE_LINEAR), options)


def from_semilinear(
    A: Any, reaction: Any, B: Any, Q: Any, mass: Any, options: dict[str, Any]
) -> Statement:
    given = Matrices.read(A, None, B, Q, mass, DENSE_SEMILINEAR)
    if reaction is not None:
        given = given.with_reaction(reaction, Box.of(len(given.b), options).probes)
    return _statement(given, options)


def _statement(given: Matrices, options: dict[str, Any]) -> Statement:
    kind = LargeSource if given.large else SparseSource
    source = kind(
        matrices=given, weight=given.q, linear=given.reaction is None and not given.couplings
    )
    return source, given.arguments(options.get("equilibrium"))


@dataclass(frozen=True, kw_only=True)
class SparseSource(Source):
    matrices: Matrices

    @property
    def most_states(self) -> int:
        return checks.SPARSE_DIMENSION

    def without(self, changed: Collection[str]) -> Source:
        if {"dim", "drift", "actuator", "state_cost"}.isdisjoint(changed):
            return self
        return Source(self.rate, self.weight, self.linear, self.inferring).without(changed)

    def refusal(self, method: str, problem: Any) -> str:
        return self.matrices.constrained_nodes(problem.equilibrium, problem.domain)


class LargeSource(SparseSource):
    """Sparse matrices that are too large for dense algebra."""

    @property
    def large(self) -> bool:
        return True

    def require_supported(self, box: Box, rests: bool) -> None:
        if len(box.angles):
            raise ValueError("a large sparse problem is reduced by projection, so takes no angles")
        if not rests:
            raise ValueError(
                "a large sparse problem takes no noise and no horizon, as the Galerkin method "
                "cannot reduce it. Use a coarser mesh, or state a reduced model"
            )
        if box.region:
            raise ValueError(
                "a large sparse problem takes no state constraints, as no method can enforce them "
                "there. Add a penalty for violating them to state_cost, or use a coarser mesh"
            )

    def refusal(self, method: str, problem: Any) -> str:
        if method == "galerkin":
            return 'a large sparse problem needs method="trajectory", which reduces it'
        return super().refusal(method, problem)

    def rest_point(self, dynamics: Dynamics, box: Box, input_scale: Array) -> RestPoint:
        return _SparseRestPoint(dynamics, box, input_scale, self.matrices)

    def plant(self, problem: Any) -> Large:
        return Large(problem)

    def default_states(self, problem: Any, rng: np.random.Generator, count: int) -> Array:
        noise = rng.uniform(-1, 1, (count, problem.dim))
        return problem.equilibrium + problem.plant.smoothed(noise) * problem.domain


class _SparseRestPoint(RestPoint):
    """Newton's method moves the state alone, with one sparse factorisation."""

    def __init__(self, dynamics: Dynamics, box: Box, input_scale: Array, given: Matrices) -> None:
        super().__init__(dynamics, box, input_scale)
        self.matrices = given

    def _rounding(self, trim: Array) -> float:
        return 0.0  # measuring it would take hundreds of evaluations

    def _state_leeway(self) -> Array:
        return super()._state_leeway() + leeway(np.abs(self.x).max(), 0)

    def _candidates(self, start: Array, room: Array, hold_trim: bool) -> list[Array]:
        x, trim = np.split(start, [len(self.x)])
        change = self.matrices.newton_step(x, trim, self.domain)
        for _ in range(NEWTON_STEPS):
            x = x + change(self.dynamics.rate(x[None], trim)[0])
        return [np.append(x, trim)]


def _require_entrywise(reaction: Batched, x: Array) -> None:
    """Moving a random half of the entries of the states x must leave the other half's values."""
    with np.errstate(all="ignore"):
        here = callbacks.finite("reaction", reaction(x), x)
        for seed in range(8 if x.shape[1] < checks.DIMENSION else 1):
            kept = np.random.default_rng(seed).random(x.shape[1]) < 0.5
            there = reaction(np.where(kept, x, x[::-1]))
            if not np.allclose(there[:, kept], here[:, kept], rtol=1e-9, atol=0):
                raise ValueError(
                    "reaction must act entry by entry, but one entry changes with the others. "
                    "Put linear terms into A, or state a general Problem"
                )


# Nodes that a finite-element library has constrained or left without mass, found and named.
#
# A Dirichlet condition is usually imposed by editing rows. That is exact for a stationary problem,
# but gives the plant states that it does not have.


# A diagonal entry of A is taken for a Dirichlet penalty if it is this many times the rest of its
# row, and of a typical row.
_PENALTY = 1e7
_MASSLESS = 1e-13  # a mass below this fraction of the largest is what rounding leaves of zero
_REMOVE = (
    "Remove such nodes from A, B, Q and the mass, as in A[free][:, free]; scikit-fem's "
    "condense does that"
)


def checked_mass(a: Any, mass: Any) -> Any:
    """The mass matrix, exactly symmetric."""
    if not is_symmetric(mass, ROUNDING):
        message = "mass must be symmetric positive definite, and is not symmetric"
        cleared = _beside_diagonal(mass) == 0
        if _beside_diagonal(mass.T)[cleared].any():
            message += f". Its rows for the {_named(cleared)} are cleared, as for a Dirichlet "
            message += f"condition. {_REMOVE}"
        raise ValueError(message)
    weights, stiffness = np.abs(mass.diagonal()), np.abs(a.diagonal())
    light = weights <= _MASSLESS * weights.max()
    if not light.all():  # a state in small units has a small row of A too
        usual_rate = np.median(stiffness[~light] / weights[~light])
        light &= _MASSLESS * stiffness >= 0.1 * usual_rate * weights
    if light.any():
        raise ValueError(
            f"mass must be positive definite, and is singular or indefinite: the {_named(light)} "
            f"have no mass (at most {weights[light].max():.1g}). Row sums do that to the vertices "
            "of quadratic triangles, so pass the consistent mass. If they have a Dirichlet "
            f"condition: {_REMOVE}"
        )
    return mass if is_symmetric(mass) else (mass + mass.T) / 2


def constrained(a: Any, mass: Any, b: Array, slopes: Callable[[], Array]) -> str:
    """Why no law should be designed for these matrices, or nothing. `slopes` are the reaction's."""
    diagonal, beside = np.abs(a.diagonal()), _beside_diagonal(a)
    if not (coupled := beside > 0).any():
        return ""
    penalised = coupled & (diagonal > _PENALTY * np.maximum(beside, np.median(beside[coupled])))
    if penalised.any():
        return (
            f"A holds a penalty of {diagonal[penalised].max():.1g} at the {_named(penalised)}, as "
            f"for a Dirichlet condition. {_REMOVE}"
        )
    # Such a row is harmless if its state dies out by itself, or is one that an input is there for.
    cleared = ~coupled & (diagonal == 1)
    if cleared.sum() == 1:
        cleared &= _beside_diagonal(a.T) > 0
    if not cleared.any():
        return ""
    driven, weights = b.any(axis=1), mass.diagonal()
    unstable = a.diagonal() / weights + slopes() > -ROUNDING
    harmful = (_beside_diagonal(mass) > 0) | (driven & (weights != 1))
    harmful |= unstable & (~driven | (cleared.sum() > b.shape[1]))
    if not (cleared & harmful).any():
        return ""
    return f"A has identity rows at the {_named(cleared)}, as for a Dirichlet condition. {_REMOVE}"


def _beside_diagonal(matrix: Any) -> Array:
    """The sum of the sizes of each row's other entries."""
    entries = matrix.tocoo()
    other = entries.row != entries.col
    return np.bincount(entries.row[other], np.abs(entries.data[other]), matrix.shape[0])


def _named(marked: Array) -> str:
    return f"{marked.sum()} nodes {show(np.flatnonzero(marked))}"
