"""A run with no final time ends when it has an answer, and passes over no feature on its way."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from systems import solve, squares

import tthjb
from tthjb import Problem
from tthjb.compendium.plants.pdes import rod

CART = np.array([[0, 1], [0, 0]]), np.array([0, 1])


@pytest.mark.parametrize("slowness", [1, 60, 1e4, 1e9])
def test_a_slow_plant_is_followed_to_its_end(slowness):
    problem = Problem.linear(CART[0] / slowness, CART[1] / slowness, gamma=1)
    run = tthjb.simulate(problem, tthjb.lqr(problem), [1, 0])
    assert run.cost == pytest.approx(np.sqrt(3) * slowness, rel=2e-5)
    assert (run.t_end == 30) == (slowness == 1)


def test_so_is_one_under_a_sampled_function_and_one_that_is_recorded_early():
    problem = Problem.linear(CART[0] / 60, CART[1] / 60, gamma=1)

    def law(x):
        return -x @ [1, np.sqrt(3)]

    run = tthjb.simulate(problem, law, [1, 0], sample_time=0.7, times=[0, 10, 30])
    whole = tthjb.simulate(problem, law, [1, 0], 3000, sample_time=0.7, times=[0, 10, 30])
    assert run.cost == pytest.approx(whole.cost, rel=1e-5)
    assert run.x == pytest.approx(whole.x, rel=1e-5)


def test_a_long_way_at_a_saturated_speed():
    problem = Problem.linear([[0]], [1], gamma=1, u_max=1, constraint="clip")
    run = tthjb.simulate(problem, tthjb.lqr(problem), [500])
    assert run.cost == pytest.approx((500**3 - 1) / 3 + 499 + 1, rel=1e-6)


@pytest.mark.extension
def test_a_slow_sparse_plant():
    rates = np.linspace(0.01, 0.02, 200)
    problem = Problem.semilinear(sp.diags_array(-rates), None, np.ones(200))
    assert problem.large
    assert tthjb.simulate(problem, None, np.ones(200)).cost == pytest.approx(
        (0.5 / rates).sum(), rel=2e-3
    )


@pytest.mark.parametrize(
    ("drift", "outcome"),
    [
        (lambda x: np.column_stack([x[:, 1], -x[:, 0]]), "unsettled"),
        (lambda x: x - x**3, "stalled"),
        (lambda x: 0.01 * x, "blew_up"),
    ],
)
def test_a_run_that_does_not_converge_ends_too(drift, outcome):
    run = tthjb.simulate(Problem(2, drift, [0, 1], squares, 1, 1), None, [0.5, 0.5])
    assert (run.outcome, run.cost) == (outcome, np.inf)
    assert run.t_end <= (2000 if outcome == "blew_up" else 60)


@pytest.mark.parametrize(
    ("rate", "discount", "outcome"),
    [
        (-0.01, 1, "converged"),
        (0, 0.01, "discounted"),
        (0.01, 1, "discounted"),
        (0.4, 1, "discounted"),
    ],
)
def test_a_discount_leaves_a_finite_cost(rate, discount, outcome):
    problem = Problem.linear([[rate]], [1], gamma=1e6, discount=discount)
    run = tthjb.simulate(problem, None, [1])
    assert (run.outcome, run.cost) == (outcome, pytest.approx(1 / (discount - 2 * rate), rel=1e-4))


@pytest.mark.parametrize("start", [1, 1e-9])
def test_but_not_to_a_state_that_outgrows_it(start):
    problem = Problem.linear(np.diag([-1, 0.6]), [1, 0], discount=1)
    assert tthjb.simulate(problem, None, [1, start]).cost == np.inf


def bump(x, centre, height):
    return height * np.exp(-(((x - centre) / 0.2) ** 2))


@settings(max_examples=10)
@given(st.floats(2, 9), st.sampled_from([1e-7, 1e-4]))
def test_a_smooth_feature_at_a_saturated_speed(centre, rtol):
    """Until x = 1 the speed is 1, so the cost is an integral over x. From there it is 1."""
    plain = Problem.linear([[0]], [1], gamma=1, u_max=1, constraint="clip")
    law = tthjb.lqr(plain)
    costly = plain.replace(state_cost=lambda x: squares(x) + bump(x[:, 0], centre, 500))
    exact = 343 + 100 * np.sqrt(np.pi)
    assert tthjb.simulate(costly, law, [10], rtol=rtol).cost == pytest.approx(exact, rel=50 * rtol)
    slowed = plain.replace(drift=lambda x: bump(x, centre, 0.9))
    exact = quad(lambda x: (x * x + 1) / (1 - bump(x, centre, 0.9)), 1, 10, points=[centre])[0] + 1
    assert tthjb.simulate(slowed, law, [10], rtol=rtol).cost == pytest.approx(exact, rel=200 * rtol)


@pytest.mark.extension
@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
def test_a_failing_run_takes_little_work():
    problem, x0 = rod(16, (0.2, 0.8), domain=1.6)
    law, calls = solve(problem, stabilise=True), []

    def counted(x):
        calls.append(len(x))
        return law(x)

    assert tthjb.simulate(problem, counted, 1.5 * x0).outcome == "blew_up"
    assert len(calls) < 8000
