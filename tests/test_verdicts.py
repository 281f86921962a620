"""Each verdict is yes, no or not established, and says yes only on evidence."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from systems import relative, solve, squares
from test_sparse import SMALL, rod

import tthjb
from tthjb import Problem, SolverWarning
from tthjb.extensions import trajectory
from tthjb.extensions.large import reducer, spectrum
from tthjb.extensions.open_loop.derivatives import Derivatives
from tthjb.extensions.open_loop.multistart import Search
from tthjb.extensions.trajectory.audit import Verdict
from tthjb.extensions.trajectory.exploration import Explorer
from tthjb.galerkin.guess import regulator
from tthjb.law.report import Report

FIT = {"method": "trajectory"}


def bump(x, centre=(1.3, 0.9), radius=0.15):
    return np.maximum(0, 1 - squares(x - centre) / radius**2) ** 3


def bumpy(**options):
    def cost(x):
        return squares(x) * (1 + 1e4 * bump(x, **options))

    return Problem(2, np.negative, [1, 0], cost, gamma=1)


@pytest.fixture
def smooth_only(monkeypatch):
    monkeypatch.setattr(Explorer, "first_search", lambda *_: (np.zeros(0), None))


@pytest.fixture
def dead_search(monkeypatch):
    monkeypatch.setattr(Search, "__call__", lambda *_: [])


def test_a_new_report_claims_nothing():
    report = Report("trajectory")
    assert (report.converged, report.stabilising) == (False, None)
    assert repr(report).count("not established") == 2


def test_a_problem_that_only_looks_linear_quadratic(smooth_only):
    problem = bumpy()
    with pytest.warns(SolverWarning, match="worst start"):
        report = solve(problem, max_iterations=4, **FIT).report
    assert report.details.get("kept") != "exact Riccati solution"
    assert report.worst_gap > 1


def test_the_search_steers_round_what_its_samples_missed():
    """u = -3x₁ costs 11.8, and LQR 1,672."""
    assert tthjb.open_loop(bumpy(), [2.9, 1.6]).cost < 11.8


def test_only_matrices_spare_lqr_the_search(dead_search):
    given = solve(Problem.linear(-np.eye(2), [1, 0]), **FIT).report
    assert (given.outcome, given.worst_gap) == ("converged", 0)
    with pytest.warns(SolverWarning, match="not established"):
        found = solve(Problem(2, np.negative, [1, 0], squares), **FIT).report
    assert (found.outcome, found.details["kept"]) == ("unverified", "exact Riccati solution")


def test_a_dead_search_establishes_no_gap(dead_search):
    problem = systems.chaotic_lorenz()
    with pytest.warns(SolverWarning, match="gap to the optimum is not established"):
        law = solve(problem, n=3, rank=1, trajectories=8, **FIT)
    assert law.report.outcome == "unverified"
    assert np.isnan([law.report.median_gap, law.report.worst_gap]).all()
    with pytest.warns(SolverWarning, match="optimal is not established"):
        assert not tthjb.open_loop(problem, [1, 1, 1]).searched


INF = np.inf


@pytest.mark.parametrize(
    ("costs", "optima", "free", "fixed"),
    [
        ([1.009] * 40, [1] * 40, "converged", "converged"),
        ([1.012] * 40, [1] * 40, "suboptimal", "converged"),
        ([1.05] * 40, [1] * 40, "suboptimal", "converged"),
        ([1] * 35 + [1.2] * 5, [1] * 40, "suboptimal", "suboptimal"),
        ([1] * 21 + [50] * 19, [1] * 40, "suboptimal", "suboptimal"),
        ([1] * 39 + [INF], [1] * 40, "suboptimal", "suboptimal"),
        ([1] * 10 + [INF] * 30, [1] * 10 + [INF] * 30, "converged", "converged"),
        ([INF] * 40, [INF] * 40, "unverified", "unverified"),
        ([1] * 40, [1] * 10 + [INF] * 20 + [2] * 10, "unverified", "unverified"),
    ],
)
def test_the_outcome_of_an_audit(costs, optima, free, fixed):
    """For a law whose size was free, or fixed by its user."""
    verdict = Verdict.of(np.array(costs, dtype=float), np.array(optima, dtype=float), 40)
    for (outcome, why), expected in zip(
        map(verdict.outcome, (True, False)), (free, fixed), strict=True
    ):
        assert (outcome, bool(why)) == (expected, expected != "converged")


@pytest.mark.parametrize("audit", [False, True])
def test_a_law_that_loses_every_start(audit):
    problem = systems.explosive(u_max=1, initial_states=lambda rng, n: rng.uniform(2, 2.5, (n, 1)))
    with pytest.warns(SolverWarning, match="unverified.*128 of 128"):
        assert not solve(problem, n=3, audit=audit, **FIT).report.converged


def test_a_small_bad_region_is_named(monkeypatch, smooth_only):
    """The law is held to LQR, which is optimal unless its run meets the bump."""
    monkeypatch.setattr(trajectory, "is_lqr", lambda *_: True)
    problem = bumpy(centre=(2.2, 2.2), radius=0.2)
    with pytest.warns(SolverWarning, match=r"worst start, x = \["):
        law = solve(problem, **FIT)
    report, x0 = law.report, law.report.details["worst_start"]
    assert report.median_gap < 0.005
    assert tthjb.simulate(problem, law, x0).cost > 1.25 * tthjb.open_loop(problem, x0).cost


@pytest.mark.parametrize("kind", ["pattern", "polynomial", "quadratic", "tables"])
def test_structure_is_given_up_where_a_run_refutes_it(kind):
    d, odd = 32, np.full(32, 0.5)

    def extra(x, wanted):
        return (kind in wanted) * bump(x, odd, 0.6)

    def drift(x):
        return -x - x**3 + extra(x, ["pattern", "polynomial"])[:, None]

    def cost(x):
        return squares(x) + (kind == "tables") * squares(x**2) + extra(x, ["quadratic", "tables"])

    problem, rng = Problem(d, drift, np.ones(d), cost, domain=1).standard, np.random.default_rng(0)
    found, x = Derivatives(problem, problem.uniform(rng, 8)), odd + rng.uniform(-0.1, 0.1, (64, d))
    assert found.confirm(-x)
    assert not found.confirm(x)
    assert found.confirm(x)
    move = 1e-6 * rng.standard_normal(d)
    slopes = found.a + found.dense(x, np.zeros((len(x), 1)))
    for function, claimed in (
        (problem.drift, slopes),
        (problem.state_cost, found.cost_gradient(x)),
    ):
        assert relative(claimed @ move, (function(x + move) - function(x - move)) / 2) < 1e-4


@pytest.mark.parametrize("as_rate", [False, True])
def test_an_actuator_that_only_looks_constant(as_rate):
    """It fails near one state. The exact cost is the integral of V' = 2|x| / g."""

    def g(x):
        return 1 - 0.9 * bump(x, 2.5, 0.02)[:, None]

    problem = Problem(1, np.zeros_like, g, squares, gamma=1, domain=0.1)
    if as_rate:
        problem = Problem.from_dynamics(lambda x, u: g(x) * u, 1, 1, gamma=1, domain=0.1)
    assert problem.standard.actuator.constant
    run = tthjb.simulate(problem, lambda x: -x, [2.5], 1e-4)
    assert 2.5 - run.x[-1, 0] == pytest.approx(0.1 * 2.5e-4, rel=1e-2)
    s = np.linspace(0, 2.5, 10**5)
    integral = np.trapezoid(2 * s / g(s[:, None])[:, 0], s)
    assert tthjb.open_loop(problem, [2.5]).cost == pytest.approx(integral, rel=5e-3)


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


