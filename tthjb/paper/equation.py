"""The control problem of Section 2 and its HJB equation, on the unit box."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..tensor.linalg import Array
from .penalty import Penalty

Batched = Callable[[Array], Array]  # a function of states (N, d)


@dataclass(frozen=True, eq=False)
class Equation:
    """Minimise ∫ exp(-ρt) (l(x) + W(u)) dt subject to dx/dt = f(x) + g(x) u: eqs. (2.1) and (2.2).

    The value function V solves eq. (2.4). With the best u put in, that is eq. (2.6):

        f·DV + l - H(w) - ρV = 0,    where w = -g'DV / 2 is the unconstrained control.

    `Penalty` gives W and H. Without bounds, W(u) = |u|², H(w) = |w|² and u = w.

    The last three attributes are not in the paper. They are read by `tthjb.extensions.stochastic`.

    Attributes:
        dim: d. The box is (-1, 1)^d, and in the paper f and l vanish at its centre.
        drift: f, from states (N, d) to (N, d).
        actuator: g, to (N, d, m).
        state_cost: l, to (N,).
        discount: ρ, which is 0 in the paper.
        noise: σ, as a matrix (d, k); or a function to (N, d), for one independent noise per state.
        horizon, terminal_cost: T, and the cost G(x) that is paid then.
    """

    dim: int
    drift: Batched
    actuator: Batched
    state_cost: Batched
    penalty: Penalty
    discount: float = 0.0
    noise: Array | Batched | None = None
    horizon: float | None = None
    terminal_cost: Batched | None = None

    def __post_init__(self) -> None:
        wanted = (1, self.dim, self.inputs)
        shape = self.actuator(np.zeros((1, self.dim))).shape
        if shape != wanted:
            raise ValueError(f"actuator must give the shape {wanted} for one state, not {shape}")

    @property
    def inputs(self) -> int:
        return len(self.penalty.upper)

    @property
    def comes_to_rest(self) -> bool:
        """Whether the problem is to reach the origin and stay, as in the paper."""
        return self.noise is None and self.horizon is None

    def uniform(self, rng: np.random.Generator, count: int) -> Array:
        return rng.uniform(-1, 1, (count, self.dim))

    def unconstrained(self, x: Array, gradient: Array) -> Array:
        """w, given DV: the best control if there were no bound, eq. (2.5)."""
        return np.einsum("pdm,pd->pm", self.actuator(x), gradient) / -2

    def feedback(self, x: Array, gradient: Array) -> Array:
        """The best control, given DV: eq. (2.8)."""
        return self.penalty.control(self.unconstrained(x, gradient))

    def running_cost(self, x: Array, u: Array) -> Array:
        return self.state_cost(x) + self.control_cost(u)

    def control_cost(self, u: Array) -> Array:
        return self.penalty.cost(u).sum(axis=1)

    def terms(self, x: Array, value: Array, gradient: Array) -> Array:
        """The four terms of the paper's HJB equation, one to a row. Their sum is its residual."""
        gain = self.penalty.gain(self.unconstrained(x, gradient)).sum(axis=1)
        drift = np.vecdot(self.drift(x), gradient)
        return np.array([drift, self.state_cost(x), -gain, -self.discount * value])

    # A subclass that knows more of its functions can say so. TT-Cross then has less to find.

    def sampled(self, name: str, function: Batched, x: Array) -> Array:
        """The values of f, l or a column of g, which a subclass may check."""
        return function(x)

    def linear_part(self, function: Batched) -> Array:
        """Any matrix (d, d) to split off a vector field. Its Jacobian at 0 serves best."""
        return np.zeros((self.dim, self.dim))

    def constant_actuator(self) -> Array | None:
        """g as a matrix (d, m), if it is known not to depend on x."""
        return None

    def rounding(self, function: Batched) -> float:
        """The size of the noise in a function's values, which no approximation should chase."""
        return 0.0
