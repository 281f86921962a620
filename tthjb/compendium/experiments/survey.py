"""The trajectory method on plants beyond the paper's."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ... import models
from ...evaluate import simulate
from ...extensions.open_loop import demand_of, searched
from ...extensions.open_loop.assess import assess
from ...extensions.open_loop.flow import OptimiserFlow
from ...extensions.trajectory.audit import verdict_on
from ...law.law import Law
from ...problem.problem import Problem
from ...simulation.batch import follow
from ...simulation.run import controller
from ...tensor.linalg import Array
from ..case import Declaration, fingerprint_of
from ..store import Store
from . import MEDIAN_GAP, SHARE_STABILISED, Data, summary

# Plants beyond the paper's, on which the trajectory method is measured.


def squares(x: Array) -> Array:
    return (x**2).sum(axis=1)


def chaotic_lorenz(**options: Any) -> Problem:
    """With u on the first state, the cheapest way often circles the other wing first."""

    def f(x: Array) -> Array:
        a, b, c = x.T
        return np.column_stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c])

    defaults: dict[str, Any] = {"gamma": 1.0, "domain": 15.0}
    return Problem(3, f, [1, 0, 0], squares, **defaults | options)


def weak_pendulum(**options: Any) -> Problem:
    """Upright at θ = 0, with a motor that lifts half its weight."""

    def f(x: Array) -> Array:
        return np.column_stack([x[:, 1], np.sin(x[:, 0]) - 0.1 * x[:, 1]])

    defaults: dict[str, Any] = {
        "gamma": 1.0,
        "domain": [np.pi, 2],
        "u_max": 0.5,
        "constraint": "clip",
    }
    return Problem(2, f, [0, 1], squares, **defaults | options)


def cart_pole(**options: Any) -> Problem:
    """(s, θ, ds/dt, dθ/dt), upright at θ = 0, with a force on the cart."""

    def g(x: Array) -> Array:
        push = 1 / (1 + 0.3 * np.sin(x[:, 1]) ** 2)
        return np.column_stack([0 * push, 0 * push, push, -2 * push * np.cos(x[:, 1])])

    def f(x: Array) -> Array:
        sin, cos = np.sin(x[:, 1]), np.cos(x[:, 1])
        cart = 0.3 * sin * (0.5 * x[:, 3] ** 2 - 9.81 * cos) / (1 + 0.3 * sin**2)
        return np.column_stack([x[:, 2], x[:, 3], cart, 2 * (9.81 * sin - cart * cos)])

    defaults: dict[str, Any] = {"gamma": 0.1, "domain": [1, np.pi, 1, 2]}
    return Problem(4, f, g, squares, **defaults | options)


def oscillator(**options: Any) -> Problem:
    """Van der Pol's, with a bounded force and a box that reaches far past its limit cycle."""

    def f(x: Array) -> Array:
        return np.column_stack([x[:, 1], 2 * (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]])

    defaults: dict[str, Any] = {"gamma": 2.0, "domain": [3, 4], "u_max": 1, "constraint": "clip"}
    return Problem(2, f, [0, 1.5], lambda x: x**2 @ [0.25, 0.5], **defaults | options)


def aircraft(**options: Any) -> Problem:
    """The F-8's pitch dynamics after Garrard and Jordan, without the terms nonlinear in u."""

    def f(x: Array) -> Array:
        a, theta, q = x.T
        lift = -0.877 * a + q - 0.088 * a * q + 0.47 * a**2 - 0.019 * theta**2
        lift += 3.846 * a**3 - a**2 * q
        return np.column_stack([lift, q, -4.208 * a - 0.396 * q - 0.47 * a**2 - 3.564 * a**3])

    def g(x: Array) -> Array:
        a2 = x[:, 0] ** 2
        return np.column_stack([-0.215 + 0.28 * a2, 0 * a2, -20.967 + 6.265 * a2])

    defaults: dict[str, Any] = {"gamma": 0.5, "domain": [0.55, 0.3, 0.3]}
    return Problem(3, f, g, lambda x: squares(x) / 8, **defaults | options)


