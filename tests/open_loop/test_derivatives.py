"""What samples suggest of f, g and l saves time, and is given up where a run refutes it."""

import numpy as np
import pytest
from helpers import bump, bumpy
from systems import relative, squares

import tthjb
from tthjb import Problem
from tthjb.open_loop.derivatives import Derivatives
from tthjb.open_loop.flow import OptimiserFlow


def test_the_search_steers_round_what_its_samples_missed():
    """u = -3x₁ costs 11.8, and LQR 1,672."""
    assert tthjb.open_loop(bumpy(), [2.9, 1.6]).cost < 11.8


@pytest.mark.parametrize("kind", ["pattern", "quadratic"])
def test_structure_is_given_up_where_a_run_refutes_it(kind):
    d, odd = 32, np.full(32, 0.5)

    def drift(x):
        return -x - x**3 + (kind == "pattern") * bump(x, odd, 0.6)[:, None]

    def cost(x):
        return squares(x) + (kind == "quadratic") * bump(x, odd, 0.6)

    problem, rng = Problem(d, drift, np.ones(d), cost, domain=1).standard, np.random.default_rng(0)
    found, x = Derivatives(problem, problem.uniform(rng, 8)), odd + rng.uniform(-0.1, 0.1, (64, d))
    assert found.confirm(-x)
    assert not found.confirm(x)
    assert found.confirm(x)
    move = 1e-6 * rng.standard_normal(d)
    slopes = found.a + found.dense(x, np.zeros((len(x), 1)))
    for function, claimed in (
        (problem.drift, slopes),
        (problem.state_cost, found.cost_gradient(x)),
    ):
        assert relative(claimed @ move, (function(x + move) - function(x - move)) / 2) < 1e-4


@pytest.mark.parametrize("as_rate", [False, True])
def test_an_actuator_that_only_looks_constant(as_rate):
    """It fails near one state. The exact cost is the integral of V' = 2|x| / g."""

    def g(x):
        return 1 - 0.9 * bump(x, 2.5, 0.02)[:, None]

    problem = Problem(1, np.zeros_like, g, squares, gamma=1, domain=0.1)
    if as_rate:
        problem = Problem.from_dynamics(lambda x, u: g(x) * u, 1, 1, gamma=1, domain=0.1)
    assert problem.standard.actuator.constant
    run = tthjb.simulate(problem, lambda x: -x, [2.5], 1e-4)
    assert 2.5 - run.x[-1, 0] == pytest.approx(0.1 * 2.5e-4, rel=1e-2)
    s = np.linspace(0, 2.5, 10**5)
    integral = np.trapezoid(2 * s / g(s[:, None])[:, 0], s)
    assert tthjb.open_loop(problem, [2.5]).cost == pytest.approx(integral, rel=5e-3)


def test_f_is_called_once_for_each_evaluation():
    calls = []

    def f(x, u):
        calls.append(len(x))
        return np.column_stack([x[:, 1], np.cos(x[:, 0]) * (u[:, 0] + u[:, 1] * x[:, 1]) - 1])

    problem = tthjb.Problem.from_dynamics(f, 2, 2, domain=1).standard
    x = problem.uniform(np.random.default_rng(0), 5)
    flow = OptimiserFlow.of(problem, x)
    calls.clear()
    flow.rest(x, x)
    problem.drift(x)
    assert calls == [5, 5]
