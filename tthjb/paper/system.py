"""The linear system of one policy step. For a control u, eq. (3.3) is A[u] v = b[u], where

    A[u](i, j) = -<Φ_i, (f + g u)·DΦ_j>,        b[u](i) = <Φ_i, l + W(u)>.

`DenseEquations` forms both as written, which only a few variables allow. `ShiftedSystem` holds the
same equations as tensor trains, with the shift μ of eq. (3.25). A discount ρ adds ρI to A[u].
"""

from dataclasses import dataclass, field

import numpy as np

from ..tensor import amen
from ..tensor.cross import Pivots
from ..tensor.lazy import Applied, compress, contract
from ..tensor.linalg import Array
from ..tensor.train import TT
from . import basis
from .assembly import Assembly
from .equation import Equation
from .policy import control_terms
from .space import Space

_OF_A_TERM = 0.1  # each term gets this fraction of the right side's error, since terms may cancel
_SINGLE_FROM = 24  # the rank from which single precision speeds a sweep up
_SINGLE_ROUNDING = 1e-7  # the relative rounding error of single precision
_SINGLE_RANGE = 1e16  # single precision is used only if |v|² lies between this and its inverse


class DenseEquations:
    """A[u] and b[u] as a matrix and a vector, by quadrature over all q^d nodes."""

    def __init__(self, equation: Equation, space: Space) -> None:
        self.equation, self.space, d = equation, space, space.d
        x = space.nodes[np.indices([space.q] * d).reshape(d, -1).T]
        self.f = equation.sampled("drift", equation.drift, x)
        self.cost = equation.sampled("state_cost", equation.state_cost, x)
        self.g = equation.sampled("actuator", equation.actuator, x)
        # For each variable p, the matrices that give ∂V/∂x_p at the nodes, one per mode.
        slope = space.at_nodes @ basis.derivative(space.n)
        self.slopes = [[slope if k == p else space.at_nodes for k in range(d)] for p in range(d)]

    def control(self, v: Array) -> Array:
        """u at the nodes, eq. (2.8), from the flattened coefficients v of V."""
        gradient = np.column_stack([along_modes(matrices, v) for matrices in self.slopes])
        return self.equation.penalty.control(np.einsum("pdm,pd->pm", self.g, gradient) / -2)

    def matrix(self, u: Array) -> Array:
        """A[u]."""
        space, d, n = self.space, self.space.d, self.space.n
        rate, pairs = self.f + np.einsum("pdm,pm->pd", self.g, u), np.zeros(1)
        for p, trials in enumerate(self.slopes):
            # Each mode goes from its nodes q to the pairs (test i, trial j).
            sites = [np.einsum("iq,qj->ijq", space.project, m).reshape(n * n, -1) for m in trials]
            pairs = pairs - along_modes(sites, rate[:, p])
        tests_first = [*range(0, 2 * d, 2), *range(1, 2 * d, 2)]
        matrix = pairs.reshape([n] * 2 * d).transpose(tests_first).reshape(n**d, -1)
        return matrix + self.equation.discount * np.eye(n**d)

    def right_side(self, u: Array) -> Array:
        """b[u]."""
        return along_modes(
            [self.space.project] * self.space.d, self.cost + self.equation.control_cost(u)
        )

    def linearised(self, v: Array) -> tuple[Array, Array]:
        """Both for the control of v, less the constant that V leaves open, and its equation."""
        u = self.control(v)
        return self.matrix(u)[1:, 1:], self.right_side(u)[1:]


def along_modes(matrices: list[Array], tensor: Array) -> Array:
    """One matrix applied to each mode of a flattened tensor. Each turn moves a mode to the end."""
    for matrix in matrices:
        tensor = tensor.reshape(matrix.shape[1], -1).T @ matrix.T
    return tensor.ravel()


@dataclass(frozen=True, kw_only=True)
class PolicyState:
    """What one policy step hands to the next.

    Attributes:
        iterate: v, as the space's unknowns, with AMEn's approximation of its residual.
        shift: μ.
        increment: |v⁺ - v| / |v⁺| in the last step.
        defect: the constant in the equation's residual, which no V can remove.
        pivots: for each bounded input, where its last TT-Cross sampled.
    """

    iterate: amen.Iterate
    shift: float
    increment: float = np.inf
    defect: float = 0.0
    pivots: list[Pivots] = field(default_factory=list)


