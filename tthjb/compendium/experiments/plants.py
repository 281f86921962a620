"""Plants beyond the paper's, on which the trajectory method is measured."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.problem import Problem
from ...tensor.linalg import Array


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
    s, step = (np.arange(n) + 0.5) / n, sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    line, eye = -0.25 * n**2 * step.T @ step, sp.eye_array(n)
    a = sp.csr_array(
        sp.kron(line, eye) + sp.kron(eye, line - wind * n * sp.eye_array(n, n - 1, k=-1) @ step)
    )
    b, k = np.kron(np.eye(1, n)[0], n * np.sin(np.pi * s)), np.arange(5)[:, None]
    waves = np.cos(np.pi * k * s) / (1 + k)

    def starts(rng: np.random.Generator, count: int) -> Array:
        return (waves.T @ rng.standard_normal((count, 5, 5)) @ waves).reshape(count, -1)

    options.setdefault("initial_states", starts)
    if general:
        return Problem(
            n * n, lambda x: x @ a.T + x - x**3, b, lambda x: squares(x) / n**2, **options
        )
    return Problem.semilinear(a, lambda x: x - x * x * x, b, sp.eye_array(n * n) / n**2, **options)
