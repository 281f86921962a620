"""`stabilise=True`, against Riccati, closed forms, open-loop optima and `simulate`."""

import json
import shutil

import numpy as np
import pytest
import systems
from scipy.linalg import solve_continuous_are
from sources import STORED
from systems import extended, relative, solve, squares

import tthjb
from tthjb import SolverWarning
from tthjb.models import allen_cahn, allen_cahn_2d

pytestmark = pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")


@pytest.fixture(scope="module")
def stated():
    problem = allen_cahn(14)
    return problem, solve(problem, stabilise=True)


def test_the_stated_plant_is_stabilised_near_its_optimum(stated):
    problem, law = stated
    assert (law.report.outcome, law.report.stabilising) == ("converged", True)
    assert 6.067 < tthjb.simulate(problem, law, problem.x0, 60).cost < 1.14 * 6.067  # by IPOPT


@pytest.mark.extension
def test_the_report_agrees_with_other_simulations(stated):
    problem, law = stated
    details, found = law.report.details, tthjb.assess(problem, law, 20, optima=0, progress=False)
    assert details["held_out_stabilised"] >= 0.97
    assert found.share_stabilised >= 0.95
    assert max(details["cost_over_lqr"], found.cost_over_lqr) < 0.5
    assert "law.gradient generates only where LQR acts alone" in repr(law)


def test_near_the_equilibrium_it_is_the_riccati_solution(stated, rng):
    problem, law = stated
    a, b, q = problem.linearise()
    p = solve_continuous_are(a, b, q, [[problem.gamma]])
    x = 0.02 * rng.uniform(-1, 1, (20, problem.dim))
    assert (law(np.zeros(problem.dim)) == 0).all()
    assert relative(law.value(x), np.vecdot(x @ p, x)) < 1e-6
    assert relative(law.gradient(x), 2 * x @ p) < 1e-6
    assert relative(law(x), -x @ p @ b / problem.gamma) < 1e-6


def test_the_gradient_is_that_of_the_value(stated, rng):
    problem, law = stated
    x = problem.sample(40) * np.geomspace(0.02, 1, 40)[:, None]  # across the edge of the region
    step = 1e-6 * rng.standard_normal(x.shape)
    change = (law.value(x + step) - law.value(x - step)) / 2
    assert np.vecdot(law.gradient(x), step) == pytest.approx(change, rel=1e-4, abs=1e-10)


def test_its_tensor_train_is_the_plain_solution(stated, rng):
    problem, law = stated
    x = problem.domain * rng.uniform(-1, 1, (200, problem.dim))  # `tol` is a mean over the box
    assert relative(systems.from_cores(law.tensor_train(), x), solve(problem).value(x)) < 5e-3


@pytest.mark.parametrize("scheme", ["auto", "implicit", "semi-implicit", "paper", "newton"])
def test_every_scheme(scheme):
    problem = allen_cahn(4)
    law = solve(problem, stabilise=True, scheme=scheme)
    cost, linear = (tthjb.simulate(problem, f, problem.x0).cost for f in (law, tthjb.lqr(problem)))
    assert cost < linear / 2


def test_it_stabilises_where_lqr_blows_up():
    """For dx/dt = x³ + u, V(2) = 8 + √17 · 2 + asinh(4) / 2."""
    problem = systems.explosive()
    law = solve(problem, stabilise=True)
    assert law.report.details["held_out_stabilised"] == 1 > law.report.details["lqr_stabilised"]
    exact = 8 + 2 * 17**0.5 + np.arcsinh(4) / 2
    assert tthjb.simulate(problem, law, [2]).cost == pytest.approx(exact, rel=0.02)


def test_a_law_that_fails_from_held_out_states_says_so():
    """At this degree the Galerkin equations have a solution whose law blows up."""
    problem = systems.explosive()
    with pytest.warns(SolverWarning, match=r"fails to stabilise \d+ of 128 held-out states"):
        law = solve(problem, n=7, stabilise=True)
    assert law.report.outcome == "unverified"
    assert not tthjb.simulate(problem, law, [2.4]).stabilised


def test_an_early_iterate_serves_where_the_equations_diverge():
    """y_t = y_ss + y³ + u, where the optimum from y = 1 is 1.65721 and LQR costs 1.87847."""
    s, h = np.linspace(-1, 1, 32, retstep=True)
    laplacian = (np.eye(32, k=1) + np.eye(32, k=-1) - 2 * np.eye(32)) / h**2
    laplacian[0, 1] = laplacian[-1, -2] = 2 / h**2
    weights, patch = h * np.r_[0.5, np.ones(30), 0.5], 1.0 * (np.abs(s) < 0.4)
    problem = tthjb.Problem(
        32, lambda x: x @ laplacian.T + x * x * x, patch, lambda x: (x * x) @ weights, domain=2
    )
    with pytest.warns(SolverWarning, match="the Galerkin equations did not converge"):
        law = solve(problem, stabilise=True)
    assert not law.report.converged
    assert law.report.details["equations_converged"] is False
    assert tthjb.simulate(problem, law, np.ones(32)).cost < 1.02 * 1.65721


def test_it_is_lqr_if_nothing_does_better():
    problem, p = systems.linear(4, 2)
    with pytest.warns(SolverWarning, match="this law is LQR"):
        law = solve(problem, n=3, stabilise=True)
    x = problem.sample(9)
    assert relative(law(x), -x @ p @ problem.actuator / problem.gamma) < 1e-8
    assert law.report.details["cost_over_lqr"] == 1
    with pytest.raises(ValueError, match="no single Galerkin tensor train.*LQR alone"):
        law.tensor_train()


