"""The plain call when it is cut short: by its bound on work, its limits or Ctrl-C."""

import shutil

import numpy as np
import pytest
import systems
from helpers import brief, compiled
from sources import STORED
from systems import relative

import tthjb
from tthjb import resources
from tthjb.compendium.plants import odes, pdes
from tthjb.galerkin import bounded
from tthjb.storage.archive import read_archive
from tthjb.trajectory.network_training import NetworkTraining
from tthjb.trajectory.tensor_train import TensorTrainFit

pytestmark = pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")


def solve(problem, **options):
    return systems.solve(problem, method="auto", **options)


def galerkin_steps(law):
    return [step for step in law.report.history if "scheme" in step]


def test_the_bound_cuts_the_same_iteration_short_and_an_option_lifts_it(monkeypatch):
    monkeypatch.setattr(bounded, "_WORK", 0.05)
    problem = systems.manufactured(8)[0]
    whole = systems.solve(problem).report.history
    cut = galerkin_steps(solve(problem))
    assert 0 < len(cut) < len(whole)
    assert cut == whole[: len(cut)]
    assert galerkin_steps(solve(problem, tol=1e-3)) == whole


def test_the_bound_also_ends_the_assembly(monkeypatch):
    monkeypatch.setattr(bounded, "_SAMPLED_ENTRIES", 1000)
    law = solve(systems.manufactured(8)[0])
    assert (law.report.outcome, galerkin_steps(law)) == ("converged", [])


@pytest.mark.parametrize(
    ("solver", "problem"),
    [
        (bounded.BoundedStage, lambda: tthjb.models.allen_cahn(5, gamma=10, sigma=2)),
        (TensorTrainFit, lambda: pdes.zeldovich(7).problem.replace(domain=3)),
        (NetworkTraining, odes.chaotic_lorenz),
    ],
    ids=["galerkin", "tensor train", "network"],
)
def test_ctrl_c_and_a_checkpoint_at_every_stage(solver, problem, monkeypatch, tmp_path):
    problem, step = problem(), solver.step
    whole, x = solve(problem, thresholds=brief()), problem.sample(9)

    def interrupted(self, state):
        if state.history:
            raise KeyboardInterrupt
        return step(self, state)

    with monkeypatch.context() as patch:
        patch.setattr(solver, "step", interrupted)
        early = solve(problem, checkpoint=tmp_path / "work", thresholds=brief())
    assert (early.report.outcome, early.report.stabilising) == ("interrupted", True)
    resumed = solve(problem, checkpoint=tmp_path / "work", thresholds=brief())
    assert relative(resumed(x), whole(x)) < 1e-10
    assert len(resumed.report.history) == len(whole.report.history)
    for law in (early, resumed):
        law.save(tmp_path / "law")
        loaded = tthjb.load(tmp_path / "law")
        assert repr(loaded) == repr(law)
        assert relative(loaded(x), law(x)) < 1e-12
    assert relative(compiled(resumed, x, tmp_path), whole(x)) < 1e-9


def test_a_time_limit_keeps_time_for_the_check(monkeypatch):
    """The clock is not read: the stages' share of the time ends in the second step of the fit."""
    step, deadlines = TensorTrainFit.step, []

    def late(self, state):
        deadlines.append(resources._DEADLINE.get())
        if state.history:
            raise resources.OutOfTime
        return step(self, state)

    monkeypatch.setattr(TensorTrainFit, "step", late)
    before = resources.time.perf_counter()
    report = solve(odes.chaotic_lorenz(), time_limit=1e6).report
    assert deadlines[0] - before < 0.7e6
    assert report.outcome == "time_limit"
    assert 0.01 < report.median_gap <= report.worst_gap
    assert "checked_on" not in report.details
    assert "median optimality gap of" in report.message


def test_with_no_time_at_all_it_is_lqr():
    problem = systems.van_der_pol()
    law = solve(problem, time_limit=1e-9)
    assert (law.report.outcome, np.isnan(law.report.median_gap)) == ("time_limit", True)
    assert law([1, 1]) == pytest.approx(tthjb.lqr(problem)([1, 1]))


def test_a_checkpoint_of_the_old_default_resumes(tmp_path):
    path = shutil.copy(STORED / "v2_after_a_run.checkpoint", tmp_path)
    before = read_archive(path, "tthjb checkpoint", 2)["state"]["history"]
    report = solve(systems.van_der_pol(), checkpoint=path, seed=0).report
    assert (report.history[:1], report.outcome) == (before, "converged")


def test_a_checkpoint_with_later_stages_is_not_overwritten_by_one_method(tmp_path):
    problem, path = odes.chaotic_lorenz(), tmp_path / "work"
    assert solve(problem, checkpoint=path, max_iterations=6).report.outcome == "max_iterations"
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other settings"):
        systems.solve(problem, checkpoint=path)
    assert path.read_bytes() == before


def test_a_checkpoint_of_version_6_resumes(tmp_path):
    path = shutil.copy(STORED / "v6_stages.checkpoint", tmp_path)
    stages = read_archive(path, "tthjb checkpoint", 6)["stages"]
    before = [step for stage in stages.values() for step in stage["state"]["history"]]
    law = solve(odes.chaotic_lorenz(domain=10), checkpoint=path, seed=0, max_iterations=6)
    assert list(stages) == ["galerkin", "tensor train"]
    assert (law.report.history[:-1], len(law.report.history)) == (before, 6)
