"""Plants that are given by sparse matrices, which may be too large for dense algebra."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr

from ..arguments import callbacks, checks, limits, matrices
from ..arguments.checks import Keywords
from ..arguments.matrices import MatrixLike, definite, factorise
from ..paper.equation import Batched
from ..standard import differences
from ..standard.sparse import SparsePlant, is_diagonal, multiply
from ..standard.tables import tabulate
from ..tensor.linalg import Array
from .box import Box
from .dirichlet import checked_mass, constrained
from .dynamics import Dynamics
from .equilibrium import NEWTON_STEPS, RestPoint, leeway

DENSE_SEMILINEAR = 128  # states up to which a semilinear problem is not reduced
DENSE_LINEAR = 2048  # states up to which a sparse linear or bilinear problem has an exact LQR

_PROBED = 16  # entries at which the reaction's smoothness is examined


@dataclass(frozen=True, eq=False)
class Matrices:
    """M dx/dt = A x + M r(x) + (B + [N₁x, ...]) u, with the state cost e'Qe in e = x - x_eq."""

    a: csr_array
    reaction: Batched | None
    b: Array
    couplings: list[csr_array]
    q: csr_array
    mass: csr_array
    large: bool  # whether dense algebra is out of the question

    @classmethod
    def read(
        cls,
        A: MatrixLike,
        N: MatrixLike,
        B: MatrixLike,
        Q: MatrixLike,
        M: MatrixLike,
        dense_up_to: int,
    ) -> Matrices:
        a = sp.csr_array(matrices.square("A", A))
        d = a.shape[0]
        mass = sp.eye_array(d, format="csr") if M is None else matrices.square("mass", M, d)
        mass = checked_mass(a, sp.csr_array(mass))
        b = checks.columns("B", B, d)
        couplings = [] if N is None else [*map(sp.csr_array, matrices.couplings(N, d, b.shape[1]))]
        q = mass if Q is None else sp.csr_array(matrices.semidefinite("Q", Q, d))
        checked = cls(a, None, b, couplings, q, mass, d > dense_up_to)
        checked.unmass(b.T)
        return checked

    def with_reaction(self, given: Batched, probes: callbacks.Probes) -> Matrices:
        shape = probes.centre.shape
        reaction = callbacks.batched("reaction", given, probes, shape.__eq__, "the same shape")
        _require_entrywise(reaction, probes.states)
        semilinear = replace(self, reaction=reaction)
        vars(semilinear)["unmass"] = self.unmass  # which has factorised M
        return semilinear

    def __getstate__(self) -> Keywords:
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

    def arguments(self, equilibrium: ArrayLike | None) -> Keywords:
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
        derivative = differences.entrywise(lambda z: reaction(x + z * domain), len(x), probed)
        if derivative.flaw:
            raise ValueError(
                f"reaction {derivative.flaw} at the equilibrium, so it has no linearisation there"
            )
        return derivative.value / domain

    def jacobian(self, x: Array, u: Array, domain: Array) -> csr_array:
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


def require_supported(box: Box, rests: bool) -> None:
    """Refuse what a large plant cannot have."""
    if len(box.angles):
        raise ValueError("a large sparse problem is reduced by projection, so takes no angles")
    if not rests:
        raise ValueError(
            "a large sparse problem takes no noise and no horizon, as the Galerkin method "
            "cannot reduce it. Use a coarser mesh, or state a reduced model"
        )
    if not box.region.is_whole:
        raise ValueError(
            "a large sparse problem takes no state constraints, as no method can enforce them "
            "there. Add a penalty for violating them to state_cost, or use a coarser mesh"
        )


class SparseRestPoint(RestPoint):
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
        for seed in range(8 if x.shape[1] < limits.DIMENSION else 1):
            kept = np.random.default_rng(seed).random(x.shape[1]) < 0.5
            there = reaction(np.where(kept, x, x[::-1]))
            if not np.allclose(there[:, kept], here[:, kept], rtol=1e-9, atol=0):
                raise ValueError(
                    "reaction must act entry by entry, but one entry changes with the others. "
                    "Put linear terms into A, or state a general Problem"
                )
