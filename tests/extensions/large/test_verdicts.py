"""What a reduced model or an implicit step would hide is found on the full plant."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import SMALL, rod
from systems import solve

import tthjb
from tthjb import Problem, SolverWarning
from tthjb.extensions.large import agreement, oscillations, spectrum
from tthjb.galerkin.guess import regulator
from tthjb.plants import plant_of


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
        monkeypatch.setattr(oscillations, "_nearest", lambda *_: None)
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
    model, y = plant_of(problem).reducer.model, problem.initial_states
    law, plant = regulator(model.problem), plant_of(problem).sparse
    whole, tame = (
        agreement.compare(problem.standard, plant, model, law, x, int) for x in (y, y[:3])
    )
    assert tame.passed
    assert not whole.passed
    assert whole.unstabilised.tolist() == [False] * 3 + [True]
    with pytest.warns(SolverWarning, match="failed its check.*from 1 of 4 initial states"):
        report = solve(problem, audit=False, **SMALL).report
    assert (report.outcome, report.details["reduction_error"]) == ("unverified", np.inf)


def test_a_large_sparse_plant_has_the_same_rule():
    rates, x0 = np.append(-np.ones(149), 0.01), np.append(np.full(149, 1e5), 1)
    weights = sp.diags_array(np.append(np.full(149, 1e-10), 1))
    problem = Problem.semilinear(sp.diags_array(rates), None, np.ones(150), weights)
    assert tthjb.simulate(problem, None, x0).outcome == "unsettled"