@dataclass(frozen=True)
class Step:
    """The result of a step. V is defined up to a constant, so sizes are L² norms less the mean."""

    state: PolicyState
    legendre: TT  # the coefficients of the new V
    change: float  # |v⁺ - v|
    size: float  # |v⁺|
    sweeps: int
    cross_error: float  # of H(w), under a bound


class ShiftedSystem:
    """(A[u] + μ) v⁺ = b[u] + μ v, for the control u of the state's V.

    assembly.py gives the parts that do not depend on u, and policy.py the others. It is held as

        (sum of `operators` + `diagonal`) v⁺ = sum of `sources`.
    """

    def __init__(
        self,
        assembly: Assembly,
        state: PolicyState,
        accuracy: float,
        rng: np.random.Generator,
        implicit: bool = True,
        earlier: TT | None = None,
    ) -> None:
        """A time step has a blend of `earlier` V in the place of v in the term μ v."""
        self.assembly, self.state, self.v = assembly, state, state.iterate.solution
        self.control = control_terms(assembly, self.v, accuracy, implicit, state.pivots, rng)
        # Take V's constant out, and keep this step from adding one.
        one, shift = assembly.space.one, state.shift
        earlier = self.v if earlier is None else earlier
        constant = state.defect + shift * earlier.dot(one)
        self.operators = [assembly.drift, *self.control.operators]
        self.diagonal = shift + assembly.equation.discount
        self._constant = constant * one
        self._exact = [shift * earlier, *self.control.offsets]
        self.sources = [assembly.cost - self._constant, *self._exact, *self.control.sources]

    def round_right_side(self, accuracy: float) -> None:
        """Form b[u] as one train, to this relative accuracy. The term μ v stays exact."""
        d, cost = self.assembly.space.d, self.assembly.cost
        parts = (compress(term, d, _OF_A_TERM * accuracy) for term in self.control.sources)
        self.sources = [sum(parts, cost).round(accuracy) - self._constant, *self._exact]

    def sweep(self, iterate: amen.Iterate, tolerance: amen.Accuracy) -> amen.Iterate:
        return amen.sweep(iterate, self.operators, self.sources, self.diagonal, tolerance)

    def residual(self, points: Array) -> Array:
        """b[u] - A[u] v, as a polynomial at the `points` (N, d). Its train is too large to form."""
        space = self.assembly.space
        at = list(basis.polynomials(points.T, space.n) @ space.to_legendre)
        left = sum(contract(Applied(a, self.v), at) for a in self.operators)
        right = sum(contract(source, at) for source in self.sources)
        return right - left - self.diagonal * contract(self.v, at)

    def precision(self, allowed: float) -> type:
        """For speed, and not in the paper: single precision where its noise is `allowed`."""
        # That noise grows with the stiffness.
        noise = _SINGLE_ROUNDING * (1 + self.assembly.speed / self.diagonal) * np.sqrt(len(self.v))
        pays = max(self.v.ranks) > _SINGLE_FROM
        fits = 1 / _SINGLE_RANGE < self.v.dot(self.v) < _SINGLE_RANGE
        return np.float32 if pays and fits and noise < allowed else np.float64

    def measure(self, iterate: amen.Iterate, sweeps: int) -> Step:
        """The step from v to `iterate`."""
        space = self.assembly.space
        del iterate.kept[1:]  # of AMEn's interfaces, only the drift's serve the next step too
        before, after = (space.each(space.to_legendre, x) for x in (self.v, iterate.solution))
        size, change = space.spread(after) or 1.0, space.spread(after - before)
        if not np.isfinite(size + change):
            raise FloatingPointError("the step overflowed")
        state = PolicyState(
            iterate=iterate,
            shift=self.state.shift,
            increment=change / size,
            defect=self.state.defect + self.diagonal * iterate.solution.dot(space.one),
            pivots=self.control.pivots,
        )
        return Step(state, after, change, size, sweeps, self.control.error)
