"""The time limit, Ctrl-C and the progress line."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
import systems
from systems import solve

import tthjb
from tthjb import SolverWarning, display, resources, stability
from tthjb.compendium.experiments.survey import sparse_plant
from tthjb.extensions.large import reducer
from tthjb.extensions.open_loop.flow import SearchFlow
from tthjb.extensions.stochastic import self_check
from tthjb.extensions.trajectory import audit, imitation, smooth, switching
from tthjb.extensions.trajectory.exploration import Explorer


@pytest.mark.parametrize("method", ["galerkin", "trajectory"])
def test_a_time_limit_gives_a_law_and_a_checkpoint(method, tmp_path):
    problem, options = systems.van_der_pol(), {"method": method, "checkpoint": tmp_path / "work"}
    with pytest.warns(SolverWarning) as caught:
        law = solve(problem, n=5, time_limit=1e-9, **options)
    assert "time_limit: stopped by time_limit" in str(caught[0].message)
    assert np.isfinite(law([1, 1])).all()
    assert np.isnan(law.report.median_gap)
    assert solve(problem, n=5, time_limit=1e6, **options).report.converged
    with pytest.raises(ValueError, match="time_limit must be positive"):
        solve(problem, method=method, time_limit=0)


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
@pytest.mark.parametrize(
    ("owner", "name", "cause", "kept"),
    [
        (Explorer, "first_search", KeyboardInterrupt, {"lqr"}),
        (imitation, "untrained_law", resources.OutOfTime, {"lqr", None}),
        (audit.Auditor, "audit", KeyboardInterrupt, {"switching"}),
    ],
)
def test_a_solve_that_is_cut_short_does_no_more_work(owner, name, cause, kept, monkeypatch):
    def stop(*_):
        for module, step in ((switching, "step"), (smooth.Smooth, "step"), (audit, "follow")):
            monkeypatch.setattr(module, step, None)
        raise cause

    systems.shorten(monkeypatch)
    monkeypatch.setattr(switching, "_STEPS", 300)
    monkeypatch.setattr(owner, name, stop)
    law = solve(systems.chaotic_lorenz(), method="trajectory")
    assert law.report.outcome == ("interrupted" if cause is KeyboardInterrupt else "time_limit")
    assert law.report.details.get("kept") in kept
    assert np.isfinite([*law([1, 2, 3]), law.value([1, 2, 3])]).all()


def test_the_progress_line_names_its_phases(capsys):
    tthjb.solve(systems.reactor(), method="trajectory")
    shown = capsys.readouterr().err
    assert all(phase in shown for phase in ("searching", "fitting a smooth law", "validating"))


def test_the_progress_line_moves_while_nothing_reports(monkeypatch):
    monkeypatch.setattr(display, "_TICK", 0.01)
    with display.progress_line("work", "{elapsed}", True) as bar:
        monkeypatch.setattr(bar, "refresh", (moved := threading.Event()).set)
        assert moved.wait(60)


def test_f_is_called_once_for_each_evaluation():
    calls = []

    def f(x, u):
        calls.append(len(x))
        return np.column_stack([x[:, 1], np.cos(x[:, 0]) * (u[:, 0] + u[:, 1] * x[:, 1]) - 1])

    problem = tthjb.Problem.from_dynamics(f, 2, 2, domain=1).standard
    x = problem.uniform(np.random.default_rng(0), 5)
    flow = SearchFlow.of(problem, x)
    calls.clear()
    flow.rest(x, x)
    problem.drift(x)
    assert calls == [5, 5]


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
@pytest.mark.parametrize(
    ("owner", "name", "problem", "options"),
    [
        (self_check, "judge", systems.van_der_pol(horizon=1), {}),
        (reducer, "compare", sparse_plant(16), {"method": "trajectory"}),
        (stability, "by_simulation", tthjb.Problem.linear([[-1]], [1], u_min=0), {}),
    ],
)
def test_the_time_limit_ends_a_check(owner, name, problem, options, monkeypatch):
    check = getattr(owner, name)

    def late(*arguments):
        monkeypatch.setattr(resources, "time", SimpleNamespace(perf_counter=lambda: 1e15))
        check(*arguments)
        pytest.fail("the check ran to its end")

    monkeypatch.setattr(owner, name, late)
    report = solve(problem, time_limit=1e6, **options).report
    assert "time_limit" in repr(report)
    assert report.stabilising is None
