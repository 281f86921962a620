"""The trajectory method against Riccati, closed forms and open-loop optima."""

import numpy as np
import pytest
import systems
from scipy.optimize import fsolve
from seeding import shifted
from systems import relative, solve

import tthjb
from tthjb.compendium.plants import odes, pdes
from tthjb.models import allen_cahn
from tthjb.open_loop.flow import OptimiserFlow
from tthjb.trajectory import bases
from tthjb.trajectory.evaluation import evaluate
from tthjb.trajectory.sampling import runs_under


def fit(problem, **options):
    return solve(problem, method="trajectory", **options)


def assess(problem, law, states=20, optima=4):
    return tthjb.assess(problem, law, states, optima=optima, progress=False)


@pytest.mark.parametrize(("d", "m", "discount"), [(1, 1, 0), (20, 2, 0), (6, 2, 0.7)])
def test_exact_on_linear_quadratic_problems(d, m, discount):
    problem, p = systems.linear(d, m, discount=discount)
    x = problem.sample(20)
    assert relative(fit(problem).gradient(x), 2 * x @ p) < 1e-7


def test_vamvoudakis_lewis():
    problem = systems.vamvoudakis_lewis()
    x = problem.sample(20)
    assert relative(fit(problem)(x)[:, 0], -(np.cos(2 * x[:, 0]) + 2) * x[:, 1]) < 1e-6


def test_a_manufactured_value_function():
    problem, value = systems.manufactured(4)
    found = assess(problem, fit(problem), 8, 0)
    assert found.costs == pytest.approx(value(found.states), rel=2e-3)


def explosive_value(x):
    square = x[:, 0] ** 2
    return (square**2 + square * np.sqrt(square**2 + 1) + np.arcsinh(square)) / 2  # ∫ V' dx


def median_gap_to_the_closed_form(problem, law, x):
    """The method bounds no single gap. At the edge of the box, one can reach 20%."""
    gaps = assess(problem, law, x, 0).costs / explosive_value(x) - 1
    assert np.isfinite(gaps).all()
    assert gaps.min() > -1e-3
    return np.median(gaps)


def test_starts_from_which_lqr_blows_up():
    problem, x = systems.explosive(), np.linspace(-2.4, 2.4, 12)[:, None]
    law = fit(problem)
    assert tthjb.simulate(problem, tthjb.lqr(problem), [2.0]).outcome == "blew_up"
    assert median_gap_to_the_closed_form(problem, law, x) < 5e-3


def test_a_discount_on_a_nonlinear_problem():
    problem = systems.van_der_pol(discount=0.5)
    found = assess(problem, fit(problem), 9, 9)
    assert found.share_stabilised == 1
    assert found.median_gap < 0.01


def test_hopeless_starts_are_reported_and_do_no_harm():
    problem = systems.explosive(u_max=4)  # beyond x³ = 4 nothing helps
    law = fit(problem, n=7)
    assert "no stabilising control found" in repr(law)
    assert np.abs(law.report.details["lost_states"]).min() > 0.98 * 4 ** (1 / 3)
    # With a given n, the method promises nine states in ten within 10%, and bounds no single gap
    # by 1%. The gaps grow towards the edge of the basin.
    found = assess(problem, law, np.linspace(-1.4, 1.4, 10)[:, None], 10)
    assert found.share_stabilised == 1
    assert found.median_gap < 0.01
    assert np.quantile(found.gaps, 0.9, method="lower") < 0.1


def check_near_the_optimum(problem, law, count):
    """Compare the law with open-loop optima from `count` initial states.

    Up to a fifth of a plant's initial states have an optimality gap above 1%. The larger that
    share is, the more states are needed for a reliable median.
    """
    found = assess(problem, law, count, count)
    assert found.share_stabilised == 1
    assert found.median_gap < 0.01
    assert np.median(found.costs / found.searched_costs) > 1 - 1e-3  # the search is no worse
    assert found.eigenvalues[0].real == pytest.approx(tthjb.lqr(problem).report.abscissa, abs=1e-3)


@pytest.mark.parametrize(
    ("problem", "count"),
    [
        (systems.van_der_pol(), 12),
        (systems.van_der_pol(u_max=1, constraint="clip", domain=1.5), 12),
        (odes.aircraft(domain=0.36), 12),  # on a smaller box, LQR is near the optimum too
        (odes.flock(3), 32),
        (pdes.burgers(), 12),
    ],
    ids=["oscillator", "clipped", "aircraft", "flock", "burgers"],
)
def test_within_a_percent_of_the_optimum(problem, count):
    law = fit(problem)
    check_near_the_optimum(problem, law, count)
    # One state can dominate a mean over a few, so LQR is compared on the 128 held-out states.
    assert law.report.details["held_out_cost"] < law.report.details["lqr_cost"]


def test_within_a_percent_of_the_optimum_on_lorenz():
    """LQR is compared by the median, because one bad state can outweigh a mean gain of 1%."""
    problem = odes.chaotic_lorenz(domain=6.0, gamma=0.3).replace(actuator=[0, 1, 0])
    law = fit(problem)
    check_near_the_optimum(problem, law, 16)
    found = assess(problem, law, 32, 0)
    assert np.median(found.costs / found.lqr_costs) < 1


