"""simulate, assess and open_loop with noise or a horizon."""

import numpy as np
import pytest
import systems
from helpers import oscillator, random_linear, riccati
from matplotlib.figure import Figure
from seeding import shifted
from systems import solve, squares

import tthjb
from tthjb import Problem, SolverWarning
from tthjb.compendium.experiments.noise import example
from tthjb.compendium.plants.stochastic import nothing, wells

pytestmark = pytest.mark.filterwarnings("ignore:lqr ignores")
BARS = 4.5  # error bars, which chance exceeds once in 150,000 times


def decay(rate=1.0, **options):
    return Problem.linear([[-rate]], [1], **{"noise": 1.0, "horizon": 2.0} | options)


@pytest.mark.parametrize(("rate", "paths"), [(1, 20_000), (200, 500)])
def test_the_mean_cost_of_an_ornstein_uhlenbeck_process(rate, paths):
    run = tthjb.simulate(decay(rate), None, [0.1], paths=paths)
    settled = 1 / (2 * rate)
    exact = 2 * settled + (0.01 - settled) * (1 - np.exp(-4 * rate)) / (2 * rate)
    assert run.cost == pytest.approx(exact, abs=BARS * run.cost_error)
    assert run.bias < run.cost_error == pytest.approx(run.costs.std() / np.sqrt(paths), rel=0.01)
    assert (run.outcome, run.t[-1], run.paths.shape) == (
        "completed",
        pytest.approx(2),
        (paths, len(run.t), 1),
    )


def test_noise_that_depends_on_x_is_itos():
    """The mean square grows like exp(σ²t), and by Stratonovich's rule it would twice as fast."""
    problem = decay(0, noise=lambda x: 0.4 * x, terminal_cost=squares).replace(state_cost=nothing)
    run = tthjb.simulate(problem, None, [1], paths=5000)
    assert run.cost == pytest.approx(np.exp(0.32), abs=BARS * run.cost_error)


def test_laws_meet_the_same_noise():
    first, second, other = (
        tthjb.simulate(decay(), lambda x, gain=gain: -gain * x, [1], seed=shifted(seed)).costs
        for gain, seed in ((0.5, 0), (30, 0), (0.5, 1))
    )
    assert np.corrcoef(first, second)[0, 1] > 0.3 > 0.2 > abs(np.corrcoef(first, other)[0, 1])
    assert (tthjb.simulate(decay(), lambda x: -0.5 * x, [1]).costs == first).all()


def test_given_times_sampling_and_a_function_of_time():
    times = np.array([0, 0.3, 0.45, 0.5, 2])
    quiet, plain = (
        tthjb.simulate(
            decay(noise=noise), lambda x, t: t - x, [1], times=times, sample_time=0.25, paths=3
        )
        for noise in (1e-9, None)
    )
    assert (quiet.t == times).all()
    assert quiet.x == pytest.approx(plain.x, abs=1e-4)
    assert quiet.u == pytest.approx(plain.u, abs=1e-4)
    assert (quiet.cost, plain.cost_error) == (pytest.approx(plain.cost, rel=1e-4), 0)


def test_a_run_that_blows_up_or_stops_early_has_no_cost():
    run = tthjb.simulate(systems.explosive(noise=0.1), None, [2], 1, paths=20)
    assert (run.outcome, run.cost) == ("blew_up", np.inf)
    for noise in (None, 1):
        assert tthjb.simulate(decay(noise=noise), None, [1], 1).outcome == "unsettled"


def test_a_discounted_run_says_what_it_leaves():
    problem = decay(horizon=None, discount=0.5)
    run = tthjb.simulate(problem, None, [0])
    assert run.cost == pytest.approx(1 / 0.5 / 2.5, abs=BARS * run.cost_error)
    with pytest.warns(SolverWarning, match="more would follow"):
        tthjb.simulate(problem, None, [0], 2)


def test_runs_that_leave_the_box_are_counted_and_survive():
    problem = wells(0.1, 0.5, 1, 1.5)
    run = tthjb.simulate(problem, solve(problem, n=16, audit=False), [1.4], paths=400)
    assert 100 < run.paths_left_box < 400
    assert (run.left_box, run.cost < 1) == (True, True)


def test_the_law_for_a_deep_well_costs_its_value():
    problem, x0, exact, n, _ = example("deep_well")
    run = tthjb.simulate(problem, solve(problem, n=n, audit=False), x0)
    assert run.cost == pytest.approx(exact, abs=BARS * run.cost_error)
    states, _ = tthjb.plot(run, Figure().subplots(1, 2))
    assert (len(states.collections), "±" in states.get_title()) == (1, True)


def test_limits_and_bad_calls():
    law = solve(decay(), n=3, audit=False)
    for options, message in [
        ({"paths": 0}, "paths must be at least 1"),
        ({"paths": 10**9}, "paths = 1000000000 is past the limit"),
        ({"paths": 10**6, "times": np.linspace(0, 2, 10**4)}, "GB, past the limit"),
        ({"t_final": 3}, "past the problem's horizon"),
    ]:
        with pytest.raises(ValueError, match=message):
            tthjb.simulate(decay(), law, [1], **options)
    with pytest.raises(ValueError, match="law ends at its horizon 2"):
        tthjb.simulate(decay(horizon=None), law, [1])


