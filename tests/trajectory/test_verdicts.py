"""Each verdict is yes, no or not established, and says yes only on evidence."""

import warnings

import numpy as np
import pytest
import systems
from helpers import bumpy
from systems import solve, squares

import tthjb
from tthjb import Problem, SolverWarning
from tthjb.check.check import Check
from tthjb.check.comparison import Comparison
from tthjb.check.outcome import FIXED_SIZE, GOAL, Evidence, outcome
from tthjb.compendium.plants import odes
from tthjb.law.report import Report
from tthjb.open_loop.multistart import Optimiser
from tthjb.trajectory.exploration import Teacher

FIT = {"method": "trajectory"}


@pytest.fixture
def smooth_only(monkeypatch):
    monkeypatch.setattr(Teacher, "first_trajectories", lambda *_: None)


@pytest.fixture
def dead_search(monkeypatch):
    monkeypatch.setattr(Optimiser, "__call__", lambda *_: [])


def test_a_new_report_claims_nothing():
    report = Report("trajectory")
    assert (report.converged, report.stabilising) == (False, None)
    assert repr(report).count("not established") == 2


def test_a_problem_that_only_looks_linear_quadratic(smooth_only):
    problem = bumpy()
    with warnings.catch_warnings(action="ignore", category=SolverWarning):
        report = solve(problem, max_iterations=4, **FIT).report
    assert report.details.get("kept") != "exact Riccati solution"
    assert report.worst_gap > 1


def test_only_matrices_spare_lqr_the_search(dead_search):
    given = solve(Problem.linear(-np.eye(2), [1, 0]), **FIT).report
    assert (given.outcome, given.worst_gap) == ("converged", 0)
    with pytest.warns(SolverWarning, match="not established"):
        found = solve(Problem(2, np.negative, [1, 0], squares), **FIT).report
    assert (found.outcome, found.details["kept"]) == ("unverified", "exact Riccati solution")


def test_a_dead_search_establishes_no_gap(dead_search):
    problem = odes.chaotic_lorenz()
    with pytest.warns(SolverWarning, match="optimality gap is not established"):
        law = solve(problem, n=3, rank=1, trajectories=8, **FIT)
    assert law.report.outcome == "unverified"
    assert np.isnan([law.report.median_gap, law.report.worst_gap]).all()
    with pytest.warns(SolverWarning, match="not established that it is optimal"):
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
    costs, optima = np.array([costs, optima], dtype=float)
    runs = Comparison(np.ones((40, 1)), costs, np.full(40, INF), optima, 40)
    for goal, expected in ((GOAL, free), (FIXED_SIZE, fixed)):
        name, why = outcome(Evidence(runs, goal))
        assert (name, bool(why)) == (expected, expected != "converged")


@pytest.mark.parametrize("audit", [False, True])
def test_a_law_that_loses_every_start(audit):
    problem = systems.explosive(u_max=1, initial_states=lambda rng, n: rng.uniform(2, 2.5, (n, 1)))
    with pytest.warns(SolverWarning, match="unverified.*(0 of the 1..|128 of 128)"):
        assert not solve(problem, n=3, audit=audit, **FIT).report.converged


def test_a_small_bad_region_is_named(monkeypatch, smooth_only):
    """The law is held to LQR, which is optimal unless its run meets the bump."""
    monkeypatch.setattr(Check, "riccati", property(lambda check: check.lqr))
    problem = bumpy(centre=(2.2, 2.2), radius=0.2)
    law = solve(problem, **FIT)
    assert "worst initial state" in repr(law)
    report, x0 = law.report, law.report.details["worst_start"]
    assert report.median_gap < 0.005
    assert tthjb.simulate(problem, law, x0).cost > 1.25 * tthjb.open_loop(problem, x0).cost


def test_a_report_sets_like_beside_like():
    problem = systems.explosive().replace(
        drift=lambda x: (x - 1) ** 3, state_cost=lambda x: squares(x - 1), equilibrium=[1]
    )
    law = tthjb.solve(problem, **FIT)
    details, rows = law.report.details, law._rows()
    assert details["lqr_stabilised"] < 0.6
    assert details["cost_over_lqr"] < 1 < details["held_out_cost"] / details["lqr_cost"]
    assert list(rows)[:3] == ["outcome", "stable at the target", "optimality gap"]
    assert (
        rows["steps"]
        == f"{len(law.report.history)}, of which {law.report.iterations} were accepted"
    )
    assert not any(word in repr(law) for word in ("origin", "steers", "residual", "kept"))
    with pytest.warns(SolverWarning, match="fails to stabilise"):
        solve(problem.replace(u_max=4), n=3, audit=False, **FIT)
