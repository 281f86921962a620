"""The plain call, against optima from IPOPT and closed forms. Nothing is patched."""

import warnings

import numpy as np
import pytest
import systems
from helpers import compiled
from scipy.integrate import quad
from seeding import shifted
from systems import relative, squares

import tthjb
from tthjb import Problem, SolverWarning
from tthjb.compendium.plants import BENCHMARKS, odes, pdes

pytestmark = pytest.mark.filterwarnings("error::tthjb.SolverWarning")


def solve(problem, **options):
    return systems.solve(problem, **{"method": "auto"} | options)


def cubic(**options):
    return Problem(1, lambda x: x - x**3, [1], squares, gamma=1, domain=1.5, **options)


def cubic_value(x):
    """V' = 2(f + √(f² + x²)) for x > 0."""
    return quad(lambda y: 2 * (y - y**3 + np.hypot(y - y**3, y)), 0, abs(x))[0]


@pytest.mark.parametrize("name", ["lorenz_mild", "schloegl", "wake", "zeldovich"])
def test_near_the_optimum_and_without_a_warning(name):
    benchmark = BENCHMARKS[name]
    problem, x0 = benchmark.example()
    law = solve(problem)
    report = law.report
    assert tthjb.simulate(problem, law, x0, benchmark.t_final).cost < 1.02 * benchmark.best
    assert (report.outcome, report.stabilising, report.message) == ("converged", True, "")
    assert report.median_gap <= min(0.01, report.worst_gap)
    assert report.details["cost_over_lqr"] < 1.002
    assert report.stage in repr(law)
    assert "network" not in report.stage
    found = tthjb.assess(problem, law, 15, optima=0, seed=shifted(), progress=False)
    assert np.median(np.abs(law.value(found.states) / found.costs - 1)) < 0.05


@pytest.mark.parametrize(
    "problem",
    [systems.linear(5, 2)[0], systems.vamvoudakis_lewis(), systems.manufactured(6)[0]],
    ids=["linear", "general g", "manufactured"],
)
def test_a_galerkin_law_that_passes_keeps_its_own_value(problem):
    law, alone = solve(problem), solve(problem, method="galerkin")
    x = problem.sample(20)
    assert "Galerkin iteration" in law.report.stage
    assert relative(law(x), alone(x)) < 1e-12
    assert relative(systems.from_cores(law.tensor_train(), x), law.value(x)) < 1e-10
    assert (law.report.residual, law.report.ranks) == (alone.report.residual, alone.report.ranks)
    assert law.report.median_gap < 0.005


@pytest.mark.parametrize("options", [{}, {"n": 9}, {"n": 13}])
def test_outside_its_box_the_law_continues_safely(options, tmp_path):
    problem = cubic()
    law = solve(problem, **options)
    far = np.array([[-30], [-3], [-1.6], [1.6], [2.5], [10]])
    assert (law(far) * far < 0).all()
    assert cubic_value(3) < tthjb.simulate(problem, law, [3]).cost < 1.1 * cubic_value(3)
    law.save(tmp_path / "law")
    assert (tthjb.load(tmp_path / "law")(far) == law(far)).all()
    assert compiled(law, far, tmp_path) == pytest.approx(law(far), rel=1e-9)


def test_a_given_degree_gives_that_polynomial_in_the_box():
    law, x = solve(cubic(), n=13), np.linspace(-1.5, 1.5, 12)[:, None]
    assert relative(systems.from_cores(law.tensor_train(), x), law.value(x)) < 1e-10
    assert law.value(x) == pytest.approx([cubic_value(y) for (y,) in x], rel=0.05)


def test_the_galerkin_method_keeps_its_extrapolation():
    assert solve(cubic(), n=9, method="galerkin")([2.5]) == pytest.approx([6.8], abs=0.05)


