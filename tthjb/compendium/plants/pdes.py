"""Benchmark plants that are discretised PDEs. An `Example` also has a named initial state."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev, legendre

from ...problem.problem import Problem
from ...tensor.linalg import Array
from .odes import squares


class Example(NamedTuple):
    problem: Problem
    x0: Array


def _second_differences(d: int, insulated: bool) -> Array:
    """The three-point Laplacian for h = 1, on cells with Neumann ends or else with zero ends."""
    laplacian = np.eye(d, k=1) + np.eye(d, k=-1) - 2 * np.eye(d)
    if insulated:
        laplacian[0, 0] = laplacian[-1, -1] = -1
    return laplacian


def _chebyshev_grid(d: int) -> tuple[Array, Array, Array]:
    """The d inner points and their quadrature weights, and the derivative on all d + 2 points."""
    k = np.arange(d + 2)
    points = -np.cos(np.pi * k / (d + 1))
    values = chebyshev.chebvander(points, d + 1)
    slopes = values[:, :-1] @ chebyshev.chebder(np.eye(d + 2))
    integrals = np.zeros(d + 2)
    integrals[::2] = 2 / (1 - k[::2] ** 2)
    coefficients = np.linalg.inv(values)
    return points[1:-1], (integrals @ coefficients)[1:-1], slopes @ coefficients


def rod(d: int = 10, heater: tuple[float, float] = (-0.4, 0.4), **options: Any) -> Example:
    """The tutorial's y_t = y_ss + y³ + u on the `heater`, in d cells of (-1, 1)."""
    h = 2 / d
    s = -1 + h * (np.arange(d) + 0.5)
    a, b = _second_differences(d, insulated=True) / h**2, 1.0 * ((s > heater[0]) & (s < heater[1]))
    problem = Problem(d, lambda x: x @ a.T + x * x * x, b, lambda x: h * squares(x), **options)
    return Example(problem, 1 + s / 2)


def reaction(d: int = 32) -> Example:
    """The same equation on nodes, as Oster, Sallandt and Schneider state it, with no horizon."""
    s, h = np.linspace(-1, 1, d, retstep=True)
    a = _second_differences(d, insulated=False) / h**2
    a[0, 1] = a[-1, -2] = 2 / h**2  # mirrored ghost points
    b, weights = 1.0 * (np.abs(s) < 0.4), h * np.r_[0.5, np.ones(d - 2), 0.5]
    problem = Problem(
        d, lambda x: x @ a.T + x * x * x, b, lambda x: (x * x) @ weights, gamma=0.1, domain=2
    )
    return Example(problem, np.ones(d))


def schloegl(d: int = 12) -> Example:
    """y_t = Δy + 15(y - y³), y(0) = 0 and y(1) = u. After Altmüller, Grüne and Worthmann."""
    h = 1 / (d + 1)
    a, b = _second_differences(d, insulated=False) / h**2, np.eye(d)[-1] / h**2

    def f(x: Array) -> Array:
        return x @ a.T + 15 * (x - x * x * x)

    problem = Problem(d, f, b, lambda x: h * squares(x), gamma=0.01, domain=3)
    return Example(problem, 0.2 * np.sin(np.pi * h * np.arange(1, d + 1)))


def zeldovich(d: int = 12) -> Example:
    """X_t = X_ξξ/2 + X² - X³ with Neumann ends, after Kalise and Kunisch."""
    xi, weights, derivative = _chebyshev_grid(d)
    extend, ends = np.eye(d + 2)[:, 1:-1], [0, -1]  # the end values follow from X' = 0 there
    extend[ends] = -np.linalg.solve(derivative[np.ix_(ends, ends)], derivative[ends, 1:-1])
    laplacian = (derivative @ derivative @ extend)[1:-1]
    problem = Problem(
        d,
        lambda x: 0.5 * x @ laplacian.T + x * x * (1 - x),
        1.0 * ((xi > -0.5) & (xi < -0.2)),
        lambda x: (x * x) @ weights,
        gamma=0.1,
        domain=2,
    )
    return Example(problem, 4 * (xi**2 - 1) ** 2)


def fitzhugh_nagumo(cells: int = 6) -> Example:
    """A nerve fibre after Breiten and Kunisch. The state is the voltage v, and the recovery w."""
    h = 1 / cells
    s, diffusion = h * (np.arange(cells) + 0.5), 0.05 * _second_differences(cells, True) / h**2
    voltage = min(np.roots([1 / 3, 0, 0.25, 0.375]), key=lambda root: abs(root.imag)).real
    rest = np.repeat([voltage, (voltage + 0.7) / 0.8], cells)

    def f(x: Array) -> Array:
        v, w = x[:, :cells], x[:, cells:]
        v_t = v @ diffusion.T + v - v * v * v / 3 - w + 0.5
        return np.hstack([v_t, 0.08 * (v + 0.7 - 0.8 * w)])

    problem = Problem(
        2 * cells,
        f,
        np.append(s < 1 / 3, 0 * s),
        lambda x: h * squares(x - rest),
        gamma=0.1,
        domain=np.repeat([3, 1.5], cells),
        equilibrium=rest,
    )
    return Example(problem, rest + np.append(np.exp(-(((s - 0.8) / 0.2) ** 2)), 0 * s))


