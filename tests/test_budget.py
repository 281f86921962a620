"""The time limit, Ctrl-C, the progress line and the second core."""

import os
import subprocess
import sys
import threading
import time
from functools import partial

import loky
import numpy as np
import pytest
import systems
from systems import solve

import tthjb
from tthjb import SolverWarning, clock, progress
from tthjb.methods import workers
from tthjb.methods.trajectory import audit, imitation, smooth, switching
from tthjb.methods.trajectory.exploration import Explorer
from tthjb.methods.workers import Workers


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
        (imitation, "untrained", clock.OutOfTime, {"lqr", None}),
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
    assert all(phase in shown for phase in ("searching", "fitting a smooth law", "auditing"))


def test_the_progress_line_moves_while_nothing_reports(monkeypatch):
    monkeypatch.setattr(progress, "_TICK", 0.01)
    with progress.line("work", "{elapsed}", True) as bar:
        monkeypatch.setattr(bar, "refresh", (moved := threading.Event()).set)
        assert moved.wait(60)


def test_f_is_called_once_for_each_evaluation():
    calls = []

    def f(x, u):
        calls.append(len(x))
        return np.column_stack([x[:, 1], np.cos(x[:, 0]) * (u[:, 0] + u[:, 1] * x[:, 1]) - 1])

    problem = tthjb.Problem.from_dynamics(f, 2, 2, domain=1).standard
    x = problem.uniform(np.random.default_rng(0), 5)
    flow = tthjb.rollout.flow.Flow.of(problem, x)
    calls.clear()
    flow.rest(x, x)
    problem.drift(x)
    assert calls == [5, 5]


def when_ready(pool):
    """A first task, which leaves the others to the second process."""
    pool._ready.result()
    time.sleep(0.5)
    return os.getpid()


def only_here(pid):
    return 1 / (os.getpid() == pid)


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)


def test_a_task_that_fails_elsewhere_is_done_here(two_cores):
    pool = Workers(True, partial(np.ones, 2))
    assert len(set(pool(partial(when_ready, pool), os.getpid))) == 2
    assert pool(partial(when_ready, pool), partial(only_here, os.getpid()))[1] == 1
    lock = threading.Lock()  # which cannot be sent
    assert pool(int, lambda: lock.locked()) == [0, False]
    pool.close()


def test_a_process_that_sees_other_functions_is_not_used(two_cores, monkeypatch):
    monkeypatch.setattr(workers, "_POLL", 0.2)  # a variable of a module, changed after its import
    pool = Workers(True, lambda: np.array([sys.modules["tthjb.methods.workers"]._POLL]))
    assert set(pool(partial(when_ready, pool), os.getpid)) == {os.getpid()}
    pool.close()


def test_one_core_and_two_give_the_same_law():
    program = """
import sys, warnings, loky, tthjb
from tthjb.compendium.experiments.plants import oscillator
from tthjb.methods import solve, workers
from tthjb.methods.trajectory import stopping

def share(self, tasks, share=workers.Workers._share):  # every second task runs elsewhere
    if self._started():
        self._ready.result()
    return share(self, tasks)

warnings.simplefilter("ignore")
solve.allowed_threads = loky.cpu_count = lambda: int(sys.argv[1])
workers.Workers._share, stopping._HOPELESS, stopping._MOST_ROUNDS = share, {0: -1}, 1
problem = oscillator()
law = tthjb.solve(problem, method="trajectory", progress=False)
print(law.report.details["kept"], law.report.worst_gap, law(problem.sample(3)).tolist())
"""
    runs = [
        subprocess.Popen([sys.executable, "-c", program, cores], stdout=-1, stderr=-1, text=True)
        for cores in "12"
    ]
    one, two = (run.communicate() for run in runs)
    assert one == two
    assert one[0].startswith("switching"), one[1]