def with_pair(growth, frequency=1e4, seen=0):
    a, mass, s, b = rod(600)
    pair = [[growth, frequency], [-frequency, growth]]
    starts = np.pad(np.cos(np.pi * np.outer(range(3), s)), ((0, 0), (0, 2)), constant_values=seen)
    a, mass = sp.block_diag([a + mass, pair]), sp.block_diag([mass, np.eye(2)])
    return Problem.semilinear(
        a, lambda x: -(x**3), np.append(b, [0, 0]), mass=mass, initial_states=starts
    )


@pytest.mark.parametrize("frequency", [1e3, 1e4, 1e7])
def test_a_fast_pair_that_grows_is_found(frequency, monkeypatch):
    """Arnoldi's method can find the slowest of these by itself, which `lqr` then refuses."""
    problem = with_pair(0.05, frequency)
    monkeypatch.setattr(spectrum, "unstable_modes", lambda *_: problem.initial_states[:1])
    with pytest.warns(SolverWarning, match=r"dropped is unstable.*\+0.05"):
        law = tthjb.lqr(problem)
    assert (law.report.stabilising, law.report.abscissa) == (False, pytest.approx(0.05, rel=1e-3))
    with pytest.warns(SolverWarning, match="does not decay"):
        assert tthjb.simulate(problem, law, problem.sample(1)[0] + 1e-5).outcome == "unsettled"
    assert tthjb.lqr(with_pair(-0.05, frequency)).report.stabilising


