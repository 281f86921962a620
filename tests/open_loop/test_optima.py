"""`open_loop` and `assess`, against collocation and closed forms."""

import numpy as np
import pytest
import systems
from scipy.integrate import quad
from systems import solve, squares

import tthjb
from tthjb import Problem, SolverWarning
from tthjb.models import allen_cahn, allen_cahn_2d
from tthjb.open_loop.flow import OptimiserFlow
from tthjb.simulation.batch import follow

PATCHES = [((-0.5, 0.2), (-0.5, 0.2)), ((0.1, 0.8), (-0.8, -0.1))]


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
    # The returned u is cut to its bounds. It must also be the control that moved the state, and
    # the one that was paid for. Diffusion conserves the mean, so that balance is not stiff.
    steps, reaction = np.diff(best.t), (best.x - best.x**3) @ problem.weights
    pushed = steps @ best.u[:-1] @ (problem.weights @ problem.actuator_at(best.x[:1])[0])
    moved = (best.x[-1] - best.x[0]) @ problem.weights
    assert pushed + np.trapezoid(reaction, best.t) == pytest.approx(moved, rel=0.02)
    assert np.trapezoid(best.running_cost, best.t) == pytest.approx(best.cost, rel=0.02)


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


def test_batched_runs_and_the_search_have_it_too():
    """No input this weak gets past x = 1, which is nothing beside the start."""
    problem = Problem(1, lambda x: x - x**3, [1], squares, u_max=0.1)
    starts = np.array([[2000.0], [0.05]]) / 3
    flow = OptimiserFlow.of(problem.standard, starts)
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


def test_nothing_to_do():
    best = tthjb.open_loop(tthjb.Problem.linear(-np.eye(2), [0, 1], np.diag([0, 1])), [1, 0])
    assert (best.outcome, best.cost) == ("converged", pytest.approx(0, abs=1e-12))


def test_stability_has_three_values():
    marginal = Problem(1, lambda x: -(x**3), [1], squares)
    kinked = Problem(1, lambda x: -x - np.abs(x) / 2, [1], squares)
    for problem, why in ((marginal, "imaginary axis"), (kinked, "kink")):
        found = tthjb.assess(problem, None, [[0.5]], optima=0, progress=False)
        assert why in found.stability_doubt
        assert "not established" in repr(found)
    with pytest.warns(SolverWarning) as caught:
        assert solve(kinked).report.stabilising is None
    assert any("stabilises the origin is not established" in str(w.message) for w in caught)