def sine_gordon(links: int = 4) -> Example:
    """A chain of upright pendulums with a torque on the first. Angles come before their rates."""
    coupling = 2 * _second_differences(links, insulated=True)

    def f(x: Array) -> Array:
        q, v = x[:, :links], x[:, links:]
        return np.hstack([v, np.sin(q) + q @ coupling.T - 0.1 * v])

    problem = Problem(2 * links, f, np.eye(2 * links)[links], squares, gamma=0.1, domain=1)
    return Example(problem, np.repeat([0.8, 0], links))


def kuramoto_sivashinsky() -> Example:
    """y_t = -y y_s - y_ss - y_ssss with the period 22, after Bucci and others.

    The state holds the cosine and the sine coefficient of each of the modes 1 to 8.
    """
    length, points = 22, 32
    k = np.repeat(2 * np.pi * np.arange(1, 9) / length, 2)
    phase = np.tile([0, np.pi / 2], 8)  # a sine is a cosine that lags by a quarter period
    angles = np.outer(length * np.arange(points) / points, k) - phase
    values, slopes = np.cos(angles), -k * np.sin(angles)

    def f(x: Array) -> Array:
        return (k**2 - k**4) * x - ((x @ values.T) * (x @ slopes.T)) @ values * (2 / points)

    centres = length * np.array([0, 0.2, 0.45, 0.7])  # of Gaussians with the deviation 0.4
    b = 2 / length * np.exp(-((0.4 * k) ** 2) / 2) * np.cos(np.outer(centres, k) - phase)
    box = np.repeat([1, 2, 2, 1, 0.5, 0.25, 0.25, 0.25], 2)
    x0 = [0.3, -0.12, 0.66, 1.19, 0.22, 0.34, -0.71, -0.53]
    x0 += [-0.12, -0.15, 0.17, 0.02, 0.05, 0.01, -0.03, 0.01]
    problem = Problem(16, f, b.T, lambda x: squares(x) / 2, gamma=0.1, domain=box)
    return Example(problem, np.array(x0))


def burgers_elements(d: int = 16) -> Example:
    """Burgers' equation with growth, by periodic linear elements. Of Borggaard and Zietsman."""
    gauss, weights = legendre.leggauss(5)
    s = ((np.arange(d)[:, None] + (gauss + 1) / 2) / d).ravel()  # all quadrature points
    weights = np.tile(weights, d) / (2 * d)
    offsets = (d * s[:, None] - np.arange(d) + d / 2) % d - d / 2  # from each node, in elements
    hats = np.maximum(1 - np.abs(offsets), 0)
    slopes = -d * np.sign(offsets) * (hats > 0)
    mass, stiffness = hats.T * weights @ hats, slopes.T * weights @ slopes
    project = np.linalg.solve(mass, hats.T * weights)
    linear = 0.3 * np.eye(d) - 0.005 * np.linalg.solve(mass, stiffness)
    problem = Problem(
        d,
        lambda x: x @ linear.T - ((x @ hats.T) * (x @ slopes.T)) @ project.T,
        project @ np.eye(3)[(3 * s).astype(int)],  # an input on each third
        lambda x: np.vecdot(x @ mass, x),
        gamma=10,
        domain=0.5,
    )
    return Example(problem, project @ (np.sin(2 * np.pi * s) ** 2 / 2 * (s <= 0.5)))


def burgers_chebyshev(d: int = 16) -> Example:
    """Burgers' equation with a reaction. Nakamura-Zimmerer, Gong and Kang use 64 points."""
    xi, weights, derivative = _chebyshev_grid(d)
    first, second = derivative[1:-1, 1:-1], (derivative @ derivative)[1:-1, 1:-1]

    def bump(low: float, high: float) -> Array:
        return np.maximum(0, 25 * (xi - low) * (high - xi))

    growth = bump(-0.2, 0.2)

    def f(x: Array) -> Array:
        return 0.02 * x @ second.T - (x * x) @ first.T / 2 + growth * x * np.exp(-x / 10)

    b = np.column_stack([bump(-0.8, -0.4), bump(0.4, 0.8)])
    problem = Problem(d, f, b, lambda x: (x * x) @ weights, gamma=0.5, domain=1.5)
    amplitudes = [0.273923, -0.460427, -0.918053, -0.966945, 0.62654]  # drawn once, from (-1, 1)
    amplitudes += [0.825511, 0.213272, 0.458993, 0.08725, 0.870145]
    k = np.arange(1, 11)
    return Example(problem, np.sin(np.pi * np.outer(xi, k)) @ (amplitudes / k))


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


def slow_interfaces() -> Example:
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
    return Example(problem, 0.53 * xi - 0.47 * np.sin(1.5 * np.pi * xi) - r)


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
