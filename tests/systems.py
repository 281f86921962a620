"""Control problems for the tests. The first few have known value functions."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_continuous_are

import tthjb


def squares(x):
    return (x**2).sum(axis=1)


def solve(problem, **options):
    return tthjb.solve(problem, progress=False, **options)


def relative(found, exact):
    return np.linalg.norm(np.subtract(found, exact)) / np.linalg.norm(exact)


def linear(d, m, seed=0, **options):
    """An unstable random system, with SciPy's solution of its Riccati equation."""
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((d, d)) / np.sqrt(d)
    a -= (np.linalg.eigvals(a).real.max() - 0.3) * np.eye(d)
    b, q = rng.standard_normal((d, m)), np.diag(rng.uniform(0.5, 2, d))
    problem = tthjb.Problem(d, lambda x: x @ a.T, b, lambda x: x**2 @ np.diag(q), **options)
    shifted = a - problem.discount / 2 * np.eye(d)
    return problem, solve_continuous_are(shifted, b, q, problem.gamma * np.eye(m))


def vamvoudakis_lewis(**options):
    """V = x₁²/2 + x₂²."""

    def g(x):
        return np.column_stack([0 * x[:, 0], np.cos(2 * x[:, 0]) + 2])

    def f(x):
        x1, x2 = x.T
        return np.column_stack([x2 - x1, -x1 / 2 - x2 * (1 - g(x)[:, 1] ** 2) / 2])

    return tthjb.Problem(2, f, g, squares, gamma=1, **{"domain": 1.0} | options)


def manufactured(d, **options):
    """A problem with two inputs and a state-dependent g, built to have the returned V."""

    def value(x):
        return squares(x) + 0.1 * squares(x**2) + 0.3 * (x[:, 1:] * x[:, :-1]).sum(axis=1)

    def gradient(x):
        padded = np.pad(x, ((0, 0), (1, 1)))
        return 2 * x + 0.4 * x**3 + 0.3 * (padded[:, 2:] + padded[:, :-2])

    def f(x):
        return -x - 0.2 * x**3 + 0.2 * np.sin(np.roll(x, 1, axis=1))

    def g(x):
        return np.stack([1 + 0.3 * np.cos(x), 0.2 * x + np.linspace(-1, 1, d)], axis=2) / np.sqrt(d)

    def cost(x):
        push = np.einsum("pdm,pd->pm", g(x), gradient(x))
        return squares(push) / 4 - (f(x) * gradient(x)).sum(axis=1)

    return tthjb.Problem(d, f, g, cost, gamma=1, **{"domain": 1.0} | options), value


def van_der_pol(**options):
    def f(x):
        return np.column_stack([x[:, 1], (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]])

    return tthjb.Problem(2, f, [0, 1], squares, **{"gamma": 1.0, "domain": 2.0} | options)


def aircraft(**options):
    """The F-8's pitch dynamics after Garrard and Jordan, without the terms nonlinear in u."""

    def f(x):
        a, theta, q = x.T
        lift = (
            -0.877 * a
            + q
            - 0.088 * a * q
            + 0.47 * a**2
            - 0.019 * theta**2
            - a**2 * q
            + 3.846 * a**3
        )
        return np.column_stack([lift, q, -4.208 * a - 0.396 * q - 0.47 * a**2 - 3.564 * a**3])

    def g(x):
        a2 = x[:, 0] ** 2
        return np.column_stack([-0.215 + 0.28 * a2, 0 * a2, -20.967 + 6.265 * a2])

    defaults = {"gamma": 0.5, "domain": [0.55, 0.3, 0.3]}
    return tthjb.Problem(3, f, g, lambda x: squares(x) / 8, **defaults | options)


def lorenz(**options):
    def f(x):
        a, b, c = x.T
        return np.column_stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c])

    return tthjb.Problem(3, f, [0, 1, 0], squares, **{"gamma": 1.0, "domain": 15.0} | options)


def pendulum(**options):
    """Upright, on a cart whose acceleration is the input."""

    def f(x):
        return np.column_stack([x[:, 1], 9.81 * np.sin(x[:, 0]), x[:, 3], 0 * x[:, 0]])

    def g(x):
        zero = 0 * x[:, 0]
        return np.column_stack([zero, -np.cos(x[:, 0]), zero, zero + 1])

    return tthjb.Problem(4, f, g, squares, **{"gamma": 0.1, "domain": [0.9, 1, 1, 1]} | options)