@pytest.mark.parametrize("failure", ["slow", "fast"])
def test_arnoldis_failure_is_not_dropped(failure, monkeypatch):
    problem = with_pair(-0.05)
    tthjb.lqr(problem)  # which reduces it
    if failure == "fast":
        monkeypatch.setattr(spectrum, "_nearest", lambda *_: None)
    else:
        monkeypatch.setattr(spectrum, "_MOST", 4)
    with pytest.warns(SolverWarning, match="not established: Arnoldi's method did not converge"):
        assert tthjb.lqr(problem).report.stabilising is None


def explosive_rod(starts):
    a, mass, s, b = rod(150)
    options = {"mass": mass, "u_max": 1, "initial_states": np.outer(starts, 1 + s / 4)}
    return Problem.semilinear(a, lambda x: x**3, b, **options)


def test_a_start_that_escapes_fails_the_reduced_models_check():
    problem = explosive_rod([0.1, -0.2, 0.3, 3])
    model, y = problem.plant.reducer.model, problem.initial_states
    law, plant = regulator(model.problem), problem.plant.sparse
    whole, tame = (reducer.compare(problem.standard, plant, model, law, x, int) for x in (y, y[:3]))
    assert (whole.passed, whole.lost.tolist(), tame.passed) == (False, [False] * 3 + [True], True)
    with pytest.warns(SolverWarning, match="failed its check.*from 1 of 4 starts"):
        report = solve(problem, audit=False, **SMALL).report
    assert (report.outcome, report.details["reduction_error"]) == ("unverified", np.inf)


def test_a_report_sets_like_beside_like():
    problem = systems.explosive().replace(
        drift=lambda x: (x - 1) ** 3, state_cost=lambda x: squares(x - 1), equilibrium=[1]
    )
    law = tthjb.solve(problem, **FIT)
    details, rows = law.report.details, law._rows()
    assert details["lqr_stabilised"] < 0.6
    assert details["shared_cost"] < details["shared_lqr_cost"] < details["held_out_cost"]
    assert list(rows)[:3] == ["outcome", "stable at the target", "gap to the optimum"]
    assert (
        rows["steps"]
        == f"{len(law.report.history)}, of which {law.report.iterations} were accepted"
    )
    assert not any(word in repr(law) for word in ("origin", "steers", "residual", "kept"))
    with pytest.warns(SolverWarning, match="not brought to the equilibrium"):
        solve(problem.replace(u_max=4), n=3, audit=False, **FIT)


def test_the_report_of_the_papers_law_names_its_eigenvalue():
    with pytest.warns(SolverWarning, match=r"eigenvalue with real part \+0.5\d+. Use"):
        law = solve(tthjb.models.allen_cahn(10))
    assert "NO: the closed loop has an eigenvalue with real part +0.5" in repr(law)
    assert "rests" not in repr(law)