def flock(agents: int = 5, **options: Any) -> Problem:
    """Cucker-Smale agents on a line, each with its own input."""

    def f(state: Array) -> Array:
        x, v = state[:, :agents], state[:, agents:]
        pull = (v[:, None] - v[:, :, None]) / (1 + (x[:, None] - x[:, :, None]) ** 2)
        return np.hstack([v, 3 * pull.mean(axis=2)])

    defaults: dict[str, Any] = {"gamma": 1.0, "domain": 3.0}
    return Problem(2 * agents, f, np.eye(2 * agents)[:, agents:], squares, **defaults | options)


def burgers(d: int = 24, **options: Any) -> Problem:
    """A viscous Burgers equation with a reaction, and two heaters."""
    xi, h = np.arange(1, d + 1) / (d + 1), 1 / (d + 1)

    def f(x: Array) -> Array:
        p = np.pad(x, ((0, 0), (1, 1)))
        transport = (p[:, 2:] ** 2 - p[:, :-2] ** 2) / (4 * h)
        return 0.05 * np.diff(p, 2) / h**2 - transport + x + x**2 / 2

    def starts(rng: np.random.Generator, count: int) -> Array:
        k = np.arange(1, 5)
        return rng.standard_normal((count, 4)) / k @ np.sin(np.pi * np.outer(k, xi))

    b = np.column_stack([abs(xi - 0.25) < 0.1, abs(xi - 0.7) < 0.1])
    return Problem(d, f, b, lambda x: h * squares(x), initial_states=starts, **options)


def reactor(**options: Any) -> Problem:
    """A stirred tank after Seborg et al., in mol/l, kelvin and minutes. u is the coolant's heat."""

    def f(x: Array, u: Array) -> Array:
        concentration, temperature = x.T
        burnt = 7.2e10 * np.exp(-8750 / temperature) * concentration
        heat = 350 - temperature + 5e4 / 239 * burnt + 500 / 239 * (u[:, 0] - temperature)
        return np.column_stack([1 - concentration - burnt, heat])

    defaults: dict[str, Any] = {"gamma": 0.01, "domain": [0.1, 5], "equilibrium": [0.5, 350]}
    defaults |= {"trim": 300, "u_min": 260, "u_max": 315, "constraint": "clip"}
    return Problem.from_dynamics(f, 2, 1, np.diag([100, 0.04]), **defaults | options)


def vtol(**options: Any) -> Problem:
    """A planar aircraft with vectored thrust, with the parameters of python-control's example."""

    def f(x: Array, u: Array) -> Array:
        sin, cos, (side, lift) = np.sin(x[:, 2]), np.cos(x[:, 2]), u.T
        forward = (side * cos - lift * sin - 0.05 * x[:, 3]) / 4
        upward = (side * sin + lift * cos - 0.05 * x[:, 4]) / 4 - 9.8
        return np.column_stack([x[:, 3:], forward, upward, 0.25 * side / 0.0475])

    defaults: dict[str, Any] = {"gamma": [0.1, 1], "domain": [2, 2, 0.5, 1, 1, 1]}
    defaults |= {"trim": [0, 39.2], "u_min": [-3.92, 0], "u_max": [3.92, 58.8]}
    weight = np.diag([100, 10, 2 * np.pi / 5, 0, 0, 0])
    return Problem.from_dynamics(f, 6, 2, weight, constraint="clip", **defaults | options)


