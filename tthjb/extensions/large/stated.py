"""What reduction needs of a problem beyond its standard form."""

from collections.abc import Callable
from dataclasses import dataclass

from ...paper.equation import Batched
from ...standard.problem import Sampler, Standard
from ...tensor.linalg import Array
from .semilinear import Matrices


@dataclass(frozen=True)
class Stated:
    """All in the user's coordinates.

    Attributes:
        matrices: if the problem was given by sparse ones.
        linearise: gives A, B and Q.
        draw, pool: initial states, as in `Standard`.
        restate: from the functions, box and starts of a model in the offsets from the equilibrium
            and the trim, to that model's problem. It inherits all else.
        inferring: whether the cost may be taken as quadratic on the evidence of samples.
    """

    matrices: Matrices | None
    drift: Batched
    state_cost: Batched
    linearise: Callable[[], tuple[Array, Array, Array]]
    draw: Sampler
    pool: Array | None
    restate: Callable[..., Standard]
    inferring: bool
