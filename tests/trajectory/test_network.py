"""The audit of a trajectory law, and the switching law that follows a failed one."""

import numpy as np
import pytest
import systems
from helpers import brief, compiled
from hypothesis import given
from hypothesis import strategies as st
from systems import relative, solve

import tthjb
from tthjb.check.check import Check
from tthjb.compendium.plants import odes
from tthjb.law.network import CostToGo
from tthjb.open_loop.flow import OptimiserFlow
from tthjb.trajectory import (
    imitation,
    network_training,
    rest_points,
)
from tthjb.trajectory.exploration import Teacher
from tthjb.trajectory.soap import random_network
from tthjb.trajectory.thresholds import NetworkThresholds, TrajectoryThresholds


@pytest.fixture(scope="module")
def lorenz():
    """Two rounds, where the default takes three or more."""
    problem = odes.chaotic_lorenz()
    short = TrajectoryThresholds(network=NetworkThresholds(most_rounds=2))
    return problem, solve(problem, method="trajectory", thresholds=short)


def test_lorenz_gets_a_law_that_finds_the_best_way(lorenz):
    problem, law = lorenz
    report = law.report
    assert report.details["kept"] == "switching"
    assert report.outcome in ("converged", "suboptimal")  # so few rounds may miss the goal
    assert report.median_gap < 0.01
    assert report.median_gap <= report.worst_gap < np.inf
    assert f"median {report.median_gap:.2%}" in repr(law)
    found = tthjb.assess(problem, law, 24, optima=24, progress=False)
    assert found.share_stabilised == 1
    assert found.median_gap < 0.01
    assert np.median(np.abs(law.value(found.states) / found.costs - 1)) < 0.05
    run = tthjb.simulate(problem, law, [10, 10, 10])
    assert run.cost == pytest.approx(761.28, rel=0.01)  # see test_search.py
    assert len(run.t) < 2000  # no chattering


def test_it_keeps_the_gain_of_lqr_at_the_origin(lorenz):
    problem, law = lorenz
    assert relative(law(1e-5 * np.eye(3)), tthjb.lqr(problem)(1e-5 * np.eye(3))) < 1e-9


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
def test_angles_bounds_two_inputs_files_and_c(monkeypatch, tmp_path):
    monkeypatch.setattr(Check, "good_enough", lambda *_: False)
    monkeypatch.setattr(network_training, "improvement", lambda *_: 1e-3)
    pendulum = odes.weak_pendulum()
    problem = pendulum.replace(actuator=np.eye(2), angles=[0], u_min=[-0.6, -2], u_max=[1, 1.5])
    options = {"method": "trajectory", "trajectories": 16, "checkpoint": tmp_path / "work"}
    options["thresholds"] = brief(hopeless=((0, -1),))
    begun = solve(problem, max_iterations=1, **options)
    law, x = solve(problem, **options), 2 * problem.sample(50)
    assert (begun.report.outcome, law.report.details["kept"]) == ("max_iterations", "switching")
    assert len(law.report.history) == len(begun.report.history) + 1
    assert relative(law(x + [2 * np.pi, 0]), law(x)) < 1e-9
    assert relative(law([np.pi - 1e-9, 1]), law([np.pi + 1e-9, 1])) < 1e-6
    z, mixing = law.units.standard_state(x), law.units.mixing
    unconstrained = law.steering.control(z) @ mixing.T  # before the saturation
    within = np.clip(unconstrained, problem.u_min, problem.u_max)
    assert (within != unconstrained).any()
    assert law.standard_control(z) @ mixing.T == pytest.approx(within)
    assert law(x) == pytest.approx(within)
    law.save(tmp_path / "law")
    loaded = tthjb.load(tmp_path / "law")
    assert (loaded(x) == law(x)).all()
    assert (loaded.value(x) == law.value(x)).all()
    assert repr(loaded) == repr(law)
    assert compiled(loaded, x, tmp_path) == pytest.approx(law(x), abs=1e-11)


def test_a_law_that_stays_far_from_the_optimum_says_so(monkeypatch):
    """The solver is held to LQR, which costs nine times the optimum from these starts."""
    monkeypatch.setattr(Teacher, "first_trajectories", lambda *_: None)
    monkeypatch.setattr(Check, "better", lambda self, best, law: best)
    problem = odes.chaotic_lorenz(initial_states=lambda rng, n: rng.uniform(9, 11, (n, 3)))
    with pytest.warns(
        tthjb.SolverWarning, match="suboptimal: the law has a median optimality gap of ...\\."
    ):
        law = solve(problem, method="trajectory", n=3, rank=1, trajectories=8)
    assert not law.report.converged
    assert law.report.median_gap > 5


def test_the_other_points_of_rest_are_found(rng):
    """The centres of the two wings. Points far beyond the initial states would be ignored."""
    problem = odes.chaotic_lorenz(domain=35).standard
    starts = np.abs(problem.uniform(rng, 32))
    starts[::2, :2] *= -1
    found = 35 * rest_points.rest_points(OptimiserFlow.of(problem, starts), starts)
    assert {tuple(x) for x in found.round(3).tolist()} == {(8.485, 8.485, 27), (-8.485, -8.485, 27)}


def test_the_fit_of_v_can_be_switched_off():
    """On a smaller box, the V that steers can be so accurate that no other is fitted."""
    problem, x = systems.van_der_pol(domain=3.0), [[1.0, -1], [0.3, 2]]
    options = {"method": "trajectory", "n": 3, "rank": 1, "audit": False}
    plain, fitted = (solve(problem, fit_value=flag, **options) for flag in (False, True))
    assert (plain(x) == fitted(x)).all()
    assert [law.report.details["value"] for law in (plain, fitted)] == ["steers", "fitted to runs"]
    states = problem.sample(15)
    costs = np.array([tthjb.simulate(problem, plain, x0).cost for x0 in states])
    before, after = (np.median(np.abs(law.value(states) / costs - 1)) for law in (plain, fitted))
    assert after < min(0.04, before / 2)
    assert relative(plain(x), -plain.gradient(x)[:, 1:] / 2) < 1e-12


def test_the_audit_can_be_switched_off():
    law = solve(systems.explosive(), method="trajectory", n=5, audit=False)
    assert np.isnan([law.report.median_gap, law.report.worst_gap]).all()
    assert "gap" not in repr(law)


@given(st.integers(0, 1000))
def test_the_gradient_of_a_fitted_value(seed):
    rng, problem = np.random.default_rng(seed), odes.weak_pendulum(angles=[0]).standard
    x = problem.uniform(rng, 30)
    features = imitation.choose_features(OptimiserFlow.of(problem, x), x, 0.05)
    value = CostToGo(features, random_network([features.count, 8, 8, 1], rng))
    ahead, back = (value(x[0] + step * np.eye(2))[0] for step in (1e-6, -1e-6))
    assert relative(value(x[:1])[1][0], (ahead - back) / 2e-6) < 1e-6
