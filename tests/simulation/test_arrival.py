"""A run has arrived only if every state is near the target, and next to no cost remains."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov
from scipy.stats import ortho_group
from systems import squares

import tthjb
from tthjb import Problem


def outcome(a, q, x0, **options):
    problem = Problem.linear(a, np.eye(len(x0))[0], q, **options)
    return tthjb.simulate(problem, None, x0, 30).outcome


def test_a_small_state_that_grows():
    assert outcome(np.diag([-1, 0.01]), np.diag([1e-10, 1]), [1e5, 1]) == "unsettled"


def test_a_small_state_that_holds_most_of_the_cost():
    problem = Problem.linear(np.diag([-1, -1e-4]), [1, 0], np.diag([1, 1e4]), domain=1)
    short, long = (tthjb.simulate(problem, None, [1, 9e-4], t) for t in (30, 1e5))
    assert (short.outcome, long.cost) == ("unsettled", pytest.approx(41, rel=1e-4))


@pytest.mark.parametrize("domain", [3, 2000])
def test_a_far_start_that_rests_nearby(domain):
    problem = Problem(1, lambda x: x - x**3, [1], squares, domain=domain)
    assert tthjb.simulate(problem, None, [2000]).outcome == "stalled"


@given(st.floats(-3, -1), st.floats(-4, 0), st.sampled_from([-1, 1]), st.integers(0, 100))
def test_a_slow_mode_in_any_direction(rate, size, sign, seed):
    """It may hide in states whose own peaks are large. A finite cost must be the whole cost."""
    turn, rates = ortho_group.rvs(3, random_state=seed), [-2, -1, sign * 10**rate]
    a, x0 = turn @ np.diag(rates) @ turn.T, turn @ [1, 1, 10**size]
    problem = Problem.linear(a, np.ones(3), domain=1)
    short, long = (tthjb.simulate(problem, None, x0, t) for t in (30, 15 / 10**rate))
    if sign > 0:
        assert (short.outcome, long.stabilised) == ("unsettled", False)
        return
    whole = pytest.approx(x0 @ solve_continuous_lyapunov(a.T, -np.eye(3)) @ x0, rel=2e-3)
    assert long.cost == whole
    assert short.outcome == "unsettled" or short.cost == whole


def test_a_mode_that_only_rounding_excites_is_not_the_runs():
    turn = ortho_group.rvs(2, random_state=0)
    assert outcome(turn @ np.diag([-1, 0.5]) @ turn.T, None, turn[:, 0]) == "converged"