def test_the_gradient_of_a_continued_law_is_that_of_its_value(rng):
    law = solve(systems.manufactured(3)[0])
    x, step = rng.uniform(-3, 3, (30, 3)), 1e-6 * rng.standard_normal((30, 3))
    change = (law.value(x + step) - law.value(x - step)) / 2
    assert np.vecdot(law.gradient(x), step) == pytest.approx(change, rel=1e-4, abs=1e-10)


def test_lqr_is_returned_without_a_warning_where_it_meets_the_goal():
    """The Galerkin method cannot take an angle, so LQR is tried first."""
    problem = odes.weak_pendulum(angles=[0], domain=0.2, u_max=None)
    law, x = solve(problem), problem.sample(9)
    assert (law.report.outcome, law.report.method) == ("converged", "lqr")
    assert relative(law(x), tthjb.lqr(problem)(x)) < 1e-12
    with pytest.raises(ValueError, match="cannot take angles"):
        solve(problem, n=7)


def test_lqr_is_kept_where_it_is_optimal_although_its_value_is_not():
    problem = systems.primbs()
    law, x = solve(problem), problem.sample(51)
    assert relative(law(x), -3 * x[:, 1:]) < 1e-4
    exact = (np.pi / 2 + np.arctan(5 * x[:, 0])) * x[:, 0] ** 2 + x[:, 1] ** 2
    assert np.median(np.abs(law.value(x) / exact - 1)) < 0.05


def test_a_linear_problem_that_is_too_large_for_the_galerkin_stage(rng):
    a = rng.standard_normal((250, 250)) / 20 - np.eye(250)
    problem = Problem.linear(a, rng.standard_normal((250, 2)))
    law, x = solve(problem), rng.uniform(-1, 1, (5, 250))
    assert (law.report.outcome, law.report.worst_gap) == ("converged", 0)
    assert relative(law(x), tthjb.lqr(problem)(x)) < 1e-9


def test_a_large_sparse_plant():
    problem = pdes.sparse_plant(12)
    with warnings.catch_warnings(action="ignore", category=SolverWarning):
        law = solve(problem)
    assert law.report.details["reduction_error"] < 0.005
    assert law.report.median_gap < 0.01


def test_an_unstable_mode_that_no_input_reaches_is_refused():
    with pytest.raises(ValueError, match='no input reaches the eigenvalue 1 .*method="galerkin"'):
        solve(Problem.linear(np.diag([1.0, -1]), [0, 1]))


def test_without_a_linearisation_the_law_is_only_simulated():
    problem = Problem(1, lambda x: -x - np.abs(x) / 2, [1], squares, gamma=1, domain=1)
    with pytest.warns(SolverWarning) as caught:
        report = solve(problem).report
    assert any("optimality gap is not established" in str(each.message) for each in caught)
    assert np.isnan(report.median_gap)
    assert report.details["held_out_states"] == 32
    assert not report.converged


def test_a_mode_that_is_too_lightly_damped_for_the_check():
    def spring(x):
        return np.column_stack([500 * x[:, 1], -500 * x[:, 0] - x[:, 0] ** 3])

    with pytest.warns(SolverWarning, match="unverified: .* turns through 707 radians"):
        report = solve(Problem(2, spring, [0, 1], squares, gamma=1, domain=1)).report
    assert report.stabilising


def test_with_noise_the_degree_rises_until_the_value_passes_its_check():
    """The average cost of this double well is from its Cole-Hopf transform."""
    problem = Problem(
        1, lambda x: -4 * x * (x * x - 1), [1], lambda x: squares(x - 1), 0.5, 2.2, noise=1.0
    )
    report = solve(problem).report
    assert (report.outcome, report.details["n"] > 5) == ("converged", True)
    assert report.average_cost == pytest.approx(0.199825, rel=0.06)
    with pytest.warns(SolverWarning):
        assert solve(problem, n=5).report.details["n"] == 5


def test_options_are_checked():
    with pytest.raises(ValueError, match="method='auto' has no option 'audit'"):
        solve(cubic(), audit=False)
    with pytest.raises(ValueError, match="method must be"):
        solve(cubic(), method="best")
