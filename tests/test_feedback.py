"""simulate, open_loop and assess."""

import numpy as np
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from systems import squares

import tthjb
from tthjb.models import allen_cahn, allen_cahn_2d
from tthjb.paper.penalty import Penalty

PATCHES = [((-0.5, 0.2), (-0.5, 0.2)), ((0.1, 0.8), (-0.8, -0.1))]


@given(st.integers(1, 6), st.integers(1, 2), st.integers(0, 50), st.sampled_from([0, 0.1]))
def test_lqr_costs_what_riccati_says(d, m, seed, discount):
    problem, p = systems.linear(d, m, seed, discount=discount)
    law, x0 = tthjb.lqr(problem), problem.sample(1)[0]
    run = tthjb.simulate(problem, law, x0, 400)
    assert run.accrued == pytest.approx(x0 @ p @ x0, rel=1e-4)
    assert law.value(x0) == pytest.approx(x0 @ p @ x0, rel=1e-6)


@given(st.floats(-8, 8), st.floats(0.1, 5), st.sampled_from(["tanh", "clip"]))
def test_the_control_maximises_the_gain(w, u_max, constraint):
    penalty, w = Penalty(np.array([-u_max / 2]), np.array([u_max]), constraint), np.array([w])
    grid, u = np.linspace(-u_max / 2, u_max, 201)[:, None], penalty.control(w)
    assert -u_max / 2 <= u <= u_max
    assert penalty.gain(w) == pytest.approx(2 * w * u - penalty.cost(u), abs=1e-9)
    assert (2 * w * grid - penalty.cost(grid)).max() <= penalty.gain(w) + 1e-9


def test_the_tanh_penalty_is_the_papers_integral():
    exact = quad(lambda s: 2 * 2 * np.arctanh(s / 2), 0, 1.7)[0]
    assert Penalty(np.array([-2.0]), np.array([2.0])).cost(np.array([1.7])) == pytest.approx(exact)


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
    run = tthjb.simulate(problem, law, x0, 100)
    assert run.left_box
    assert run.cost == pytest.approx(x0 @ p @ x0, rel=1e-4)


def test_the_plants_bound_holds_for_any_law():
    problem = tthjb.Problem.linear(-np.eye(2), np.eye(2), u_max=[0.1, 0.2], constraint="clip")
    assert np.abs(tthjb.simulate(problem, lambda x: -9 * x, [2, 2]).u).max(0).tolist() == [0.1, 0.2]


def test_the_published_lqr_cost():
    problem = allen_cahn(40)
    run = tthjb.simulate(problem, tthjb.lqr(problem), problem.x0)
    assert run.cost == pytest.approx(40.196, abs=2e-3)


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (allen_cahn(10), 6.113),
        (allen_cahn(14), 6.067),
        (allen_cahn(40), 6.121),
        (allen_cahn(20, u_max=10), 6.118),
        (allen_cahn(20, u_max=2), 6.995),
        (allen_cahn(20, u_max=1), 14.33),
        (allen_cahn_2d(7, PATCHES), 17.246),
    ],
)
def test_open_loop_matches_collocation(problem, optimum):
    """The references come from Radau collocation with IPOPT."""
    best = tthjb.open_loop(problem, problem.x0)
    assert best.cost == pytest.approx(optimum, rel=1e-3)
    assert best.x.shape == (len(best.t), problem.dim)
    assert problem.u_max is None or np.abs(best.u).max() <= problem.u_max


def test_open_loop_matches_closed_forms():
    exact = quad(lambda x: 2 * x**3 + 2 * x * np.sqrt(x**4 + 1), 0, 2)[0]
    assert tthjb.open_loop(systems.explosive(), [2]).cost == pytest.approx(exact, rel=1e-3)
    problem, value = systems.manufactured(4)
    x = problem.sample(1)
    assert tthjb.open_loop(problem, x[0]).cost == pytest.approx(value(x)[0], rel=1e-3)
    problem, p = systems.linear(4, 2, discount=0.3)
    assert tthjb.open_loop(problem, x[0]).cost == pytest.approx(x[0] @ p @ x[0], rel=1e-3)
    assert tthjb.open_loop(problem, np.zeros(4)).cost == 0


def test_open_loop_admits_defeat():
    best = tthjb.open_loop(systems.explosive(u_max=1), [2.0])
    assert (best.outcome, best.cost) == ("unreachable", np.inf)


def test_assess_a_detuned_gain():
    """For dx/dt = u, the gain k costs (1 + k²) / 2k times the optimum."""
    problem = tthjb.Problem(1, lambda x: 0 * x, [1], squares, gamma=1)
    found = tthjb.assess(problem, lambda x: -2 * x, 3, progress=False)
    assert found.share_stabilised == 1
    assert (found.median_gap, found.cost_over_lqr) == pytest.approx((0.25, 1.25), abs=1e-3)
    assert found.eigenvalues == pytest.approx([-2])
    assert "3 of 3" in repr(found)


def test_assess_without_an_lqr():
    problem = tthjb.Problem.linear(np.diag([1.0, -1.0]), [0, 1])
    found = tthjb.assess(problem, None, [[0, 1], [1, 0]], progress=False)
    assert found.outcomes == ("converged", "blew_up")
    assert np.isnan(found.median_gap)
