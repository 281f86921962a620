"""Controllers and checkpoints: round trips, old files, damage and interruption."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import systems
from sources import STORED
from systems import METHODS, extended, relative, solve

import tthjb
from tthjb.arguments import limits
from tthjb.galerkin.iteration import Galerkin
from tthjb.law.content import FORMAT, VERSION
from tthjb.storage import archive
from tthjb.storage.archive import read_archive
from tthjb.trajectory.tensor_train import TensorTrainFit

pytestmark = pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
SMALL = {"galerkin": {}, "trajectory": {"n": 5, "rank": 3, "trajectories": 8}}


@pytest.fixture
def saved(tmp_path):
    tthjb.lqr(systems.van_der_pol()).save(tmp_path / "law.tthjb")
    return tmp_path / "law.tthjb"


def test_a_loaded_law_is_identical(any_law, tmp_path):
    problem, law = any_law
    law.save(tmp_path / "law")
    general = law.actuator.function is not None
    loaded, x = tthjb.load(tmp_path / "law", problem if general else None), problem.sample(9)
    for part in ("__call__", "value", "gradient"):
        assert (getattr(loaded, part)(x) == getattr(law, part)(x)).all()
    assert repr(loaded) == repr(law)


def test_a_general_actuator_comes_from_the_problem(tmp_path):
    law = solve(systems.vamvoudakis_lewis(), n=3)
    law.save(tmp_path / "law")
    assert tthjb.load(tmp_path / "law").value([1, 1]) == law.value([1, 1])
    with pytest.raises(ValueError, match=r"load\(path, problem\)"):
        tthjb.load(tmp_path / "law")([1, 1])
    with pytest.raises(ValueError, match="another actuator"):
        tthjb.load(tmp_path / "law", systems.van_der_pol())


@pytest.mark.parametrize(
    "kind", ["quadratic", "polynomial", extended("anchored"), extended("completed")]
)
def test_controllers_of_version_1_still_open(kind):
    law = tthjb.load(STORED / f"v1_{kind}.tthjb")
    expected = json.loads((STORED / "v1_expected.json").read_text())
    assert law.form.kind == kind
    assert relative(law(expected["x"]), expected[kind]["u"]) < 1e-12
    assert relative(law.value(expected["x"]), expected[kind]["value"]) < 1e-12


@pytest.mark.parametrize("name", [extended("reactor"), "reduced", extended("switching")])
def test_controllers_of_version_2_still_open(name):
    law = tthjb.load(STORED / f"v2_{name}.tthjb")
    expected = json.loads((STORED / "v2_expected.json").read_text())[name]
    assert relative(law(expected["x"]), expected["u"]) < 1e-12
    assert relative(law.value(expected["x"]), expected["value"]) < 1e-12


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("method", METHODS)
def test_stored_checkpoints_still_resume(method, version, tmp_path):
    path = shutil.copy(STORED / f"v{version}_{method}.checkpoint", tmp_path)
    before = read_archive(path, "tthjb checkpoint", version)["state"]["history"]
    options = {"scheme": "implicit"} if (method, version) == ("galerkin", 2) else SMALL[method]
    law = solve(systems.van_der_pol(), method=method, checkpoint=path, seed=0, **options)
    assert law.report.converged
    assert law.report.history[: len(before)] == before != []


def rewrite(path, name, content):
    with zipfile.ZipFile(path) as file:
        members = {member: file.read(member) for member in file.namelist()}
    with zipfile.ZipFile(path, "w") as file:
        for member, data in (members | {name: content(members[name])}).items():
            file.writestr(member, data)


def test_truncated_and_foreign_files(saved):
    whole = saved.read_bytes()
    for data in (b"", whole[: len(whole) // 2], whole[:-1], b"text", whole[::-1]):
        saved.write_bytes(data)
        with pytest.raises(ValueError, match="not a tthjb controller file"):
            tthjb.load(saved)
    with pytest.raises(ValueError, match="holds a tthjb checkpoint"):
        tthjb.load(STORED / "v1_galerkin.checkpoint")


def test_a_newer_file(saved):
    rewrite(saved, "header.json", lambda text: text.replace(b'"version": 6', b'"version": 99'))
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        tthjb.load(saved)


def test_nothing_is_unpickled(saved):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{"a": 1}]), allow_pickle=True)
    rewrite(saved, "0.npy", lambda _: pickled.getvalue())
    with pytest.raises(ValueError, match="damaged.*allow_pickle=False"):
        tthjb.load(saved)


def test_the_size_limit(saved, monkeypatch):
    law = tthjb.load(saved)
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    for call in (tthjb.load, law.save):
        with pytest.raises(ValueError, match="past the limit"):
            call(saved)


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    law, before = tthjb.load(saved), saved.read_bytes()

    def full(*args, **options):
        raise OSError("no space left")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="no space"):
        law.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("method", "problem"),
    [
        ("galerkin", tthjb.models.allen_cahn(6)),
        ("galerkin", tthjb.models.allen_cahn(4, u_max=2)),
        extended("trajectory", systems.van_der_pol(u_max=3)),
    ],
)
def test_ctrl_c_keeps_the_work_and_a_resumed_solve_ends_the_same(
    method, problem, tmp_path, monkeypatch
):
    solver = Galerkin if method == "galerkin" else TensorTrainFit
    options, x = {"method": method, **SMALL[method]}, problem.sample(9)
    whole, step = solve(problem, **options), solver.step

    def interrupted(self, state):
        new = step(self, state)
        if len(new.history) == 4:
            raise KeyboardInterrupt
        return new

    with monkeypatch.context() as patch:
        patch.setattr(solver, "step", interrupted)
        with pytest.warns(tthjb.SolverWarning) as caught:
            early = solve(problem, checkpoint=tmp_path / "work", **options)
    assert "Ctrl-C" in str(caught[0].message)
    assert (early.report.outcome, len(early.report.history)) == ("interrupted", 3)
    assert np.isfinite(early(x)).all()
    resumed = solve(problem, checkpoint=tmp_path / "work", **options)
    assert relative(resumed(x), whole(x)) < 1e-12


def test_a_checkpoint_of_something_else_is_left_alone(saved, tmp_path):
    problem, path = systems.van_der_pol(), tmp_path / "work"
    solve(problem, checkpoint=path, max_iterations=1)
    before = path.read_bytes()
    for other, n in ((problem.replace(gamma=2), 5), (problem, 4)):
        with pytest.raises(ValueError, match="another problem or other settings"):
            solve(other, n=n, checkpoint=path)
    assert path.read_bytes() == before
    with pytest.raises(ValueError, match="holds a tthjb controller"):
        solve(problem, checkpoint=saved)


def test_progress_shows_unless_silenced(capsys):
    tthjb.solve(systems.van_der_pol(), method="galerkin")
    assert "galerkin: step" in capsys.readouterr().err
    solve(systems.van_der_pol())
    assert capsys.readouterr() == ("", "")


def test_every_flipped_bit_in_an_array_header_is_refused(tmp_path):
    tthjb.lqr(tthjb.Problem.linear(-np.eye(30), np.ones(30))).save(path := tmp_path / "law")
    whole = path.read_bytes()
    for at in range(start := whole.index(b"NUMPY"), start + 80):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            tthjb.load(path)


def test_an_infinite_version(saved):
    rewrite(saved, "header.json", lambda text: text.replace(b'ion": 6', b'ion": Infinity'))
    with pytest.raises(ValueError, match="damaged"):
        tthjb.load(saved)


@pytest.mark.parametrize(
    "name", [extended("v1_completed"), "v1_polynomial", extended("v2_reactor"), "v2_reduced"]
)
def test_any_array_cut_short_is_refused(name, tmp_path):
    with zipfile.ZipFile(STORED / f"{name}.tthjb") as file:
        arrays = {n: np.load(io.BytesIO(file.read(n))) for n in file.namelist()[1:]}
    arrays = {n: array for n, array in arrays.items() if array.size}
    for member, array in arrays.items():
        for axis in np.flatnonzero(np.array(array.shape) > 1):
            path, short = Path(shutil.copy(STORED / f"{name}.tthjb", tmp_path)), io.BytesIO()
            np.save(short, np.delete(array, -1, axis))
            rewrite(path, member, lambda _, short=short: short.getvalue())
            with pytest.raises(ValueError, match="damaged"):
                tthjb.load(path)


def test_saving_follows_links_keeps_the_mode_and_knows_the_home_folder(saved, monkeypatch):
    law, link = tthjb.lqr(systems.explosive()), saved.with_name("link")
    link.symlink_to(saved)
    saved.chmod(0o600)
    law.save(link)
    assert (link.is_symlink(), tthjb.load(saved).dim) == (True, 1)
    assert saved.stat().st_mode & 0o777 == 0o600
    monkeypatch.setenv("HOME", str(saved.parent))
    law.save("~/other")
    assert tthjb.load("~/other")([1]) == tthjb.load(saved.with_name("other"))([1]) == law([1])


@pytest.mark.parametrize("cap", [{"max_rank": 4}, {"max_memory": 4e-4}])
def test_a_capped_solve_goes_on_under_a_higher_cap(cap, tmp_path):
    problem, options = tthjb.models.allen_cahn(6), {"tol": 1e-5, "checkpoint": tmp_path / "work"}
    assert solve(problem, **cap, **options).report.outcome.endswith("_cap")
    law, x = solve(problem, **options), problem.sample(9)
    assert law.report.converged
    assert relative(law.value(x), solve(problem, tol=1e-5).value(x)) < 1e-3


@pytest.mark.parametrize("other", [{"shift": 7}, {"initial": "zero"}])
def test_a_checkpoint_knows_its_shift_and_first_guess(other, tmp_path):
    solve(systems.van_der_pol(), checkpoint=tmp_path / "work", max_iterations=1)
    with pytest.raises(ValueError, match="other settings"):
        solve(systems.van_der_pol(), checkpoint=tmp_path / "work", **other)


def test_a_disk_that_cannot_be_written(saved, monkeypatch):
    def full(*args, **options):
        raise OSError("no space left")

    with monkeypatch.context() as patch:
        patch.setattr(Galerkin, "start", None)  # so that any work would fail otherwise
        with pytest.raises(ValueError, match="cannot be written"):
            solve(systems.van_der_pol(), checkpoint=saved / "below a file")
    monkeypatch.setattr(archive, "write_archive", full)
    with pytest.warns(tthjb.SolverWarning, match="was not written"):
        assert solve(systems.van_der_pol(), checkpoint=saved.with_name("work")).report.converged


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("simulated_first", [False, True])
def test_a_run_does_not_change_which_problem_a_checkpoint_belongs_to(
    method, simulated_first, tmp_path
):
    options = SMALL[method] | {"method": method, "checkpoint": tmp_path / "work"}
    plain, used = systems.van_der_pol(), systems.van_der_pol()
    tthjb.simulate(used, None, [1, 0], 1)
    first, second = (used, plain) if simulated_first else (plain, used)
    begun = solve(first, max_iterations=1, **options).report.history
    assert solve(second, max_iterations=2, **options).report.history[:1] == begun


def test_a_stored_checkpoint_with_derived_units_resumes(tmp_path):
    """Release dbfc431 wrote it after a run of `simulate`."""
    path = shutil.copy(STORED / "v2_after_a_run.checkpoint", tmp_path)
    before = read_archive(path, "tthjb checkpoint", 2)["state"]["history"]
    assert solve(systems.van_der_pol(), checkpoint=path, seed=0).report.history[:1] == before


def swaying(gain):
    def g(x):
        return np.column_stack([0 * x[:, 0], gain(x[:, 0])])

    return systems.van_der_pol(domain=1).replace(actuator=g)


@pytest.mark.parametrize("method", METHODS)
def test_an_actuator_is_compared_all_over_the_box(method, tmp_path):
    problem, path = systems.vamvoudakis_lewis(domain=1), tmp_path / "law"  # g₂ = 2 + cos 2x₁
    law = solve(problem, method=method, **SMALL[method])
    law.save(path)
    tthjb.load(path).save(path)  # which keeps the samples
    assert tthjb.load(path, problem.replace(domain=2))([1, 1]) == law([1, 1])
    for other in (lambda x: 3 + 0 * x, lambda x: 2 + np.cos(2 * x) + 0.01 * (x > 0.9)):
        with pytest.raises(ValueError, match="another actuator.*differ at x"):
            tthjb.load(path, swaying(other))


def test_a_file_without_samples_of_its_actuator_loads_with_a_warning():
    problem = swaying(lambda x: 2 + np.cos(2 * x))
    with pytest.warns(tthjb.SolverWarning, match="could not be checked"):
        old = tthjb.load(STORED / "v2_general.tthjb", problem)
    assert old([1, 1]) == pytest.approx(solve(problem)([1, 1]), rel=1e-3)


@pytest.mark.extension
def test_a_checkpoint_of_version_5_resumes(tmp_path):
    path = shutil.copy(STORED / "v5_trajectory.checkpoint", tmp_path)
    before = read_archive(path, "tthjb checkpoint", 5)["state"]["history"]
    options = SMALL["trajectory"] | {"method": "trajectory", "seed": 0, "max_iterations": 3}
    assert solve(systems.van_der_pol(), checkpoint=path, **options).report.history[:2] == before


def test_a_controller_of_version_6_opens():
    law = tthjb.load(STORED / "v6_continued.tthjb")
    expected = json.loads((STORED / "v6_expected.json").read_text())
    assert relative(law(expected["x"]), expected["u"]) < 1e-12
    assert relative(law.value(expected["x"]), expected["value"]) < 1e-12


def test_a_network_from_a_checkpoint_is_saved_and_its_earlier_files_open(tmp_path, rng):
    law = tthjb.load(STORED / "v2_switching.tthjb")
    x = rng.standard_normal((9, law.dim))
    network = law.steering.network
    object.__setattr__(network, "layers", list(network.layers))  # as a checkpoint gives them
    law.save(tmp_path / "law")
    content = read_archive(tmp_path / "law", FORMAT, VERSION)
    written = content["value"]["steering"]["network"]
    written["layers"] = written["layers"]["items"]
    archive.write_archive(tmp_path / "bare", FORMAT, VERSION, content)
    for name in ("law", "bare"):
        assert np.array_equal(tthjb.load(tmp_path / name)(x), law(x))
