"""A trajectory solve that is cut short, and one that resumes from an old checkpoint."""

import shutil

import numpy as np
import pytest
from helpers import brief, network_at_once
from sources import STORED
from systems import solve, van_der_pol

import tthjb
from tthjb import resources
from tthjb.check.check import Check
from tthjb.compendium.plants import odes
from tthjb.storage.archive import read_archive
from tthjb.trajectory import imitation, network_training
from tthjb.trajectory.tensor_train import TensorTrainFit


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
@pytest.mark.parametrize(
    ("owner", "name", "cause", "kept"),
    [
        (TensorTrainFit, "start", KeyboardInterrupt, {"lqr"}),
        (imitation, "untrained_law", resources.OutOfTime, {"lqr", None}),
        (Check, "held_out_trial", KeyboardInterrupt, {"switching"}),
    ],
)
def test_a_solve_that_is_cut_short_does_no_more_work(owner, name, cause, kept, monkeypatch):
    def stop(*_, **__):
        for solver in (network_training.NetworkTraining, TensorTrainFit):
            monkeypatch.setattr(solver, "step", None)
        if cause is KeyboardInterrupt:  # a time limit keeps some time for the check
            monkeypatch.setattr(Check, "careful_runs", None)
        raise cause

    monkeypatch.setattr(owner, name, stop)
    law = solve(van_der_pol(domain=2), method="trajectory", thresholds=network_at_once())
    assert law.report.outcome == ("interrupted" if cause is KeyboardInterrupt else "time_limit")
    assert law.report.details.get("kept") in kept
    assert np.isfinite([*law([1, 2]), law.value([1, 2])]).all()


def test_the_progress_line_names_its_phases(capsys):
    tthjb.solve(odes.reactor(), method="trajectory")
    shown = capsys.readouterr().err
    assert all(phase in shown for phase in ("tensor train", "fitting along", "checking the law"))


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("v2_relaxed", odes.weak_pendulum),  # whose law was being fitted under a wider bound
        ("v2_switching", odes.chaotic_lorenz),
        ("v3_switching", odes.chaotic_lorenz),
    ],
)
def test_stored_checkpoints_of_hard_problems_still_resume(name, problem, tmp_path):
    path = shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    before = read_archive(path, "tthjb checkpoint", 3)["state"]["history"]
    options = {"checkpoint": path, "trajectories": 8, "seed": 0, "max_iterations": len(before) + 1}
    history = solve(problem(), method="trajectory", thresholds=brief(), **options).report.history
    assert len(history) == len(before) + 1
    np.testing.assert_equal(history[:-1], before)
