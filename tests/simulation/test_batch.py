"""Many runs at once, against closed forms."""

import numpy as np
import pytest
import systems
from scipy.linalg import solve_continuous_lyapunov

import tthjb
from tthjb.check.check import Check


def test_a_running_cost_that_begins_near_zero_and_crosses_it(rng):
    problem = systems.primbs()
    check, units = Check(problem.standard, seed=0), problem.standard.units
    x = np.column_stack([rng.uniform(0.2, 1, 20), 10 ** rng.uniform(-9, -2, 20)])
    exact = (np.pi / 2 + np.arctan(5 * x[:, 0])) * x[:, 0] ** 2 + x[:, 1] ** 2
    costs = units.value * check.careful_runs(check.lqr, units.standard_state(x)).cost
    np.testing.assert_allclose(costs, exact, rtol=5e-3)


def test_assess_has_the_exact_costs_of_a_linear_loop(rng):
    a, b = rng.standard_normal((3, 3)), rng.standard_normal((3, 2))
    law = tthjb.lqr(tthjb.Problem.linear(a, b, gamma=0.3))
    result = tthjb.assess(tthjb.Problem.linear(a, b, gamma=1), law, 30, optima=0, progress=False)
    gain = law.local_gain()
    exact = solve_continuous_lyapunov((a + b @ gain).T, -np.eye(3) - gain.T @ gain)
    expected = np.vecdot(result.states @ exact, result.states)
    np.testing.assert_allclose(result.costs, expected, rtol=1e-3)
    assert result.share_stabilised == 1


def test_assess_does_not_take_passing_the_target_for_reaching_it():
    problem = tthjb.Problem.linear([[-1]], [1], domain=1)
    elsewhere = tthjb.lqr(problem.replace(equilibrium=[0.1]))
    result = tthjb.assess(problem, elsewhere, [[-0.5], [-1]], optima=0, progress=False)
    assert result.outcomes == ("stalled", "stalled")


def test_assess_names_the_failures_of_a_stable_law():
    problem = tthjb.Problem(1, lambda x: x**3, [1], lambda x: x[:, 0] ** 2, gamma=1, domain=2)
    result = tthjb.assess(
        problem, tthjb.lqr(problem), [[0.9], [1.1], [0]], optima=0, progress=False
    )
    assert result.outcomes == ("converged", "blew_up", "converged")
    assert result.costs == pytest.approx([-np.log(1 - 0.9**2), np.inf, 0], rel=1e-3)
