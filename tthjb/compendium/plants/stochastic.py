"""Benchmark plants with noise or a horizon, whose values are known from other methods."""

from typing import Any

import numpy as np

from ...arguments.checks import Keywords
from ...problem.problem import Problem
from ...tensor.linalg import Array
from .odes import squares


def nothing(x: Array) -> Array:
    return np.zeros(len(x))


def wells(depths: Any, weights: Any, horizon: float, domain: Any, **options: Any) -> Problem:
    """dx = (-4κx(x² - 1) + u) dt + dW in each state, with the terminal cost Σ ν (x - 1)²."""
    depths, weights = np.atleast_1d(depths), np.atleast_1d(weights)
    defaults: Keywords = {"noise": 1.0, "terminal_cost": lambda x: (x - 1) ** 2 @ weights}
    return Problem(
        len(depths),
        lambda x: -4 * depths * x * (x * x - 1),
        np.eye(len(depths)),
        nothing,
        0.5,
        domain,
        horizon=horizon,
        **defaults | options,
    )


def coupled_wells(d: int = 20) -> Problem:
    """The potential y'Cy in y = x² - 1, with the random C of Richter, Sallandt and Nüsken."""
    c = np.eye(d) + 0.1 * np.random.RandomState(42).randn(d, d)
    return Problem(
        d,
        lambda x: -2 * x * ((x * x - 1) @ (c + c.T)),
        np.eye(d),
        nothing,
        0.5,
        1.8,
        noise=1.0,
        horizon=0.3,
        terminal_cost=lambda x: squares(x - 1) / 2,
    )


def logarithmic(d: int = 100) -> Problem:
    """Of Han, Jentzen and E. Uniform states of this box have the noise's last variance."""
    return Problem(
        d,
        np.zeros_like,
        2 * np.eye(d),
        nothing,
        1.0,
        np.sqrt(6),
        noise=np.sqrt(2),
        horizon=1.0,
        terminal_cost=lambda x: np.log((1 + squares(x)) / 2),
        initial_states=np.zeros((1, d)),
    )


def allen_cahn_to_a_horizon(d: int = 32) -> Problem:
    """Of Oster, Sallandt and Schneider: finite differences with mirrored ghost points."""
    s, h = np.linspace(-1, 1, d, retstep=True)
    second = np.eye(d, k=1) + np.eye(d, k=-1) - 2 * np.eye(d)
    second[0, 1] = second[-1, -2] = 2
    linear = 0.2 * second.T / h**2 + np.eye(d)
    weights = np.r_[0.5, np.ones(d - 2), 0.5] * h

    def norm(x: Array) -> Array:
        return (x * x) @ weights

    heater = (s > -0.5) & (s < 0.2)
    return Problem(
        d, lambda x: x @ linear - x * x * x, heater, norm, 0.1, 2.0, horizon=1.0, terminal_cost=norm
    )
