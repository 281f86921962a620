"""The time limit, Ctrl-C and the progress line."""

import threading

import numpy as np
import pytest
import systems
from systems import METHODS, solve
from threadpoolctl import threadpool_info, threadpool_limits

import tthjb
from tthjb import SolverWarning, display


@pytest.mark.parametrize("method", METHODS)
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


def test_the_progress_line_moves_while_nothing_reports(monkeypatch):
    monkeypatch.setattr(display, "_TICK", 0.01)
    with display.progress_line("work", "{elapsed}", True) as bar:
        monkeypatch.setattr(bar, "refresh", (moved := threading.Event()).set)
        assert moved.wait(60)


def test_solves_in_two_threads_restore_the_users_setting():
    """The first to begin is also the first to end, so their limits are not nested."""
    begun, ended = threading.Event(), threading.Event()

    def second(step):
        begun.set()
        assert ended.wait(300)

    def first(step):
        if not begun.is_set():
            other.start()
            assert begun.wait(300)

    problem = systems.van_der_pol()
    other = threading.Thread(
        target=lambda: tthjb.solve(problem, method="galerkin", progress=False, callback=second)
    )
    with threadpool_limits(2):
        solve(problem, callback=first)
        ended.set()
        other.join()
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}