def test_assess_under_noise():
    """With no horizon LQR is optimal, and near the end of one it is too eager."""
    problem = decay(-1, gamma=1, horizon=0.5)
    law = solve(problem, n=3, audit=False)
    found = tthjb.assess(problem, law, 6, progress=False)
    assert (np.abs(found.costs - law.value(found.states, 0)) < BARS * found.cost_errors).all()
    assert (found.lqr_costs - found.costs > BARS * found.difference_errors).all()
    assert np.isnan(found.median_gap)
    assert all(text in repr(found) for text in ("±", "not established"))
    assert tthjb.plot(found, Figure().subplots()).containers


def test_assess_tells_the_starts_that_blow_up():
    found = tthjb.assess(
        systems.explosive(noise=0.01), lambda x: -x, [[0.2], [2]], t_final=2, progress=False
    )
    assert found.outcomes == ("completed", "blew_up")


@pytest.mark.parametrize(("span", "offset"), [(0.5, 0), (3, -100), (40, 0)])
def test_open_loop_matches_riccati(span, offset):
    a, b, q, r, _ = random_linear(shifted(), 3, 2, 1)
    options = {"horizon": span, "terminal_cost": lambda x: 2 * squares(x) + offset, "discount": 0.1}
    problem, x0 = Problem.linear(a, b, q, gamma=r, **options), np.array([1, -2, 0.5])
    p, _ = riccati(a, b, q, r, 2 * np.eye(3), np.zeros((3, 1)), 0.1, span)
    best = tthjb.open_loop(problem, x0)
    assert best.cost - offset * np.exp(-0.1 * span) == pytest.approx(x0 @ p @ x0, rel=1e-3)
    assert (best.outcome, best.t[-1], best.searched) == ("completed", pytest.approx(span), True)


def test_open_loop_matches_the_adjoint_method_on_allen_cahn():
    problem, x0, exact, *_ = example("allen_cahn")
    assert tthjb.open_loop(problem, x0).cost == pytest.approx(exact, rel=2e-4)


@pytest.mark.parametrize(("weight", "crosses"), [(3, False), (6, True)])
def test_open_loop_weighs_a_barrier(weight, crosses):
    """Climbing it costs twice its height of 5, and staying 4 times the weight, or a little less."""
    best = tthjb.open_loop(wells(5, weight / 1.5, 1, 1.7, noise=None), [-1])
    assert (best.x[-1, 0] > 0) == crosses
    assert best.cost == pytest.approx(10 if crosses else 7.6, rel=0.03)


def test_open_loop_does_not_jump_a_barrier_in_one_long_step():
    """Some guesses find a way across that costs nothing, and exists only on their coarse grid."""
    problem = wells(5, 2, 1, 1.7, noise=None)
    found = tthjb.assess(problem, None, np.linspace(-1.02, -0.98, 20)[:, None], progress=False)
    assert found.optimal_costs == pytest.approx(7.6, rel=0.03)
    assert tthjb.open_loop(problem, [-1], seed=3).cost == pytest.approx(7.6, rel=0.03)


def test_open_loop_from_the_centre_and_with_a_guess():
    problem = oscillator(noise=None, terminal_cost=lambda x: squares(x - 1))
    law = solve(problem, n=9, tol=1e-4, audit=False)  # V(0) is a sixth of its usual size
    best = tthjb.open_loop(problem, [0, 0], guess=law)
    assert best.cost <= tthjb.simulate(problem, law, [0, 0]).cost
    assert best.cost == pytest.approx(law.value([0, 0], 0), rel=0.01)


def test_assess_runs_what_the_search_refuses():
    kinked = Problem(1, lambda x: -np.abs(x), [1], squares, horizon=1)
    found = tthjb.assess(kinked, None, [[1]], progress=False)
    assert found.costs == pytest.approx([(1 - np.exp(-2)) / 2], rel=1e-4)
    assert "kink" in repr(found)


def test_a_step_that_is_too_long_is_no_blow_up():
    problem = Problem(1, lambda x: -x - x**3, [1], squares, noise=0.1)
    with pytest.warns(SolverWarning, match="not established that the plant blows up"):
        assert tthjb.simulate(problem, None, [2], 1e7, paths=10).outcome == "unsettled"


def test_noise_that_is_undefined_below_zero():
    def cox_ingersoll_ross(root):
        options = {"equilibrium": [1], "horizon": 2, "noise": lambda x: 1.3 * root(x)}
        return Problem(1, lambda x: 1 - x, [1], lambda x: squares(x - 1), 1, 1, **options)

    with pytest.raises(ValueError, match=r"noise returned NaN or infinity at x = \[-"):
        tthjb.simulate(cox_ingersoll_ross(np.sqrt), None, [1], paths=200)
    run = tthjb.simulate(cox_ingersoll_ross(lambda x: np.sqrt(np.maximum(x, 0))), None, [1])
    assert run.cost == pytest.approx(1.275, abs=6 * run.cost_error)


@pytest.mark.parametrize("sources", [1, 2, 3])
def test_noise_that_depends_on_the_state_is_no_matrix(sources):
    with pytest.raises(ValueError, match="Only a constant noise can be a matrix"):
        Problem.linear(-np.eye(2), [1, 0], noise=lambda x: np.full((len(x), 2, sources), 0.5))
