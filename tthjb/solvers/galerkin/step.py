"""One policy update and one AMEn sweep, and what can be measured of the result."""

from dataclasses import dataclass

import numpy as np

from ...core import basis
from ...core.law import eigenvalues
from ...core.values import Polynomial
from ...tensor import amen
from ...tensor.cross import Pivots
from ...tensor.lazy import Applied, contract
from ...tensor.train import TT
from .assembly import Assembly
from .policy import control_terms


@dataclass(frozen=True)
class Accuracy:
    """How exactly a step works. It follows the increment down, so early steps are cheap."""

    level: float
    margin: float = 1.0  # lowered when the iteration does not settle

    def truncation(self, assembly: Assembly) -> float:
        """Per bond. It must lie far below the increment, or its error feeds back for ever.

        It must lie lower still when many bonds add their errors, or a stiff F amplifies them.
        """
        below = max(125, 8 * np.sqrt(assembly.space.d), 85 * np.cbrt(assembly.stiffness))
        return float(self.level * np.sqrt(self.margin) / below)


@dataclass(frozen=True)
class Step:
    iterate: amen.Iterate
    legendre: TT
    pivots: list[Pivots]
    defect: float  # the constant in the residual, which no V can remove
    cross_error: float
    change: float  # |v⁺ - v|; like all sizes here, an L² norm without the mean
    size: float  # |v⁺|
    rate: float  # |l + γu²| / |v⁺|: the inverse of V's own time scale

    @property
    def increment(self) -> float:
        return self.change / self.size


def advance(
    assembly: Assembly,
    iterate: amen.Iterate,
    shift: float,
    implicit: bool,
    accuracy: Accuracy,
    max_rank: int,
    defect: float,
    pivots: list[Pivots],
    rng: np.random.Generator,
) -> Step:
    """Lines 4 to 11 of Algorithm 3.2. `defect` and `pivots` are those of the last step."""
    space, v = assembly.space, iterate.solution
    terms = control_terms(assembly, v, accuracy.level * accuracy.margin, implicit, pivots, rng)
    # V is defined up to a constant: take it out, and keep this step from adding one.
    constant = defect + shift * v.dot(space.one)
    sources = [assembly.cost - constant * space.one, shift * v, *terms.sources]
    shift += assembly.problem.discount
    operators = [assembly.drift, *terms.operators]
    # Single precision doubles the speed of a large sweep. Its noise grows with the stiffness.
    noise = 1e-7 * (1 + assembly.speed / shift) * np.sqrt(space.d)
    single = max(v.ranks) > 32 and noise < 0.1 * accuracy.level and 1e-16 < v.dot(v) < 1e16
    cut, dtype = accuracy.truncation(assembly), np.float32 if single else np.float64
    new = amen.sweep(iterate, operators, sources, shift, cut, max_rank, dtype=dtype)
    defect += shift * new.solution.dot(space.one)
    before, after = (space.each(space.to_legendre, x) for x in (v, new.solution))
    size = space.spread(after) or 1.0
    change = space.spread(after - before)
    return Step(
        new,
        after,
        terms.pivots,
        defect,
        terms.error,
        change,
        size,
        assembly.running_cost(after) / size,
    )


def gigabytes(assembly: Assembly, iterate: amen.Iterate) -> float:
    """What the next sweep needs: the interfaces of all sites, and one site's work arrays."""
    r = np.array(iterate.solution.ranks) + max(iterate.z.ranks)
    sizes = r**2 * (np.array(assembly.drift.ranks) + 24 * assembly.problem.inputs)
    return float(8e-9 * (sizes.sum() + 4 * assembly.space.n * sizes.max()))


def growth(assembly: Assembly, legendre: TT) -> float:
    """The rate at which V's quadratic part would grow under its own control."""
    problem = assembly.problem
    value = Polynomial(legendre, problem.domain)
    spectrum = eigenvalues(problem, lambda x: problem._feedback(x, value(x)[1]))
    return float(2 * spectrum[0].real - problem.discount)


def residual(
    assembly: Assembly, legendre: TT, tol: float, pivots: list[Pivots], rng: np.random.Generator
) -> float:
    """The L² norm of the Galerkin residual over that of l + γu², both without their means.

    The residual's rank is too high to form, so its norm is estimated from 64 random points.
    """
    space = assembly.space
    v = space.each(space.from_legendre, legendre)
    at = list(basis.polynomials(rng.uniform(-1, 1, (space.d, 64)), space.n) @ space.to_legendre)
    sources = control_terms(assembly, v, tol, False, pivots, rng).sources
    miss = sum((contract(term, at) for term in sources), contract(assembly.cost, at))
    miss -= contract(Applied(assembly.drift, v), at) + assembly.problem.discount * contract(v, at)
    return float(miss.std() / (assembly.running_cost(legendre) or 1))
