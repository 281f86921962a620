"""Limits on the state, and a trim that lies on a bound."""

import numpy as np
import pytest
import systems
from helpers import brief
from hypothesis import given
from hypothesis import strategies as st
from seeding import shifted
from systems import relative, solve, squares

import tthjb
from tthjb import Problem, SolverWarning, stability
from tthjb.compendium.plants import odes
from tthjb.simulation.plant import Solved
from tthjb.standard.region import Region
from tthjb.standard.spectrum import Spectrum

INF = np.inf
OPTIMUM = 21.479339  # of the speed limit from (3, 0), by its three arcs


def quiet_lqr(problem):
    with pytest.warns(SolverWarning, match="lqr ignores the problem's state constraints"):
        return tthjb.lqr(problem)


def test_open_loop_keeps_a_speed_limit():
    run = tthjb.open_loop(odes.speed_limit(), [3, 0], seed=shifted(0))
    assert (run.outcome, run.violation) == ("converged", 0)
    assert np.abs(run.x[:, 1]).max() <= 0.5
    assert OPTIMUM <= run.cost <= 1.001 * OPTIMUM
    assert np.trapezoid(run.running_cost, run.t) == pytest.approx(run.cost, rel=5e-3)


def test_open_loop_goes_round_an_obstacle():
    problem, x0 = odes.obstacle(), [3, 0.1, 0, 0]
    run = tthjb.open_loop(problem, x0, seed=shifted(0))
    assert 0 <= problem.safe(run.x).min() < 5e-3
    assert run.cost > 1.05 * tthjb.open_loop(problem.replace(safe=None), x0).cost


def test_open_loop_keeps_a_limit_to_a_horizon():
    """dx/dt = u wants to reach 1 and may go to 0.5, which it does at a steady pace."""
    options = {"horizon": 1, "terminal_cost": lambda x: 100 * squares(x - 1), "x_max": 0.5}
    problem = Problem(1, np.zeros_like, [1], lambda x: 0 * x[:, 0], gamma=1, domain=1, **options)
    run = tthjb.open_loop(problem, [0], seed=shifted(0))
    assert run.x.max() <= 0.5
    assert run.cost == pytest.approx(25.25, rel=2e-3)


def test_starts_that_cannot_keep_a_limit():
    """Braking at 1 from the speed 1 takes the distance 0.5."""
    problem = Problem.linear([[0, 1], [0, 0]], [0, 1], u_max=1, constraint="clip", x_max=[1, INF])
    runs = [tthjb.open_loop(problem, [x, 1], seed=shifted(0)) for x in (0.45, 0.55, 1.25)]
    assert [run.outcome for run in runs] == ["converged", "unreachable", "violated"]
    assert runs[2].violation == pytest.approx(0.25)


def test_a_run_that_breaks_a_limit_says_by_how_much():
    """Past the limit it is the run of the plant without one, which is far from linear there."""
    problem, x0 = systems.van_der_pol(x_min=[-INF, -0.3]), [2, 0]
    law, times = quiet_lqr(problem), np.linspace(0, 30, 6000)
    run = tthjb.simulate(problem, law, x0)
    free = tthjb.simulate(systems.van_der_pol(), law, x0, times=times)
    assert (run.outcome, run.stabilised, run.cost) == ("violated", False, INF)
    assert run.violation == pytest.approx(-0.3 - free.x[:, 1].min(), rel=1e-3)
    assert run.accrued == pytest.approx(free.cost, rel=1e-5)
    assert "constraint violated by" in repr(run)
    assert tthjb.simulate(problem, law, [0.1, 0]).violation == 0
    found = tthjb.assess(problem, law, [x0, [0.1, 0]], optima=2, progress=False)
    assert (found.outcomes, found.gaps[0]) == (("violated", "converged"), INF)


def test_a_thin_obstacle_is_not_stepped_over():
    problem = Problem.linear([[-1]], [1], safe=lambda x: (x[:, 0] - 1) ** 2 - 1e-4)
    assert tthjb.simulate(problem, None, [2]).violation == pytest.approx(1e-4, rel=0.2)


def test_a_law_keeps_a_speed_limit():
    problem = odes.speed_limit()
    law = solve(problem, method="trajectory", seed=shifted(0))
    assert law.report.details["further_arrived"] >= 0.99 * law.report.details["further_starts"]
    assert law.report.details["lqr_stabilised"] < 0.6
    assert OPTIMUM <= tthjb.simulate(problem, law, [3, 0]).cost <= 1.01 * OPTIMUM
    assert tthjb.assess(problem, law, 12, optima=12, progress=False).median_gap < 0.02


def tanks(seen, **options):
    """The second is filled from the first. The box reaches far below empty."""

    def f(x, u):
        seen.append(x.min())
        flows = np.sqrt(x)
        return np.column_stack([u[:, 0] - flows[:, 0], flows[:, 0] - flows[:, 1]])

    defaults = {"equilibrium": [0.25, 0.25], "domain": 1, "u_min": -0.5, "u_max": 2, "x_min": 0}
    return Problem.from_dynamics(f, 2, 1, constraint="clip", **defaults | options)


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
def test_a_root_never_sees_a_negative_level(tmp_path):
    problem = tanks(seen := [])
    assert problem.linearise()[0] == pytest.approx(np.array([[-1, 0], [1, -1]]), abs=1e-6)
    assert problem.sample(500).min() >= 0
    law = solve(problem, method="trajectory", checkpoint=tmp_path / "work", thresholds=brief())
    tthjb.assess(problem, law, 3, optima=2, progress=False)
    assert tthjb.simulate(problem, lambda x: -0.5 + 0 * x[:, :1], [0.1, 0.1]).outcome == "violated"
    assert min(seen) >= 0