def flock(agents=5, **options):
    """Cucker-Smale agents on a line, each with its own input."""

    def f(state):
        x, v = state[:, :agents], state[:, agents:]
        pull = (v[:, None] - v[:, :, None]) / (1 + (x[:, None] - x[:, :, None]) ** 2)
        return np.hstack([v, 3 * pull.mean(axis=2)])

    b = np.eye(2 * agents)[:, agents:]
    return tthjb.Problem(2 * agents, f, b, squares, **{"gamma": 1.0, "domain": 3.0} | options)


def explosive(**options):
    """dx/dt = x³ + u, from which LQR blows up for |x| > 1. V' = 2x³ + 2x√(x⁴ + 1)."""
    return tthjb.Problem(1, lambda x: x**3, [1], squares, **{"gamma": 1.0, "domain": 2.5} | options)


def burgers(d=24, **options):
    """A viscous Burgers equation with a reaction, and two heaters."""
    xi, h = np.arange(1, d + 1) / (d + 1), 1 / (d + 1)

    def f(x):
        p = np.pad(x, ((0, 0), (1, 1)))
        return (
            0.05 * np.diff(p, 2) / h**2 - (p[:, 2:] ** 2 - p[:, :-2] ** 2) / (4 * h) + x + x**2 / 2
        )

    def starts(rng, count):
        k = np.arange(1, 5)
        return rng.standard_normal((count, 4)) / k @ np.sin(np.pi * np.outer(k, xi))

    b = np.column_stack([abs(xi - 0.25) < 0.1, abs(xi - 0.7) < 0.1])
    return tthjb.Problem(d, f, b, lambda x: h * squares(x), initial_states=starts, **options)


def reactor(**options):
    """A stirred tank after Seborg et al., in mol/l, kelvin and minutes. u is the coolant's heat."""

    def f(x, u):
        concentration, temperature = x.T
        burnt = 7.2e10 * np.exp(-8750 / temperature) * concentration
        heat = 350 - temperature + 5e4 / 239 * burnt + 500 / 239 * (u[:, 0] - temperature)
        return np.column_stack([1 - concentration - burnt, heat])

    defaults = {"gamma": 0.01, "domain": [0.1, 5], "equilibrium": [0.5, 350], "trim": 300}
    defaults |= {"u_min": 260, "u_max": 315, "constraint": "clip"}
    return tthjb.Problem.from_dynamics(f, 2, 1, np.diag([100, 0.04]), **defaults | options)


def weak_pendulum(**options):
    """Upright at θ = 0, with a motor that lifts half its weight."""

    def f(x):
        return np.column_stack([x[:, 1], np.sin(x[:, 0]) - 0.1 * x[:, 1]])

    defaults = {"gamma": 1.0, "domain": [np.pi, 2], "u_max": 0.5, "constraint": "clip"}
    return tthjb.Problem(2, f, [0, 1], squares, **defaults | options)


def primbs():
    """V = p x₁² + x₂² with p = π/2 + atan 5x₁, and u = -3x₂."""

    def f(x):
        a, b = x.T
        pull = a * (np.pi / 2 + np.arctan(5 * a)) + 2.5 * a**2 / (1 + 25 * a**2)
        return np.column_stack([b, 4 * b - pull])

    return tthjb.Problem(2, f, [0, 3], lambda x: x[:, 1] ** 2, gamma=1, domain=1)


def chaotic_lorenz(**options):
    """With u on the first state, the cheapest way often circles the other wing first."""
    return lorenz(**options).replace(actuator=[1, 0, 0])


def cart_pole(**options):
    """(s, θ, ds/dt, dθ/dt), upright at θ = 0, with a force on the cart."""

    def g(x):
        push = 1 / (1 + 0.3 * np.sin(x[:, 1]) ** 2)
        return np.column_stack([0 * push, 0 * push, push, -2 * push * np.cos(x[:, 1])])

    def f(x):
        sin, cos = np.sin(x[:, 1]), np.cos(x[:, 1])
        cart = 0.3 * sin * (0.5 * x[:, 3] ** 2 - 9.81 * cos) / (1 + 0.3 * sin**2)
        return np.column_stack([x[:, 2], x[:, 3], cart, 2 * (9.81 * sin - cart * cos)])

    defaults = {"gamma": 0.1, "domain": [1, np.pi, 1, 2]}
    return tthjb.Problem(4, f, g, squares, **defaults | options)


