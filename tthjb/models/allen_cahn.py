"""The Allen-Cahn equation x_t = σ Δx + x - x³ + B u of Section 4.1, with Neumann ends."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import checks, limits
from ..arguments.checks import Keywords
from ..problem.problem import Problem
from ..tensor.linalg import Array
from .chebyshev import Grid

_MODES = 8  # cosines per direction in a random initial state


class AllenCahn(Problem):
    """An Allen-Cahn `Problem`, which also knows its grid.

    Attributes:
        nodes: The Chebyshev points of one direction, in increasing order.
        weights: The quadrature weights, with which the state cost is Σ weights · x².
        x0: The initial state of the paper.
    """

    nodes: Array
    weights: Array
    x0: Array

    def everywhere(self) -> Problem:
        """The plant that adds u at every node, on which the published HJB costs appear."""
        return self.replace(
            actuator=np.ones((self.dim, self.inputs)), name=f"{self.name}, u at every node"
        )

    def interpolation(self, targets: ArrayLike) -> Array:
        """The matrix from values at `nodes` to values at `targets`, in one direction."""
        return Grid.of(len(self.nodes)).interpolation(checks.array("targets", targets))


def allen_cahn(
    d: int = 14, *, sigma: float = 0.2, patch: Sequence[float] = (-0.5, 0.2), **options: Any
) -> AllenCahn:
    """State the Allen-Cahn problem of Section 4.1 of the paper, on the interval [-1, 1].

    The equation is x_t = σ x_ξξ + x - x³ + χ(ξ) u, with Neumann boundary conditions.

    Args:
        d: The number of inner Chebyshev points, which is the number of states.
        sigma: The diffusion coefficient σ.
        patch: The interval on which the control acts. χ is its indicator function.
        options: Further arguments of `Problem`, whose defaults γ = 0.1 and the box (-3, 3)^d are
            those of the paper.
    """
    grid = Grid.of(checks.integer("d", d, 2, limits.DIMENSION))
    x0 = 2 + np.cos(2 * np.pi * grid.nodes) * np.cos(np.pi * grid.nodes)
    return _build(grid, sigma, _intervals("patch", patch, (2,))[None, None], x0, options)


def allen_cahn_2d(
    points: int = 7,
    patches: ArrayLike = (((-0.5, 0.2), (-0.5, 0.2)),),
    *,
    sigma: float = 0.2,
    **options: Any,
) -> AllenCahn:
    """State the Allen-Cahn problem on the square [-1, 1]².

    Args:
        points: The number of inner Chebyshev points in each direction. The state holds their
            square, with the second direction running fastest.
        patches: For each input, the rectangle ((low₁, high₁), (low₂, high₂)) on which it acts. The
            paper's one rectangle cannot stabilise the origin. A second one at
            ((0.1, 0.8), (-0.8, -0.1)) makes that possible.
        sigma: The diffusion coefficient σ.
        options: Further arguments of `Problem`.
    """
    grid = Grid.of(checks.integer("points", points, 2, int(limits.DIMENSION**0.5)))
    x0 = 2 + np.kron(np.cos(2 * np.pi * grid.nodes), np.cos(np.pi * grid.nodes))
    given = checks.array("patches", patches)
    count = len(given) if given.ndim else 1
    return _build(grid, sigma, _intervals("patches", given, (count, 2, 2)), x0, options)


def _intervals(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    ends = checks.vector(name, value)
    if ends.shape != shape or (ends[..., 0] >= ends[..., 1]).any() or (np.abs(ends) > 1).any():
        raise ValueError(f"{name} must have shape {shape}, with -1 <= low < high <= 1 in each pair")
    return ends


def _build(grid: Grid, sigma: float, patches: Array, x0: Array, options: Keywords) -> AllenCahn:
    directions, eye = patches.shape[1], np.eye(len(grid.nodes))
    a = checks.positive("sigma", sigma) * grid.laplacian
    if directions == 2:
        a = np.kron(a, eye) + np.kron(eye, a)
    linear = np.ascontiguousarray((a + np.eye(len(a))).T)
    b = np.column_stack([reduce(np.kron, [grid.indicator(*side) for side in p]) for p in patches])
    weights = reduce(np.kron, [grid.weights] * directions)
    # Random cosine series, whose coefficients have the deviation 1.2 / (1 + k) in each direction.
    k = np.arange(_MODES)[:, None]
    shapes = 1.2 * reduce(
        np.kron, [np.cos(k * np.pi * (grid.nodes + 1) / 2) / (1 + k)] * directions
    )
    defaults: Keywords = {
        "initial_states": lambda rng, count: rng.standard_normal((count, len(shapes))) @ shapes,
        "cost_gradient": lambda x: 2 * weights * x,
        "name": f"Allen-Cahn {directions}D",
    }
    problem = AllenCahn(
        len(a),
        lambda x: x @ linear - x * x * x,
        b[:, 0] if len(patches) == 1 else b,
        lambda x: (x * x) @ weights,
        **defaults | options,
    )
    problem._set(nodes=grid.nodes, weights=weights, x0=x0)
    return problem
