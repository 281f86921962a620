"""A simulation misses no pulse and no obstacle, and says truly how it ended."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from systems import solve, squares

import tthjb
from tthjb import Problem, SolverWarning
from tthjb.compendium.plants.pdes import rod
from tthjb.simulation import integration
from tthjb.simulation.approach import Approach
from tthjb.simulation.times import Times

LAG = Problem.linear([[-1]], [1], gamma=1)


def pulse(start, width, height=1.0):
    return lambda x, t: np.full(len(x), height * (start < t < start + width))


def cost_of_a_pulse(width):
    """From rest, under dx/dt = -x + u."""
    return 2 * width - 1 + np.exp(-width)


@pytest.mark.parametrize("times", [None, np.linspace(0, 40, 4001)])
def test_a_pulse_is_not_passed_over(times):
    run = tthjb.simulate(LAG, pulse(20, 2), [0], 40, times=times)
    assert run.cost == pytest.approx(3 + np.exp(-2), rel=1e-5)


@settings(max_examples=6)
@given(st.floats(1, 20), st.floats(1e-4, 1e-2), st.sampled_from([1, 1e6]))
def test_nor_is_any_that_the_recorded_times_resolve(start, width, height):
    times = np.r_[0, 0.5, np.linspace(start - width, start + 2 * width, 11), 25]
    run = tthjb.simulate(LAG, pulse(start, width, height), [0], 50, times=times)
    assert run.accrued == pytest.approx(height**2 * cost_of_a_pulse(width), rel=1e-3)


def test_short_steps_at_rest_are_not_taken_for_the_end():
    run = tthjb.simulate(LAG, pulse(20, 2), [0], 40, times=np.linspace(0, 0.01, 2001))
    assert run.cost == pytest.approx(cost_of_a_pulse(2), rel=1e-5)


@pytest.mark.extension
def test_a_pulse_under_noise_meets_the_same_noise():
    noisy = LAG.replace(noise=0.01)
    idle, hit = (tthjb.simulate(noisy, law, [0], 40, paths=20) for law in (None, pulse(20.2, 1)))
    assert hit.cost - idle.cost == pytest.approx(cost_of_a_pulse(1), rel=0.03)
    assert hit.paths[:, -1] == pytest.approx(idle.paths[:, -1], abs=0.01)


def test_a_state_that_friction_holds_is_not_left_there_before_a_pulse(monkeypatch):
    rough = Problem(1, lambda x: -0.5 * np.sign(x), [1], squares, 1)
    assert tthjb.simulate(rough, pulse(50, 2), [0.1], 30).outcome == "converged"
    monkeypatch.setattr(integration, "MAX_STEPS", 3000)
    with pytest.warns(SolverWarning, match="try sample_time"):
        assert tthjb.simulate(rough, pulse(20, 2), [0.1], 30).outcome == "unsettled"


def test_the_cost_is_labelled_with_the_time_that_it_covers():
    problem = tthjb.models.allen_cahn(6)
    run = tthjb.simulate(problem, None, problem.x0, 40, times=np.linspace(0, 9))
    assert "accrued by t = 40" in repr(run)
    assert run.accrued == pytest.approx(tthjb.simulate(problem, None, problem.x0, 40).accrued)
    early = tthjb.simulate(Problem(1, lambda x: x**3, [1], squares), None, [1], times=[5])
    assert (early.outcome, len(early.t)) == ("blew_up", 0)
    assert "accrued by t = 0.5" in repr(early)


def test_a_run_that_blows_up_keeps_its_last_trustworthy_cost():
    problem = tthjb.models.allen_cahn(10, domain=0.5)
    with pytest.warns(SolverWarning):
        law = tthjb.solve(problem, n=6, method="galerkin", max_iterations=6, progress=False)
    assert all(tthjb.simulate(problem, law, s * problem.x0).accrued > 0 for s in (-3, -2, 2, 10))
    approach = Approach(np.zeros(2), Times(100), np.asarray)
    for t, cost in enumerate([1, 5, 4.999, 7, -1e18, 1e20]):
        approach.add(t, np.array([1, cost]), None)
    assert approach.trusted_cost == 7


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
def test_a_blow_up_is_recognised_under_a_law_that_rounding_makes_noisy():
    """From y = 10, y_t = y³ blows up after 0.005, and diffusion delays that only a little."""
    problem, warm = rod(domain=1.5)
    law = solve(problem)

    def at_ten(t, x):
        return np.abs(x).max() - 10

    def rate(t, x):
        return problem.drift(x[None])[0] + problem.actuator.ravel() * law(x)

    at_ten.terminal = True
    reached = solve_ivp(rate, (0, 1), 1.3 * warm, "LSODA", events=at_ten, rtol=1e-6).t[-1]
    run = tthjb.simulate(problem, law, 1.3 * warm)
    assert run.outcome == "blew_up"
    assert reached < run.t_end < reached + 0.01


def test_a_run_may_return_from_far_outside_the_box():
    """The last state kicks a fast oscillation, which takes many short steps to die down."""
    a = [[-1, 25, 2e5], [-25, -1, 0], [0, 0, -1]]
    run = tthjb.simulate(Problem.linear(a, [0, 0, 1], domain=1), None, [0, 0, 1], 40)
    assert run.outcome == "converged"
    assert (np.abs(run.x).max(axis=1) > 100).sum() > integration._CREEP_STEPS


def test_a_long_record_takes_little_more_memory_than_its_result():
    times = np.linspace(0, 30, 10**6)
    tracemalloc.start()
    run = tthjb.simulate(Problem.linear(-np.eye(2), [0, 1]), None, [1, 1], times=times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * sum(part.nbytes for part in (run.t, run.x, run.u, run.running_cost))
    assert run.x[::1000, 0] == pytest.approx(np.exp(-times[::1000]), abs=1e-6)
