"""A run has arrived only if every state is near the target, and next to no cost remains."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov
from scipy.stats import ortho_group
from systems import squares

import tthjb
from tthjb import Problem
from tthjb.extensions.open_loop.flow import SearchFlow
from tthjb.simulation.batch import follow


def outcome(a, q, x0, **options):
    problem = Problem.linear(a, np.eye(len(x0))[0], q, **options)
    return tthjb.simulate(problem, None, x0).outcome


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
    run = tthjb.simulate(Problem.linear(a, np.ones(3), domain=1), None, x0)
    if run.stabilised:
        assert sign < 0
        whole = x0 @ solve_continuous_lyapunov(a.T, -np.eye(3)) @ x0
        assert run.cost == pytest.approx(whole, rel=2e-3)
    else:
        assert run.outcome == "unsettled"


def test_a_mode_that_only_rounding_excites_is_not_the_runs():
    turn = ortho_group.rvs(2, random_state=0)
    assert outcome(turn @ np.diag([-1, 0.5]) @ turn.T, None, turn[:, 0]) == "converged"


def test_a_large_sparse_plant_has_the_same_rule():
    rates, x0 = np.append(-np.ones(149), 0.01), np.append(np.full(149, 1e5), 1)
    weights = sp.diags_array(np.append(np.full(149, 1e-10), 1))
    problem = Problem.semilinear(sp.diags_array(rates), None, np.ones(150), weights)
    assert tthjb.simulate(problem, None, x0).outcome == "unsettled"


def test_batched_runs_and_the_search_have_it_too():
    """No input this weak gets past x = 1, which is nothing beside the start."""
    problem = Problem(1, lambda x: x - x**3, [1], squares, u_max=0.1)
    starts = np.array([[2000.0], [0.05]]) / 3
    flow = SearchFlow.of(problem.standard, starts)
    for kind in (flow, flow.careful()):
        assert np.isfinite(follow(kind, flow.lqr, starts).cost).tolist() == [False, True]
    assert tthjb.open_loop(problem, [2000]).outcome == "unreachable"


@pytest.mark.parametrize("x0", [[1, 1], [0, 2]])
def test_no_cost_at_all(x0):
    best = tthjb.open_loop(Problem.linear(-np.eye(2), [0, 1], np.zeros((2, 2))), x0)
    assert (best.outcome, best.cost, best.searched) == ("converged", 0, True)


def test_a_discount_can_make_it_cheapest_to_stay_away():
    problem = Problem.linear([[0.2]], [1], gamma=100, discount=1)
    best, p = tthjb.open_loop(problem, [1]), 100 * (np.sqrt(0.1) - 0.3)  # Riccati
    assert (best.outcome, best.stabilised) == ("discounted", False)
    assert best.cost == pytest.approx(p, rel=1e-3)
    with pytest.warns(tthjb.SolverWarning, match="does not stabilise.*A discount"):
        assert tthjb.lqr(problem).report.stabilising is False
    assert tthjb.open_loop(systems.van_der_pol(discount=0.5), [1, 0]).outcome == "converged"