def rotary_pendulum(**options: Any) -> Problem:
    """The arm's angle, the pendulum's from upright, and their rates. After Quanser's Qube."""
    mass, length, radius = 0.024, 0.129, 0.085
    h, link = mass * length**2 / 4, mass * length * radius / 2

    def f(x: Array, u: Array) -> Array:
        sin, cos, arm, rod = np.sin(x[:, 1]), np.cos(x[:, 1]), x[:, 2], x[:, 3]
        a = (0.095 / 12 + mass) * radius**2 + h * sin**2
        b = -link * cos
        c = mass * length**2 / 3
        on_arm = 0.005 * (u[:, 0] - 0.042 * arm) - 2.7e-4 * arm
        on_arm -= 2 * h * sin * cos * arm * rod + link * sin * rod**2
        on_rod = 9.81 * mass * length * sin / 2 - 5e-5 * rod + h * sin * cos * arm**2
        both = np.column_stack([c * on_arm - b * on_rod, a * on_rod - b * on_arm])
        return np.hstack([x[:, 2:], both / (a * c - b * b)[:, None]])

    defaults: dict[str, Any] = {"gamma": 1.0, "domain": [1, np.pi, 3, 3], "u_max": 3}
    return Problem.from_dynamics(f, 4, 1, angles=[1], constraint="clip", **defaults | options)


def speed_limit(**options: Any) -> Problem:
    """A double integrator that may not go faster than 0.5."""
    defaults: dict[str, Any] = {"gamma": 1.0, "domain": [3.5, 0.5]}
    defaults |= {"x_min": [-np.inf, -0.5], "x_max": [np.inf, 0.5]}
    return Problem.linear([[0, 1], [0, 0]], [0, 1], **defaults | options)


def obstacle(**options: Any) -> Problem:
    """A point mass in the plane, which must stay 0.6 from the point (1.5, 0)."""

    def clearance(x: Array) -> Array:
        return np.hypot(x[:, 0] - 1.5, x[:, 1]) - 0.6

    def starts(rng: np.random.Generator, count: int) -> Array:
        return rng.uniform([0, -2, -0.3, -0.3], [3.5, 2, 0.3, 0.3], (count, 4))

    defaults: dict[str, Any] = {"gamma": 1.0, "domain": [3.5, 2, 1, 1], "safe": clearance}
    a, b = np.eye(4, k=2), np.eye(4, 2, k=-2)
    return Problem.linear(a, b, **defaults | {"initial_states": starts} | options)


def short_rail(**options: Any) -> Problem:
    """The cart-pole, whose cart starts within 0.5 of the middle and must stay within 1.5."""
    ends = np.array([1.5, np.inf, np.inf, np.inf])
    return cart_pole(**{"domain": [0.5, np.pi, 1, 2], "x_min": -ends, "x_max": ends} | options)


def slow_interfaces() -> tuple[Problem, Array]:
    """Allen-Cahn after Corbin and Kramer (arXiv:2410.22291), with no derivatives; and their x₀."""
    xi = np.cos(np.pi * np.arange(129) / 128)
    c = np.r_[2, np.ones(127), 2] * (-1.0) ** np.arange(129)
    first = np.outer(c, 1 / c) / (xi[:, None] - xi + np.eye(129))
    first -= np.diag(first.sum(axis=1))
    diffusion = 0.01 * first @ first
    diffusion[[0, -1]] = 0
    r, k = np.tanh((xi - 0.5) / np.sqrt(0.02)), np.arange(1, 7)

    def f(x: Array) -> Array:
        return x @ diffusion.T + x - ((x + r) ** 3 - r**3)

    def starts(rng: np.random.Generator, count: int) -> Array:
        sizes = 0.5 * rng.standard_normal((count, 6)) / np.sqrt(k)
        return xi - r + sizes @ np.sin(np.outer(k, np.pi * (xi + 1) / 2))

    def cost(x: Array) -> Array:
        return 0.05 * squares(x) + 2 * squares(x**2)

    b = np.eye(129)[:, [32, 64, 96]]
    problem = Problem(129, f, b, cost, gamma=0.5, initial_states=starts)
    return problem, 0.53 * xi - 0.47 * np.sin(1.5 * np.pi * xi) - r