def test_functions_are_probed_only_where_it_is_safe():
    def safe(x):
        return np.column_stack([0.3 + x[:, 0] + x[:, 1], squares(x - 1) - 0.25])

    def checked(function):
        return lambda x: (seen.append(safe(x).min()), function(x))[1]

    seen, plain = [], systems.vamvoudakis_lewis()
    parts = map(checked, (plain.drift, plain.actuator, plain.state_cost))
    problem = Problem(2, *parts, gamma=1, domain=2, safe=safe)
    assert relative(quiet_lqr(problem)([1, 1]), tthjb.lqr(plain)([1, 1])) < 1e-7
    assert min(seen) >= 0
    assert safe(problem.sample(200)).min() >= 0


@given(st.integers(0, 1000))
def test_a_continued_quadratic_is_itself(seed):
    rng = np.random.default_rng(seed)
    lower, upper, q = -rng.random(3), [*rng.random(2), INF], rng.standard_normal((3, 3))
    region, x = Region(np.zeros(3), lower, np.array(upper)), 3 * rng.standard_normal((20, 3))

    def inside(y):
        assert region.holds(y).all()
        return np.vecdot(y @ q, y) + y[:, 0]

    assert region.continued(inside)(x) == pytest.approx(np.vecdot(x @ q, x) + x[:, 0], abs=1e-6)


def test_given_starts_that_break_a_limit_are_left_out():
    with pytest.warns(UserWarning, match="1 of the 2 initial_states violate"):
        problem = odes.speed_limit(initial_states=[[1, 0], [1, 0.6]])
    assert problem.sample(3).tolist() == [[1, 0]] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x_min": [0, 0, 0]}, "x_min must be one number or one per state"),
        ({"x_max": np.nan}, "x_max contains NaN"),
        ({"x_min": 1, "x_max": -1}, "x_min must be below x_max"),
        ({"x_min": [0.1, -1]}, "the equilibrium violates a constraint: its state 0"),
        ({"x_max": 4, "angles": [0]}, "state 0 is in angles"),
        ({"safe": 3}, "safe must be a function"),
        ({"safe": lambda x: x[:, 0] - 1}, "safe must be positive at the equilibrium"),
        ({"safe": lambda x: np.sign(1 - x[:, 0])}, "varies smoothly"),
        ({"safe": lambda x: x[:, 0] < 1}, "varies smoothly"),
        ({"safe": lambda x: np.sqrt(1 - x[:, 0])}, "safe returned NaN"),
        ({"x_max": 1, "noise": 0.1}, "with noise takes no state constraints"),
        ({"x_max": 1, "initial_states": [[2, 2]]}, "every one of initial_states violates"),
        ({"x_max": 1, "initial_states": lambda rng, n: np.full((n, 2), 2)}, "almost no initial"),
    ],
)
def test_bad_limits(options, message):
    with pytest.raises(ValueError, match=message):
        odes.weak_pendulum(**options)


def test_what_cannot_keep_limits_says_so():
    problem = odes.speed_limit()
    with pytest.raises(ValueError, match='cannot enforce state constraints.*method="auto"'):
        solve(problem)
    with pytest.raises(ValueError, match="needs audit=True"):
        solve(problem, method="trajectory", audit=False)
    assert solve(problem.replace(x_min=None, x_max=INF), n=3).report.converged


def dosed(growth, **options):
    """A level that a drug lowers. The drug fades, and no dose takes it away."""
    a = [[growth, -1], [0, -1]]
    return Problem.linear(a, [0, 1], gamma=1, domain=1, u_min=0, x_min=[-INF, 0], **options)


@pytest.mark.parametrize("constraint", ["clip", "tanh"])
def test_a_dose_that_cannot_be_negative(constraint):
    problem = dosed(-0.2, u_max=2, constraint=constraint)
    law = solve(problem, method="trajectory", seed=shifted(0))
    assert law.report.stabilising
    assert "by simulation" in law.report.details["stability"]
    found = tthjb.assess(problem, law, 10, optima=10, progress=False)
    assert (found.share_stabilised, law(found.states).min()) == (1, pytest.approx(0, abs=1e-12))
    assert found.median_gap < 0.01
    # From too low a level nothing helps, and it recovers by itself: ∫ exp(-0.4 t) dt.
    assert tthjb.open_loop(problem, [-1, 0]).cost == pytest.approx(2.5, rel=2e-3)


def test_one_sided_control_of_an_unstable_plant_is_not_called_stable():
    """Its eigenvalues are stable on the side where the dose acts."""
    with pytest.warns(SolverWarning, match="does not stabilise.*trim lies on a bound"):
        assert tthjb.lqr(dosed(0.2).replace(x_min=None)).report.stabilising is False


def test_runs_of_a_reduced_model_do_not_show_that_the_plant_is_stable():
    problem = dosed(-0.2).replace(x_min=None)
    law = tthjb.lqr(problem)
    assert law.report.stabilising
    warning = stability.judge(Solved(law, problem.standard, Spectrum(np.array([-1.0]))))
    assert law.report.stabilising is None
    assert "is not established" in warning
    assert warning.endswith("only on the reduced model")