def test_a_small_gain_on_lqr_is_kept():
    """For dx/dt = x³ + u, 2V = x⁴ + x²√(x⁴ + 1) + asinh x². LQR costs 2% more at x = 0.55."""
    x = 0.55
    problem = systems.explosive(domain=x, initial_states=np.array([[x], [-x]]))
    exact = (x**4 + x**2 * np.hypot(x**2, 1) + np.arcsinh(x**2)) / 2
    law = solve(problem, stabilise=True)  # which gains 0.3% on average
    assert tthjb.simulate(problem, law, [x]).cost == pytest.approx(exact, rel=1e-3)


def test_units_a_trim_and_bounds():
    """The same oscillator, moved and rescaled, has the same law."""
    plain, size, centre = systems.van_der_pol(u_max=6), np.array([1e3, 1e-2]), np.array([5.0, -1])
    moved = tthjb.Problem(
        2,
        lambda x: size * (plain.drift((x - centre) / size) - [0, 2]),
        size * [0, 0.1],
        lambda x: squares((x - centre) / size),
        gamma=0.01,
        domain=2 * size,
        equilibrium=centre,
        u_min=-40,
        u_max=80,
    )
    first, second = (solve(problem, stabilise=True) for problem in (plain, moved))
    x = plain.sample(30)
    assert "radius" in second.report.details
    assert second(centre) == pytest.approx([20])
    assert relative(second.local_gain(), tthjb.lqr(moved).local_gain()) < 1e-6
    polynomials = first.tensor_train(), second.tensor_train()
    values = map(systems.from_cores, polynomials, (x, centre + size * x))
    assert relative(*values) < 1e-4
    assert relative((second(centre + size * x) - 20) / 10, first(x)) < 0.05


def test_a_discount_does_not_hide_a_run_that_stalls():
    problem = allen_cahn(4, discount=0.3)
    law = solve(problem, stabilise=True)
    assert law.report.details["cost_over_lqr"] < 0.8
    assert tthjb.simulate(problem, law, problem.x0, 200).stabilised


def test_a_few_initial_states_are_perturbed_to_make_up_the_held_out_ones():
    states = np.array([[2.0, 2], [2, 2], [-2, 1], [1, -2], [0.5, 2]])
    details = solve(systems.van_der_pol(initial_states=states), stabilise=True).report.details
    assert details["held_out_states"] == 128


def test_a_cost_without_a_quadratic_part_is_mentioned():
    problem = tthjb.Problem(2, lambda x: x[:, ::-1] * [1, 0], [0, 1], lambda x: squares(x * x))
    with pytest.warns(SolverWarning, match="LQR is designed with a small multiple"):
        assert solve(problem, stabilise=True).report.stabilising


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (lambda: allen_cahn_2d(4), {}, "not stabilisable: no input reaches the eigenvalue 0.50"),
        (lambda: systems.van_der_pol(discount=5), {}, "Lower the discount"),
        (lambda: tthjb.Problem(1, np.abs, [1], squares), {}, "no linearisation"),
        extended(lambda: systems.van_der_pol(horizon=1), {}, "no noise and no horizon"),
        (systems.van_der_pol, {"method": "trajectory"}, 'is for method="galerkin"'),
        (systems.van_der_pol, {"stabilise": "yes"}, "stabilise must be True or False"),
        (systems.van_der_pol, {"radius": 1}, "has no option 'radius'"),
    ],
)
def test_refusals(problem, options, cause):
    with pytest.raises(ValueError, match=cause):
        solve(problem(), **{"stabilise": True} | options)


def test_ctrl_c_gives_the_best_law_so_far_and_a_checkpoint(tmp_path):
    def interrupt(step):
        if step["step"] == 6:
            raise KeyboardInterrupt

    problem, options = allen_cahn(4), {"stabilise": True, "checkpoint": tmp_path / "work"}
    early, x = solve(problem, callback=interrupt, **options), problem.sample(9)
    assert (early.report.outcome, early.report.stabilising) == ("interrupted", True)
    assert 0 < early.report.details["chosen_step"] < 6
    assert "held_out_stabilised" not in early.report.details
    assert relative(solve(problem, **options)(x), solve(problem, stabilise=True)(x)) < 1e-10
    with pytest.raises(ValueError, match="other settings"):
        solve(problem, checkpoint=tmp_path / "work")


def test_with_no_time_at_all_it_is_lqr():
    problem = systems.van_der_pol()
    law = solve(problem, stabilise=True, time_limit=1e-9)
    assert (law.report.outcome, law.report.details["kept"]) == ("time_limit", "lqr")
    assert law([1, 1]) == pytest.approx(tthjb.lqr(problem)([1, 1]))


def test_a_controller_of_version_5_still_opens():
    law = tthjb.load(STORED / "v5_stabilised.tthjb")
    expected = json.loads((STORED / "v5_expected.json").read_text())
    assert law.tensor_train().order.tolist() == expected["order"] != sorted(expected["order"])
    assert relative(law(expected["x"]), expected["u"]) < 1e-12
    assert relative(law.value(expected["x"]), expected["value"]) < 1e-12


def test_a_checkpoint_of_version_4_still_resumes(tmp_path):
    path = shutil.copy(STORED / "v4_stabilising.checkpoint", tmp_path)
    problem, steps = systems.shuffled(allen_cahn(10), systems.SHUFFLE), []
    law = solve(problem, n=4, stabilise=True, checkpoint=path, seed=0, callback=steps.append)
    assert steps[0]["step"] == 4
    assert law.report.details["cost_over_lqr"] < 0.8