def sparse_plant(n: int, wind: float = 0.0, general: bool = False, **options: Any) -> Problem:
    """v_t = Δv/4 - wind·v_s + v - v³ on n × n cells of the unit square, heated along one side."""
    s = (np.arange(n) + 0.5) / n
    step = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    line, eye = -0.25 * n**2 * step.T @ step, sp.eye_array(n)
    a = sp.csr_array(
        sp.kron(line, eye) + sp.kron(eye, line - wind * n * sp.eye_array(n, n - 1, k=-1) @ step)
    )
    b = np.kron(np.eye(1, n)[0], n * np.sin(np.pi * s))
    k = np.arange(5)[:, None]
    waves = np.cos(np.pi * k * s) / (1 + k)

    def starts(rng: np.random.Generator, count: int) -> Array:
        return (waves.T @ rng.standard_normal((count, 5, 5)) @ waves).reshape(count, -1)

    options.setdefault("initial_states", starts)
    if general:
        return Problem(
            n * n, lambda x: x @ a.T + x - x**3, b, lambda x: squares(x) / n**2, **options
        )
    return Problem.semilinear(a, lambda x: x - x * x * x, b, sp.eye_array(n * n) / n**2, **options)


# The trajectory method with its defaults, on plants of many kinds.


PLANTS: dict[str, Callable[[], Problem]] = {
    "oscillator": oscillator,
    "aircraft": aircraft,
    "flock": flock,
    "burgers": burgers,
    "allen_cahn": partial(models.allen_cahn, 20, u_max=2),
    "lorenz": chaotic_lorenz,
    "pendulum": weak_pendulum,
    "cart_pole": cart_pole,
    "vtol": vtol,
    "rotary_pendulum": rotary_pendulum,
    "speed_limit": speed_limit,
    "obstacle": obstacle,
    "short_rail": short_rail,
}
# A problem with state constraints gets this many times as many initial states, since a rare
# violation matters too.
_UNDER_LIMITS = 10
_STRICTNESS = 50.0  # divides the error of a step in the batched runs from those further states
_NEAR = 1e-3  # such a run is repeated by `simulate` if it comes this near a constraint


@Declaration(
    "survey",
    lambda plant: fingerprint_of(PLANTS[plant]()),
    {"saved": SHARE_STABILISED, "median_gap": MEDIAN_GAP},
)
def survey(
    store: Store, plant: str, states: int = 100, seed: int = 0, method: str = "trajectory"
) -> Data:
    """Gaps from so many fresh `states`, and the stabilised share of the stabilisable ones."""
    problem = PLANTS[plant]()
    label = {"model": plant, "gamma": None, "domain": None}  # `hard_problem` has the same laws
    law = store.law(problem, label, method=method, seed=seed)
    x = problem.sample(states * (_UNDER_LIMITS if problem.standard.region else 1), 1 + seed)
    judged = np.vstack([x[:states], _lost(problem, law, x[states:])])
    found = assess(problem, law, judged, optima=len(judged), seed=seed, progress=False)
    verdict = verdict_on(found, states)
    hopeless = np.isinf(found.optimal_costs)
    gaps = verdict.gaps
    return summary(law) | {
        "outcome": law.report.outcome,
        "kind": law.report.details.get("kept", "smooth"),
        "starts": len(x),
        "saved": 1 - verdict.unstabilised / (len(x) - hopeless.sum()),
        "hopeless": hopeless.sum(),
        "gaps": gaps,
        "with_gap": len(gaps),
        "median_gap": np.median(gaps),
        "gap_90": np.quantile(gaps, 0.9, method="lower"),
        "worst_gap": gaps[np.isfinite(gaps)].max(),
        "audited_gap": law.report.median_gap,
    }


def _lost(problem: Problem, law: Law, x: Array) -> Array:
    """`simulate` decides wherever the batched run fails or comes near a constraint."""
    if not len(x):
        return x
    standard = problem.standard
    z = standard.units.standard_state(x)
    demand = demand_of(standard, controller(standard, law))
    flow = replace(OptimiserFlow.of(standard, z).careful(), strictness=_STRICTNESS, allowance=_NEAR)
    suspects = x[np.isinf(follow(flow, demand, z).cost)]
    runs = (simulate(problem, law, x0, rtol=searched(problem).rough_rtol) for x0 in suspects)
    return suspects[np.array([not run.stabilised for run in runs], bool)]
