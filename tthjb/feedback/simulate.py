"""The closed loop in time."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import BDF, LSODA
from threadpoolctl import threadpool_limits

from ..core import checks
from ..core.callbacks import Batched, batched, jacobian
from ..core.display import Tabular
from ..core.law import Law
from ..core.problem import Problem
from ..tensor.linalg import Array

_ARRIVED = 1e-3  # of the path's largest distance from the origin
_ESCAPED = 1e6  # of the larger of the box and the start
_MAX_STEPS = 50_000
_LARGE = 300  # states


@dataclass(frozen=True, repr=False)
class Run(Tabular):
    """A trajectory.

    Attributes:
        t, x, u: times (T,), states (T, d) and controls (T, m).
        running_cost: l(x) plus the price of u at those times, undiscounted.
        accrued: the cost up to t[-1].
        outcome: "converged" to the origin; "stalled" at another equilibrium; "blew_up";
            or "unsettled", still moving at the end.
        left_box: whether the state was ever outside the problem's domain.
    """

    t: Array
    x: Array
    u: Array
    running_cost: Array
    accrued: float
    outcome: str
    left_box: bool

    @property
    def stabilised(self) -> bool:
        return self.outcome == "converged"

    @property
    def cost(self) -> float:
        """The total cost: `accrued` if the run reached the origin, and otherwise infinite."""
        return self.accrued if self.stabilised else float("inf")

    def _rows(self) -> dict[str, Any]:
        return {
            "outcome": self.outcome,
            "cost": self.cost,
            f"accrued by t = {self.t[-1]:.4g}": self.accrued,
            "final max |x|": float(np.abs(self.x[-1]).max()),
            "max |u|": float(np.abs(self.u).max()),
            "left the box": self.left_box,
        }


def controller(problem: Problem, law: Callable[[Array], ArrayLike] | None) -> Batched:
    """A law, a function of states, or no control, as a batched function within the bounds."""
    d, m = problem.dim, problem.inputs
    if law is None:
        return lambda x: np.zeros((len(x), m))
    if isinstance(law, Law):
        if (law.dim, law.inputs) != (d, m):
            raise ValueError(
                f"law has (states, inputs) = {law.dim, law.inputs}, problem has {d, m}"
            )
        function: Batched = law._control
    else:
        probes = problem._uniform(np.random.default_rng(0), 4 if d == 3 else 3)
        function = batched("law", law, probes, lambda s: s == (m,) or (m, s) == (1, ()), "(N, m)")
    bound = np.inf if problem.u_max is None else problem.u_max
    return lambda x: np.clip(function(x).reshape(len(x), m), -bound, bound)


def simulate(
    problem: Problem,
    law: Callable[[Array], ArrayLike] | None,
    x0: ArrayLike,
    t_final: float = 30.0,
    *,
    times: ArrayLike | None = None,
    rtol: float = 1e-7,
) -> Run:
    """Integrate the closed loop from `x0`, by a method that switches to BDF where it is stiff.

    Args:
        problem: the plant and its cost. It need not be the one that the law was designed for.
        law: a law, any function from (N, d) to (N, m), or None for no control.
        x0: the initial state.
        t_final: when to stop.
        times: where to record the run. By default, at the integrator's own steps.
        rtol: the integrator's relative tolerance.
    """
    d, control = problem.dim, controller(problem, law)
    x0 = checks.state("x0", x0, d)
    t_final, rtol = checks.positive("t_final", t_final), checks.positive("rtol", rtol, below=1)
    wanted = None if times is None else np.atleast_1d(checks.array("times", times))
    if wanted is not None and (
        wanted.ndim > 1 or not wanted.size or (np.diff(np.r_[0, wanted, t_final]) < 0).any()
    ):
        raise ValueError("times must rise from 0 or later to t_final or earlier")

    def running(x: Array, u: Array) -> Array:
        return problem.state_cost(x) + problem._penalty.cost(u).sum(axis=1)

    def rates(t: float, x: Array) -> Array:
        u = control(x)
        spent = np.exp(-problem.discount * t) * running(x, u)
        return np.column_stack([problem.drift(x) + problem._g.apply(x, u), spent])

    def slopes(t: float, y: Array) -> Array:
        steps = 1e-6 * np.maximum(np.abs(y[:d]), 1e-3 * size * problem.domain)
        return np.pad(jacobian(lambda x: rates(t, x), y[None, :d], steps)[0], ((0, 0), (0, 1)))

    size = float(np.abs(x0 / problem.domain).max()) or 1.0
    threads = 1 if d < _LARGE else None  # threads slow small products down
    with np.errstate(all="ignore"), warnings.catch_warnings(), threadpool_limits(threads):
        warnings.filterwarnings("ignore", "lsoda")
        first = rates(0, x0[None])[0]
        if not np.isfinite(first).all():
            raise ValueError(f"the closed loop is NaN or infinite at x0 = {checks.show(x0)}")
        floor = 1e-3 * rtol * np.append(size * problem.domain, first[d] or size**2)
        solver = (LSODA if d < _LARGE else BDF)(  # BDF reuses its Jacobian for longer
            lambda t, y: rates(t, y[None, :d])[0],
            0,
            np.append(x0, 0),
            t_final,
            rtol=rtol,
            atol=floor,
            jac=slopes,
        )
        t, y, recorded = _integrate(solver, _ESCAPED * max(size, 1) * problem.domain, wanted)
        distance = np.abs(y[:, :d] / problem.domain).max(axis=1)
        outcome = _outcome(t, y[:, :d] / problem.domain, t_final)
        accrued = float(y[-1, d])
        if wanted is not None:
            t, y = wanted[: len(recorded)], np.reshape(recorded, (-1, d + 1))
        u = control(y[:, :d])
        return Run(t, y[:, :d], u, running(y[:, :d], u), accrued, outcome, bool(distance.max() > 1))


def _integrate(solver: Any, far: Array, wanted: Array | None) -> tuple[Array, Array, list[Array]]:
    t, y = [0.0], [solver.y.copy()]
    recorded: list[Array] = []
    while solver.status == "running" and len(t) <= _MAX_STEPS:
        solver.step()
        if solver.status == "failed" or solver.t == t[-1] or not np.isfinite(solver.y).all():
            break
        t.append(solver.t)
        y.append(solver.y.copy())
        if wanted is not None:
            due = wanted[len(recorded) : wanted.searchsorted(solver.t, side="right")]
            recorded.extend(solver.dense_output()(due).T if len(due) else [])
        if (np.abs(solver.y[:-1]) > far).any():
            break
    return np.array(t), np.array(y), recorded


def _outcome(t: Array, x: Array, t_final: float) -> str:
    if t[-1] < t_final:
        return "unsettled" if len(t) > _MAX_STEPS else "blew_up"
    distance = np.abs(x).max(axis=1)
    last = max(int(t.searchsorted(0.9 * t_final)) - 1, 0)
    if distance[t >= 0.97 * t_final].max() <= _ARRIVED * distance.max():
        return "converged"
    moved = np.abs(x[last:] - x[-1]).max()
    return "stalled" if moved <= 1e-2 * distance[-1] else "unsettled"
