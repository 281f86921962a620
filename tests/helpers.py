"""What the tests of several extensions share."""

import ctypes
import subprocess

import numpy as np
import scipy.sparse as sp
import systems
from scipy.integrate import solve_ivp
from systems import squares

import tthjb
from tthjb import Problem
from tthjb.check.states import Effort
from tthjb.trajectory.thresholds import FitThresholds, NetworkThresholds, TrajectoryThresholds


def brief(hopeless=((0, 2.0), (2, 0.25)), **network):
    """Thresholds that give a neural network in a second or two, for a test not of its gaps."""
    short = NetworkThresholds(**{"most_rounds": 2, "steps": 60} | network)
    effort = Effort(16, 36, 36, 8, 2, 32, 1)
    return TrajectoryThresholds(FitThresholds(hopeless=hopeless), short, effort, ((128, 20),))


def network_at_once():
    """Thresholds that give the tensor train up before its first step, so that any plant serves."""
    return brief(hopeless=((0, 0.0),))


def compiled(law, states, folder, problem=None, s=None, flags=""):
    """The controls that the C function of a law gives, or that of a schedule at s."""
    tthjb.to_c(law, folder / "law.c", name="feedback")
    flags = f"-std=c99 -pedantic -Wall -Wextra -Wshadow -Werror -O2 -fPIC {flags}"
    subprocess.run(["cc", *flags.split(), "-c", "law.c"], cwd=folder, check=True)
    # A library that was linked with -Ofast would make this whole process flush tiny numbers to 0.
    subprocess.run(["cc", "-shared", "law.o", "-o", "law.so", "-lm"], cwd=folder, check=True)
    function = ctypes.CDLL(str(folder / "law.so")).feedback
    found = np.empty((len(states), law.inputs))
    for x, u in zip(np.ascontiguousarray(states), found, strict=True):
        if s is not None:
            function(
                ctypes.c_void_p(x.ctypes.data), ctypes.c_double(s), ctypes.c_void_p(u.ctypes.data)
            )
            continue
        g = [np.ascontiguousarray(problem.actuator_at(x[None]))] if law.actuator.function else []
        function(*(a.ctypes.data_as(ctypes.c_void_p) for a in (x, *g, u)))
    return found


SMALL = {"method": "trajectory", "n": 5, "rank": 3, "trajectories": 32}


def rod(d, wind=0.0):
    """Linear elements on an uneven grid: A for Δ/4 - wind·∂, M, the nodes, and a heater."""
    s = np.linspace(0, 1, d) ** 1.3
    h, step = sp.diags_array(np.diff(s)), sp.eye_array(d - 1, d, k=1) - sp.eye_array(d - 1, d)
    mass = abs(step).T @ h @ abs(step) / 4 + step.T @ h @ step / 12
    a = -0.25 * step.T @ sp.diags_array(1 / np.diff(s)) @ step - wind * abs(step).T @ step / 2
    return a, mass, s, mass @ (s < 0.4)


def cubic(x):
    return x - x * x * x


def riccati(a, b, q, r, final, sigma, rho, span):
    """P and the constant of V = x'Px + c, at this time to go."""

    def rate(_, y):
        p = y[:-1].reshape(a.shape)
        change = a.T @ p + p @ a + q - p @ b @ np.linalg.solve(r, b.T @ p) - rho * p
        return np.append(change, np.trace(sigma.T @ p @ sigma) - rho * y[-1])

    y = solve_ivp(rate, [0, span], np.append(final, 0), rtol=1e-10, atol=1e-12).y[:, -1]
    return y[:-1].reshape(a.shape), y[-1]


def random_linear(seed, d, m, k):
    rng = np.random.default_rng(seed)
    a, b, sigma = (rng.standard_normal((d, size)) / np.sqrt(d) for size in (d, m, k))
    return a, b, np.diag(rng.uniform(0.5, 2, d)), np.diag(rng.uniform(0.5, 2, m)), sigma


def oscillator(**options):
    return systems.van_der_pol(
        **{"noise": [0.1, 0.4], "horizon": 1, "terminal_cost": squares} | options
    )


def bump(x, centre=(1.3, 0.9), radius=0.15):
    return np.maximum(0, 1 - squares(x - centre) / radius**2) ** 3


def bumpy(**options):
    def cost(x):
        return squares(x) * (1 + 1e4 * bump(x, **options))

    return Problem(2, np.negative, [1, 0], cost, gamma=1)
