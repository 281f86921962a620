"""Problems with noise or a finite horizon. This file reads their arguments."""

from typing import Any

import numpy as np

from ...arguments import callbacks, checks, matrices
from ...paper.equation import Batched
from ...problem.box import Box
from ...problem.dynamics import Dynamics
from ...problem.objective import Objective
from ...standard.problem import Standard
from ...standard.units import Units
from ...tensor.linalg import Array

NOISE_SOURCES = 2**16  # the most columns of a noise matrix

Noise = Array | Batched  # a matrix (d, k), or the size of each state's own noise


def _read_noise(given: Any, box: Box) -> Noise:
    d = len(box.domain)
    if callable(given):
        wanted = "(N, d), the size of each state's own noise. Only a constant noise can be a matrix"
        # A result (N, d, 1) would mean one source that all states share.
        sizes = callbacks.batched(
            "noise", given, box.probes, lambda s: s in ((d,), (1, d)) or (d, s) == (1, ()), wanted
        )

        def function(x: Array) -> Array:
            return sizes(x).reshape(len(x), d)

        box.finite("noise", function)
        callbacks.require_periodic("noise", function, box.probes.states, box.angles)
        return function
    sigma = checks.array("noise", given)
    if sigma.ndim == 2 and len(sigma) == d and sigma.size:
        checks.integer("the number of noise sources", sigma.shape[1], 1, NOISE_SOURCES)
        return sigma
    sigma = sigma.squeeze() if sigma.ndim == 2 else sigma
    if sigma.shape not in ((), (d,)):
        raise ValueError(
            f"noise must be a number, one per state ({d}), a matrix ({d}, k) or a function to "
            f"(N, {d}), not an array of shape {sigma.shape}"
        )
    if (sigma < 0).any():
        raise ValueError(f"noise must not be negative, not {checks.show(sigma)}")
    return np.diag(np.full(d, sigma))


class NoisyDynamics(Dynamics):
    """Itô's dx = (f(x) + g(x) u) dt + σ dW."""

    beyond_lqr = ("noise",)

    def __init__(self, box: Box, *others: Any, noise: Any) -> None:
        if box.region:
            raise ValueError(
                "a problem with noise takes no state constraints, as no method can enforce them "
                "there. Add a penalty for violating them to state_cost"
            )
        self.noise = _read_noise(noise, box)
        super().__init__(box, *others)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"noise": self.noise}

    def rows(self) -> dict[str, Any]:
        if callable(self.noise):
            return {"noise": "one for each state, depending on x"}
        sizes = checks.show(np.linalg.norm(self.noise, axis=1))
        return {"noise": f"{self.noise.shape[1]} sources, of size {sizes} in each state"}

    def refusal(self, method: str, problem: Any) -> str:
        if method not in ("trajectory", "open_loop"):
            return ""
        return (
            "the trajectory method and open_loop cannot take noise, as they follow one path. "
            'Use method="galerkin". Or design for problem.replace(noise=None), and try that law '
            "under noise with simulate or assess"
        )

    def squared_speed(self, units: Units) -> float:
        """Noise alone moves a state by a half-width in the time 1 / (variance / half-width²)."""
        noise = self.noise
        variances = noise(self.box.states) ** 2 if callable(noise) else np.vecdot(noise, noise)
        return super().squared_speed(units) + float(np.mean(variances / units.scale**2)) ** 2

    def standard(self, units: Units, simplify: bool, rests: bool) -> dict[str, Any]:
        fields, noise = super().standard(units, simplify, rests), self.noise
        factors = np.sqrt(units.time) / units.scale
        if callable(noise):
            return fields | {"noise": lambda z: noise(units.user_state(z)) * factors}
        return fields | {"noise": noise * factors[:, None]}


class FiniteObjective(Objective):
    """The integral ends at the horizon T, and exp(-discount·T) G(x(T)) is added."""

    functions = (*Objective.functions, "terminal_cost")

    def __init__(self, box: Box, *others: Any, horizon: Any, terminal_cost: Any) -> None:
        if horizon is None:
            raise ValueError("terminal_cost is paid at the horizon, so give horizon too")
        self.horizon = checks.positive("horizon", horizon)
        self.beyond_lqr = ("horizon",) if terminal_cost is None else ("horizon", "terminal_cost")
        self.terminal_weight = None
        if terminal_cost is not None and not callable(terminal_cost):
            self.terminal_weight = matrices.semidefinite(
                "terminal_cost", terminal_cost, len(box.centre)
            )
            terminal_cost = matrices.quadratic_cost(self.terminal_weight, box.centre)["state_cost"]
        self.terminal_cost: Batched | None = None
        if terminal_cost is not None:
            self.terminal_cost = callbacks.read_cost(terminal_cost, box.probes, "terminal_cost")
        super().__init__(box, *others)

    def _further_cost(self, box: Box) -> float:
        """The spread of G over the box, divided by T."""
        if self.terminal_cost is None:
            return 0.0
        values = box.finite("terminal_cost", self.terminal_cost)[1]
        return (values.mean() - values.min()) / self.horizon

    def aim(self, box: Box, equilibrium: Array, rests: bool) -> None:
        super().aim(box, equilibrium, rests)
        if self.terminal_weight is not None:  # so that it follows a new equilibrium
            self.unwrapped = self.unwrapped | {"terminal_cost": self.terminal_weight}

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"horizon": self.horizon}

    def rows(self) -> dict[str, Any]:
        return {
            "horizon": f"{self.horizon:g}" + ", with a terminal cost" * bool(self.terminal_cost)
        }

    def refusal(self, method: str, problem: Any) -> str:
        if method != "trajectory":
            return super().refusal(method, problem)
        return (
            "the trajectory method cannot take a horizon, as its law does not depend on time. Use "
            'method="galerkin", or open_loop for one initial state'
        )

    def standard(self, box: Box, units: Units) -> dict[str, Any]:
        final = self.terminal_cost and box.continued(self.terminal_cost)
        return super().standard(box, units) | {
            "horizon": self.horizon / units.time,
            "terminal_cost": final and (lambda z: final(units.user_state(z)) / units.value),
        }


def ends_at(problem: Standard, t: float) -> bool:
    """Whether the user's time t is the horizon."""
    return problem.horizon is not None and t >= problem.horizon * problem.units.time * (1 - 1e-9)


def final_cost(problem: Standard, x: Array) -> Array:
    """What is paid at the horizon, discounted to the start."""
    if problem.terminal_cost is None or problem.horizon is None:
        return np.zeros(len(x))
    return problem.discount_factor(problem.horizon) * problem.terminal_cost(x)
