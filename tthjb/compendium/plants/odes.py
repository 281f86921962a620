"""Benchmark plants with a few states: chaotic flows, pendulums, vehicles and flocks."""

from typing import Any

import numpy as np

from ...arguments.checks import Keywords
from ...problem.problem import Problem
from ...tensor.linalg import Array


def squares(x: Array) -> Array:
    return (x**2).sum(axis=1)


def lorenz(rho: float, actuator: list[float], **options: Any) -> Problem:
    """Lorenz's equations with σ = 10 and β = 8/3."""

    def f(x: Array) -> Array:
        a, b, c = x.T
        return np.column_stack([10 * (b - a), a * (rho - c) - b, a * b - 8 / 3 * c])

    return Problem(3, f, actuator, squares, **options)


def chaotic_lorenz(**options: Any) -> Problem:
    """With u on the first state, the cheapest way often circles the other wing first."""
    return lorenz(28, [1, 0, 0], **{"gamma": 1.0, "domain": 15.0} | options)


def wake() -> Problem:
    """The wake of a cylinder, after Noack and others: an oscillation and its shift mode."""

    def f(x: Array) -> Array:
        a, b, c = x.T
        growth = 0.1 * (1 - c)
        return np.column_stack([growth * a - b, growth * b + a, 10 * (a * a + b * b - c)])

    return Problem(3, f, [0, 1, 0], squares, gamma=100, domain=1.5)


def ring() -> Problem:
    """Four coupled van der Pol oscillators, of Borggaard and Zietsman. Two have an input."""

    def f(x: Array) -> Array:  # each oscillator's position, and then its velocity
        y, v = x[:, 0::2], x[:, 1::2]
        force = (1 - y * y) * v - 3 * y + np.roll(y, 1, axis=1) + np.roll(y, -1, axis=1)
        return np.stack([v, force], axis=2).reshape(x.shape)

    return Problem(8, f, np.eye(8)[:, [1, 3]], squares, gamma=1, domain=0.5)


def _alignment(state: Array, strength: float) -> Array:
    """The drift of Cucker-Smale agents, whose positions come before their velocities."""
    x, v = np.split(state, 2, axis=1)
    pull = (v[:, None] - v[:, :, None]) / (1 + (x[:, None] - x[:, :, None]) ** 2)
    return np.hstack([v, strength * pull.mean(axis=2)])


def flock(agents: int = 5, **options: Any) -> Problem:
    """Cucker-Smale agents on a line, each with its own input."""
    defaults: Keywords = {"gamma": 1.0, "domain": 3.0}
    b = np.eye(2 * agents)[:, agents:]
    return Problem(2 * agents, lambda x: _alignment(x, 3), b, squares, **defaults | options)


def cucker_smale(agents: int = 20) -> Problem:
    """The flock of Dolgov, Kalise and Saluzzi."""
    return Problem(
        2 * agents,
        lambda x: _alignment(x, 1),
        np.eye(2 * agents)[:, agents:],
        lambda x: squares(x) / agents,
        gamma=1 / agents,
        domain=0.5,
    )


def weak_pendulum(**options: Any) -> Problem:
    """Upright at θ = 0, with a motor that lifts half its weight."""

    def f(x: Array) -> Array:
        return np.column_stack([x[:, 1], np.sin(x[:, 0]) - 0.1 * x[:, 1]])

    defaults: Keywords = {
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

    defaults: Keywords = {"gamma": 0.1, "domain": [1, np.pi, 1, 2]}
    return Problem(4, f, g, squares, **defaults | options)


def oscillator(**options: Any) -> Problem:
    """Van der Pol's, with a bounded force and a box that reaches far past its limit cycle."""

    def f(x: Array) -> Array:
        return np.column_stack([x[:, 1], 2 * (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]])

    defaults: Keywords = {"gamma": 2.0, "domain": [3, 4], "u_max": 1, "constraint": "clip"}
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

    defaults: Keywords = {"gamma": 0.5, "domain": [0.55, 0.3, 0.3]}
    return Problem(3, f, g, lambda x: squares(x) / 8, **defaults | options)


def reactor(**options: Any) -> Problem:
    """A stirred tank after Seborg et al., in mol/l, kelvin and minutes. u is the coolant's heat."""

    def f(x: Array, u: Array) -> Array:
        concentration, temperature = x.T
        burnt = 7.2e10 * np.exp(-8750 / temperature) * concentration
        heat = 350 - temperature + 5e4 / 239 * burnt + 500 / 239 * (u[:, 0] - temperature)
        return np.column_stack([1 - concentration - burnt, heat])

    defaults: Keywords = {"gamma": 0.01, "domain": [0.1, 5], "equilibrium": [0.5, 350]}
    defaults |= {"trim": 300, "u_min": 260, "u_max": 315, "constraint": "clip"}
    return Problem.from_dynamics(f, 2, 1, np.diag([100, 0.04]), **defaults | options)


def vtol(**options: Any) -> Problem:
    """A planar aircraft with vectored thrust, with the parameters of python-control's example."""

    def f(x: Array, u: Array) -> Array:
        sin, cos, (side, lift) = np.sin(x[:, 2]), np.cos(x[:, 2]), u.T
        forward = (side * cos - lift * sin - 0.05 * x[:, 3]) / 4
        upward = (side * sin + lift * cos - 0.05 * x[:, 4]) / 4 - 9.8
        return np.column_stack([x[:, 3:], forward, upward, 0.25 * side / 0.0475])

    defaults: Keywords = {"gamma": [0.1, 1], "domain": [2, 2, 0.5, 1, 1, 1]}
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

    defaults: Keywords = {"gamma": 1.0, "domain": [1, np.pi, 3, 3], "u_max": 3}
    return Problem.from_dynamics(f, 4, 1, angles=[1], constraint="clip", **defaults | options)


def speed_limit(**options: Any) -> Problem:
    """A double integrator that may not go faster than 0.5."""
    defaults: Keywords = {"gamma": 1.0, "domain": [3.5, 0.5]}
    defaults |= {"x_min": [-np.inf, -0.5], "x_max": [np.inf, 0.5]}
    return Problem.linear([[0, 1], [0, 0]], [0, 1], **defaults | options)


def obstacle(**options: Any) -> Problem:
    """A point mass in the plane, which must stay 0.6 from the point (1.5, 0)."""

    def clearance(x: Array) -> Array:
        return np.hypot(x[:, 0] - 1.5, x[:, 1]) - 0.6

    def starts(rng: np.random.Generator, count: int) -> Array:
        return rng.uniform([0, -2, -0.3, -0.3], [3.5, 2, 0.3, 0.3], (count, 4))

    defaults: Keywords = {"gamma": 1.0, "domain": [3.5, 2, 1, 1], "safe": clearance}
    a, b = np.eye(4, k=2), np.eye(4, 2, k=-2)
    return Problem.linear(a, b, **defaults | {"initial_states": starts} | options)


def short_rail(**options: Any) -> Problem:
    """The cart-pole, whose cart starts within 0.5 of the middle and must stay within 1.5."""
    ends = np.array([1.5, np.inf, np.inf, np.inf])
    return cart_pole(**{"domain": [0.5, np.pi, 1, 2], "x_min": -ends, "x_max": ends} | options)
