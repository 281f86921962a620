"""The linear system of one policy step, and what can be measured of its solution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..methods.galerkin.state import GalerkinState
from ..tensor import amen
from ..tensor.cross import Pivots
from ..tensor.lazy import Applied, contract
from ..tensor.train import TT
from . import basis
from .assembly import Assembly
from .policy import control_terms

_SINGLE_FROM = 24  # the rank from which single precision speeds a sweep up
_UNBOUNDED = 1e-12  # V's own rate over the plant's, at which V is taken to be infinite
_RESIDUAL_SAMPLES = 256


@dataclass(frozen=True)
class Step:
    """All sizes are L² norms without the mean."""

    iterate: amen.Iterate
    legendre: TT
    pivots: list[Pivots]
    defect: float
    cross_error: float
    change: float  # |v⁺ - v|
    size: float  # |v⁺|
    rate: float  # |l + u²| / |v⁺|: the inverse of V's own time scale

    @property
    def increment(self) -> float:
        return self.change / self.size

    @property
    def carried(self) -> dict[str, Any]:
        """What the next step starts from."""
        return {"iterate": self.iterate, "pivots": self.pivots, "defect": self.defect}

    def unbounded(self, plant_rate: float) -> bool:
        return self.rate < _UNBOUNDED * plant_rate


class ShiftedSystem:
    """(A[u] + μ) v⁺ = b[u] + μ v of eq. (3.25), for the control u of the state's V."""

    def __init__(
        self,
        assembly: Assembly,
        state: GalerkinState,
        accuracy: float,
        implicit: bool,
        rng: np.random.Generator,
    ) -> None:
        self.assembly, self.state, self.v = assembly, state, state.iterate.solution
        self.terms = control_terms(assembly, self.v, accuracy, implicit, state.pivots, rng)
        # V is defined up to a constant: take it out, and keep this step from adding one.
        one, shift = assembly.space.one, state.shift
        constant = state.defect + shift * self.v.dot(one)
        self.sources = [assembly.cost - constant * one, shift * self.v, *self.terms.sources]
        self.operators = [assembly.drift, *self.terms.operators]
        self.shift = shift + assembly.problem.discount

    def precision(self, allowed: float) -> type:
        """Single where it pays, and its noise, which grows with the stiffness, is `allowed`."""
        noise = 1e-7 * (1 + self.assembly.speed / self.shift) * np.sqrt(len(self.v))
        fits = max(self.v.ranks) > _SINGLE_FROM and 1e-16 < self.v.dot(self.v) < 1e16
        return np.float32 if fits and noise < allowed else np.float64

    def sweep(self, iterate: amen.Iterate, tolerance: amen.Tolerance) -> amen.Iterate:
        return amen.sweep(iterate, self.operators, self.sources, self.shift, tolerance)

    def measure(self, iterate: amen.Iterate) -> Step:
        space = self.assembly.space
        del iterate.kept[1:]  # only the drift's interfaces serve the next step too
        before, after = (space.each(space.to_legendre, x) for x in (self.v, iterate.solution))
        size, change = space.spread(after) or 1.0, space.spread(after - before)
        if not np.isfinite(size + change):
            raise FloatingPointError("the step overflowed")
        defect = self.state.defect + self.shift * iterate.solution.dot(space.one)
        rate = self.assembly.running_cost(after) / size
        return Step(iterate, after, self.terms.pivots, defect, self.terms.error, change, size, rate)


def gigabytes(assembly: Assembly, iterate: amen.Iterate) -> float:
    """What the next sweep needs: the interfaces of all sites, and one site's work arrays."""
    r = np.array(iterate.solution.ranks) + max(iterate.z.ranks)
    sizes = r**2 * (np.array(assembly.drift.ranks) + 24 * assembly.problem.inputs)
    return float(8e-9 * (sizes.sum() + 4 * assembly.space.n * sizes.max()))


def residual(
    assembly: Assembly, legendre: TT, tol: float, pivots: list[Pivots], rng: np.random.Generator
) -> float:
    """The L² norm of the Galerkin residual over that of l + u², both without their means.

    The residual's rank is too high to form, so its norm is estimated from random points.
    """
    space, parts = assembly.space, []
    v = space.each(space.from_legendre, legendre)
    sources = control_terms(assembly, v, tol, False, pivots, rng).sources
    for points in rng.uniform(-1, 1, (_RESIDUAL_SAMPLES // 64, space.d, 64)):
        at = list(basis.polynomials(points, space.n) @ space.to_legendre)
        right = sum((contract(term, at) for term in sources), contract(assembly.cost, at))
        left = contract(Applied(assembly.drift, v), at) + assembly.problem.discount * contract(
            v, at
        )
        parts.append(right - left)
    return float(np.std(parts) / (assembly.running_cost(legendre) or 1))