def acrobot(**options):
    """Two uniform unit rods, upright at the origin, with a motor at the joint between them."""

    def accelerations(x, first, second):
        a, b, c = 5 / 3 + np.cos(x[:, 1]), 1 / 3 + np.cos(x[:, 1]) / 2, 1 / 3
        return (
            np.column_stack([c * first - b * second, a * second - b * first])
            / ((a * c - b * b)[:, None])
        )

    def f(x):
        p, q, dp, dq = x.T
        outer, swing = 9.81 / 2 * np.sin(p + q), np.sin(q) / 2
        first = 1.5 * 9.81 * np.sin(p) + outer + swing * dq * (2 * dp + dq)
        return np.hstack([x[:, 2:], accelerations(x, first, outer - swing * dp**2)])

    def g(x):
        return np.hstack([0 * x[:, 2:], accelerations(x, 0, 1)])

    defaults = {"gamma": 0.1, "domain": [np.pi, 1, 1, 1], "angles": [0, 1]}
    return tthjb.Problem(4, f, g, squares, **defaults | options)


def double_well(**options):
    """The hump between two wells, with a force too weak to climb it at one go."""

    def f(x):
        return np.column_stack([x[:, 1], x[:, 0] - x[:, 0] ** 3 - 0.1 * x[:, 1]])

    defaults = {"gamma": 1.0, "domain": [1.5, 1], "u_max": 0.15, "constraint": "clip"}
    return tthjb.Problem(2, f, [0, 1], squares, **defaults | options)


def chen(**options):
    """Chen's chaotic flow."""

    def f(x):
        a, b, c = x.T
        return np.column_stack([35 * (b - a), 28 * b - 7 * a - a * c, a * b - 3 * c])

    return tthjb.Problem(3, f, [1, 0, 0], squares, **{"gamma": 0.1, "domain": 15.0} | options)


def slow_interfaces():
    """Allen-Cahn after Corbin and Kramer (arXiv:2410.22291), with no derivatives; and their x₀."""
    xi = np.cos(np.pi * np.arange(129) / 128)
    c = np.r_[2, np.ones(127), 2] * (-1.0) ** np.arange(129)
    first = np.outer(c, 1 / c) / (xi[:, None] - xi + np.eye(129))
    first -= np.diag(first.sum(axis=1))
    diffusion = 0.01 * first @ first
    diffusion[[0, -1]] = 0
    r, k = np.tanh((xi - 0.5) / np.sqrt(0.02)), np.arange(1, 7)

    def f(x):
        return x @ diffusion.T + x - ((x + r) ** 3 - r**3)

    def starts(rng, count):
        sizes = 0.5 * rng.standard_normal((count, 6)) / np.sqrt(k)
        return xi - r + sizes @ np.sin(np.outer(k, np.pi * (xi + 1) / 2))

    def cost(x):
        return 0.05 * squares(x) + 2 * squares(x**2)

    b = np.eye(129)[:, [32, 64, 96]]
    problem = tthjb.Problem(129, f, b, cost, gamma=0.5, initial_states=starts)
    return problem, 0.53 * xi - 0.47 * np.sin(1.5 * np.pi * xi) - r


def sparse_plant(n, wind=0.0, general=False, **options):
    """v_t = Δv/4 - wind·v_s + v - v³ on n × n cells of the unit square, heated along one side."""
    s, step = (np.arange(n) + 0.5) / n, sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    line, eye = -0.25 * n**2 * step.T @ step, sp.eye_array(n)
    a = sp.csr_array(
        sp.kron(line, eye) + sp.kron(eye, line - wind * n * sp.eye_array(n, n - 1, k=-1) @ step)
    )
    b, k = np.kron(np.eye(1, n)[0], n * np.sin(np.pi * s)), np.arange(5)[:, None]
    waves = np.cos(np.pi * k * s) / (1 + k)

    def starts(rng, count):
        return (waves.T @ rng.standard_normal((count, 5, 5)) @ waves).reshape(count, -1)

    options = {"gamma": 0.1, "initial_states": starts} | options
    if general:
        return tthjb.Problem(
            n * n, lambda x: x @ a.T + x - x**3, b, lambda x: squares(x) / n**2, **options
        )
    return tthjb.Problem.semilinear(
        a, lambda x: x - x * x * x, b, sp.eye_array(n * n) / n**2, **options
    )
