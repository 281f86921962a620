"""simulate, open_loop and assess."""

import numpy as np
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st

import tthjb
from tthjb.models import allen_cahn


@given(st.integers(1, 6), st.integers(1, 2), st.integers(0, 50), st.sampled_from([0, 0.1]))
def test_lqr_costs_what_riccati_says(d, m, seed, discount):
    problem, p = systems.linear(d, m, seed, discount=discount)
    law, x0 = tthjb.lqr(problem), problem.sample(1)[0]
    run = tthjb.simulate(problem, law, x0, 400)
    assert run.accrued == pytest.approx(x0 @ p @ x0, rel=1e-4)
    assert law.value(x0) == pytest.approx(x0 @ p @ x0, rel=1e-6)


def test_a_stiff_run_at_given_times():
    problem, t = tthjb.Problem.linear(np.diag([-1, -1e8]), [1, 0]), np.linspace(0, 5, 6)
    run = tthjb.simulate(problem, None, [1, 1], times=t)
    assert run.x[:, 0] == pytest.approx(np.exp(-t), rel=1e-5)
    assert (run.cost, run.stabilised, run.left_box) == (pytest.approx(0.5, rel=1e-5), True, False)


@pytest.mark.parametrize(
    ("problem", "x0", "outcome"),
    [
        (systems.explosive(), [2.0], "blew_up"),
        (allen_cahn(6), np.full(6, 0.1), "stalled"),
        (systems.van_der_pol(), [1, 0], "unsettled"),
    ],
)
def test_a_run_that_does_not_arrive_has_no_finite_cost(problem, x0, outcome):
    run = tthjb.simulate(problem, None, x0)
    assert (run.outcome, run.stabilised, run.cost) == (outcome, False, np.inf)


def test_a_state_outside_the_box_is_evaluated_and_reported():
    problem, p = systems.linear(2, 1, domain=1.0)
    law, x0 = systems.solve(problem, n=3, tol=1e-8), np.array([5.0, -4.0])
    run = tthjb.simulate(problem, law, x0, 30 / -law.report.abscissa)
    assert run.left_box
    assert run.cost == pytest.approx(x0 @ p @ x0, rel=1e-4)


def test_the_plants_bound_holds_for_any_law():
    problem = tthjb.Problem.linear(-np.eye(2), np.eye(2), u_max=[0.1, 0.2], constraint="clip")
    assert np.abs(tthjb.simulate(problem, lambda x: -9 * x, [2, 2]).u).max(0).tolist() == [0.1, 0.2]


def test_the_published_lqr_cost():
    problem = allen_cahn(40)
    run = tthjb.simulate(problem, tthjb.lqr(problem), problem.x0)
    assert run.cost == pytest.approx(40.196, abs=2e-3)