def test_allen_cahn_with_the_stated_actuator():
    """Radau collocation with IPOPT gives 6.067. Notebook 10 holds the bounded cases to 1%."""
    problem = allen_cahn(14)
    law = fit(problem)
    run = tthjb.simulate(problem, law, problem.x0, 60)
    assert run.cost <= 6.10
    assert law.value(problem.x0) == pytest.approx(run.cost, rel=0.15)
    assert law.report.details["value_error"] < 0.05
    assert law.report.details["held_out_stabilised"] == 1
    assert law.report.median_gap < 0.01


@pytest.mark.filterwarnings("ignore:max_iterations")
def test_it_keeps_lqr_where_it_is_no_better():
    problem = systems.pendulum()
    law, x = fit(problem, max_iterations=1, n=3, rank=1, audit=False), problem.sample(9)
    assert law.report.details["kept"] == "lqr"
    assert relative(law(x), tthjb.lqr(problem)(x)) < 1e-12


@pytest.mark.parametrize("count", [1, 200])
def test_an_array_of_initial_states(count):
    problem = systems.van_der_pol()
    states = problem.sample(count, seed=shifted(3))
    found = assess(problem, fit(problem, initial_states=states), states[:9], 9)
    assert found.share_stabilised == 1
    assert found.median_gap < 0.01  # the method bounds no single gap


def test_overrides_are_obeyed_and_solves_repeat():
    problem = systems.van_der_pol()
    options = {"n": 6, "rank": 2, "coordinates": np.eye(2), "scales": [1, 2], "trajectories": 32}
    law, again = (fit(problem, horizon=15, time_step=0.1, **options) for _ in range(2))
    assert (law.report.details["n"], law.report.ranks) == (6, (2,))
    assert law.steering.scales.tolist() == [1, 2]
    assert law([1, 1]) == again([1, 1])
    assert assess(problem, law, 12, 0).cost_over_lqr < 1


def test_given_jacobians_change_nothing():
    """The laws themselves are not compared, since rounding acts on a fit like another seed."""
    plain, x = systems.explosive(), np.linspace(-2, 2, 8)[:, None]
    given = plain.replace(
        drift_jacobian=lambda x: 3 * x[:, :, None] ** 2,
        actuator_jacobian=lambda x: 0 * x[:, :, None],
        cost_gradient=lambda x: 2 * x,
    )

    def gradients(problem):
        standard, starts = problem.standard, np.array([[0.1], [-0.2], [0.3]])
        flow = OptimiserFlow.of(standard, starts)
        value = bases.bare(flow, 2.0, 0.5 / standard.units.value)
        return evaluate(flow, value, runs_under(flow, value, starts), np.arange(3)).gradient

    assert relative(gradients(given), gradients(plain)) < 1e-5
    assert median_gap_to_the_closed_form(given, fit(given), x) < 2e-3


def test_the_adjoint_is_the_gradient_of_the_simulated_cost():
    problem = systems.manufactured(3, u_max=0.5, discount=0.2)[0]
    x0, standard = np.array([[0.8, -0.5, 0.6]]), problem.standard  # the box is the unit one
    units = standard.units
    flow = OptimiserFlow.of(standard, problem.sample(8)).as_chosen(None, 0.02 / units.time)
    value = bases.bare(flow, 2.0, 0.5 / units.value)
    paths = runs_under(flow, value, x0)
    found = evaluate(flow, value, paths, np.array([0]))

    def law(x):
        return units.user_input(standard.feedback(x, value(x)[1]))

    up, down = (
        np.array([tthjb.simulate(problem, law, x).cost for x in x0 + step * np.eye(3)])
        for step in (1e-3, -1e-3)
    )
    assert relative(units.user_gradient(found.gradient[-1]), (up - down) / 2e-3) < 2e-3


@pytest.mark.parametrize("fit_value", [False, True])
def test_the_gradient_of_a_law_is_that_of_its_value(fit_value):
    problem = systems.van_der_pol()
    law, x = fit(problem, n=5, rank=3, fit_value=fit_value), np.array([0.7, -1.2])
    slopes = (law.value(x + 1e-6 * np.eye(2)) - law.value(x - 1e-6 * np.eye(2))) / 2e-6
    assert relative(law.gradient(x), slopes) < 1e-7
    assert law.value([0, 0]) == 0
    if not fit_value:  # a V that is fitted to the runs need not be the one that steers
        assert law.report.details["value"] == "steers"
        assert relative(law(x), -law.gradient(x)[1:] / 2) < 1e-12


def test_the_reactor_within_a_percent_of_the_optimum():
    with pytest.warns(UserWarning, match="refined"):
        problem = odes.reactor()
    exact = fsolve(lambda x: problem.drift(x[None])[0] + 300 * problem.actuator[:, 0], [0.5, 350])
    assert (problem.equilibrium, problem.trim) == (pytest.approx(exact, rel=1e-8), 300)
    law, x0 = solve(problem, method="trajectory"), [0.45, 346]
    run = tthjb.simulate(problem, law, x0)
    assert run.cost == pytest.approx(tthjb.open_loop(problem, x0).cost, rel=0.01)
    assert run.x[-1] == pytest.approx(exact)
    controls = law(exact + 5 * (problem.sample(200) - exact))
    assert (controls.min(), controls.max()) == pytest.approx((260, 315), abs=1e-9)
    assert odes.reactor(trim=None).trim == pytest.approx(300, abs=0.1)
