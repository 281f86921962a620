"""A trajectory solve that is cut short, and one that resumes from an old checkpoint."""

import shutil

import numpy as np
import pytest
import systems
from helpers import shorten
from sources import STORED
from systems import solve

import tthjb
from tthjb import resources
from tthjb.compendium.experiments import survey
from tthjb.trajectory import audit, imitation, smooth, switching
from tthjb.trajectory.exploration import Explorer
from tthjb.law.file import read_archive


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

    shorten(monkeypatch)
    monkeypatch.setattr(switching, "_STEPS", 300)
    monkeypatch.setattr(owner, name, stop)
    law = solve(survey.chaotic_lorenz(), method="trajectory")
    assert law.report.outcome == ("interrupted" if cause is KeyboardInterrupt else "time_limit")
    assert law.report.details.get("kept") in kept
    assert np.isfinite([*law([1, 2, 3]), law.value([1, 2, 3])]).all()


def test_the_progress_line_names_its_phases(capsys):
    tthjb.solve(systems.reactor(), method="trajectory")
    shown = capsys.readouterr().err
    assert all(phase in shown for phase in ("optimising", "fitting a smooth law", "validating"))


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("v2_relaxed", systems.weak_pendulum),  # whose law was being fitted under a wider bound
        ("v2_switching", survey.chaotic_lorenz),
        ("v3_switching", survey.chaotic_lorenz),
    ],
)
def test_stored_checkpoints_of_hard_problems_still_resume(name, problem, monkeypatch, tmp_path):
    shorten(monkeypatch)
    path = shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    before = read_archive(path, "tthjb checkpoint", 3)["state"]["history"]
    options = {"checkpoint": path, "trajectories": 8, "seed": 0, "max_iterations": len(before) + 1}
    history = solve(problem(), method="trajectory", **options).report.history
    assert len(history) == len(before) + 1
    np.testing.assert_equal(history[:-1], before)
