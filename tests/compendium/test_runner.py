"""The tthjb command, notebook parameters, and what a figure says about itself."""

import csv
import errno
import json
import os
import re
import signal
import subprocess
import sys
import time
from functools import partial

import nbformat
import numpy as np
import pytest
from filelock import FileLock
from hypothesis import given
from hypothesis import strategies as st

from tthjb.compendium import parameters, runner, scorecard
from tthjb.compendium.cli import main
from tthjb.compendium.experiments.allen_cahn import trapezoid_cost
from tthjb.compendium.experiments.control_rank import pivoted_rank
from tthjb.compendium.scorecard.card import Card, fitted_power, near
from tthjb.compendium.scorecard.times import off_the_line
from tthjb.compendium.tables import agree, meets, published
from tthjb.tensor import exact
from tthjb.tensor.cross import Mapped

SMALL = ["ranks", "-p", "dimensions", "6", "-p", "tolerances", "1e-3"]  # two cases


@pytest.mark.parametrize(
    ("read", "typed", "meant"),
    [
        (parameters.number, "1e-3", 1e-3),
        (parameters.number, "inf", np.inf),
        (parameters.integer, 14.0, 14),
        (parameters.integer, " 14.0 ", 14),
        (parameters.integers, "10,14", [10, 14]),
        (parameters.integers, "[10, 14]", [10, 14]),
        (parameters.integers, [14.0, "10"], [10, 14]),
        (parameters.integers, 14, [14]),
        (parameters.numbers, "(1e-2; inf)", [0.01, np.inf]),
        (parameters.interval, "(-0.5, 0.2)", [-0.5, 0.2]),
        (parameters.interval, [-1, "0"], [-1, 0]),
        (parameters.non_negative, "0.0", 0),
        (parameters.flag, "false", False),
        (parameters.flag, True, True),
    ],
)
def test_parameters_are_read_as_meant(read, typed, meant):
    assert read("name", typed) == meant


@given(st.lists(st.floats(1e-12, 1e12), min_size=1), st.sampled_from([",", ", ", " "]))
def test_any_list_survives_typing(values, separator):
    assert parameters.numbers("name", separator.join(map(repr, values))) == sorted(set(values))


@pytest.mark.parametrize(
    ("read", "typed"),
    [
        (parameters.integer, 14.5),
        (parameters.integer, True),
        (parameters.number, "nan"),
        (parameters.number, "0,001"),
        (parameters.integers, "10-14"),
        (parameters.integers, []),
        (parameters.interval, "0.2,-0.5"),
        (parameters.flag, "flase"),
    ],
)
def test_unreadable_parameters_are_named(read, typed):
    with pytest.raises(ValueError, match="^size must"):
        read("size", typed)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["dimensoin"], "Did you mean 02_dimension"),
        (["2", "-p", "dimension", "4"], "Did you mean dimensions"),
        (["2", "-p", "n", "many"], "n must be a whole number"),
        (["2", "--seed", "1.5"], "seed must be a whole number"),
    ],
)
def test_the_command_refuses_before_it_runs(home, capsys, arguments, message):
    assert main(["reproduce", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not (home / "figures").exists()


def test_plain_papermill_from_another_folder(home, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("TTHJB_HOME", str(home))
    command = [sys.executable, "-m", "papermill", home / "notebooks/09_ranks.ipynb", "out.ipynb"]
    options = {"cwd": tmp_path_factory.mktemp("elsewhere"), "capture_output": True, "text": True}
    typed = ["-p", "dimensions", "4,6", "-p", "stored_only", "false", "-y", "tolerances: 1e-3"]
    assert subprocess.run(command + typed, **options).returncode == 0
    with (home / "figures/quick/theorem_ranks_table.csv").open() as file:
        head, *rows = csv.reader(file)
    assert (head, [row[0] for row in rows]) == (["d", "rank at 0.001"], ["4", "6"])
    misspelt = subprocess.run([*command, "-p", "tolerance", "0.1"], **options)
    assert misspelt.returncode != 0
    assert "Did you mean tolerances" in misspelt.stderr


def test_results_are_reused_refreshed_and_labelled(home, capsys):
    def said(*flags):
        assert main(["reproduce", *SMALL, "--profile", "paper", *flags]) == 0
        return (home / "figures/custom/09_ranks.ipynb").read_text()

    def status():
        capsys.readouterr()
        assert main(["status", *SMALL]) == 0
        return capsys.readouterr().out

    assert "2 missing" in status()
    assert "Results: 2 computed in this run." in said()
    assert "2 stored" in status()
    path = min((home / "data/results/paper").iterdir())
    record = json.loads(path.read_text())
    record["provenance"]["revisions"]["common"] = 0
    path.write_text(json.dumps(record))
    assert "1 stale, 1 stored" in status()
    assert "Results: 1 missing, 1 stored." in said("--stored-only")
    assert "Results: 1 computed in this run, 1 stored." in said()
    assert "Results: 2 computed in this run." in said("--recompute")
    assert not (home / "figures/paper").exists()
    assert {p.suffix for p in home.glob("figures/custom/theorem_ranks.*")} == {
        ".pdf",
        ".png",
        ".csv",
    }


def test_a_failed_case_sets_the_exit_status_and_loses_nothing(home, capsys):
    assert main(["reproduce", "degree", "-p", "d", "3", "-p", "degrees", "2,3"]) == 1
    assert "galerkin(d=3, n=2): ValueError: n must be at least 3" in capsys.readouterr().err
    assert len(list(home.glob("data/results/quick/*.json"))) == 2
    assert (home / "figures/quick/fig04_degree.png").exists()
    assert not (home / "data/results/paper").exists()


def test_missing_results_are_drawn_as_missing(home, monkeypatch):
    monkeypatch.setattr(runner, "cpu_count", lambda: 1)  # so that they run side by side
    assert main(["reproduce", "3", "14", "--profile", "paper", "--stored-only"]) == 0
    assert "LQR: missing" in (home / "figures/paper/fig03_closed_loop.csv").read_text()
    assert not (home / "data/results").exists()


def test_notebooks_run_side_by_side_and_the_benchmark_waits(home, monkeypatch, capsys):
    def execute(path, *_):
        (home / path.stem).write_text(os.environ.get("LOKY_MAX_CPU_COUNT", "all"))
        return ("it broke" if "degree" in path.stem else ""), 1.0

    monkeypatch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
    monkeypatch.setattr(runner, "_execute", execute)
    monkeypatch.setattr(runner, "cpu_count", lambda: 1)
    assert main(["reproduce", "benchmark", "degree", "ranks"]) == 1
    said = capsys.readouterr()
    assert "it broke" in said.err
    assert "Failed: 04_degree\n" in said.err
    assert said.out.index("09_ranks: done") < said.out.index("13_benchmark")
    cores = {path.name: path.read_text() for path in home.glob("[01]*")}
    assert cores == {"04_degree": "1", "09_ranks": "1", "13_benchmark": "all"}


def test_init_keeps_edited_files(home):
    (home / "notebooks/01_method.ipynb").write_text("mine")
    assert main(["init", "."]) == 0
    assert (home / "notebooks/01_method.ipynb").read_text() == "mine"


@pytest.mark.parametrize("profile", ["quick", "paper"])
def test_the_seed_shifts_every_case_and_switches_off_no_check(home, profile):
    plain, moved = (
        runner.plans(runner.find([]), {"profile": profile, "seed": seed}) for seed in (None, "7")
    )
    for (_, _, before), (_, typed, study) in zip(plain, moved, strict=True):
        assert (typed["seed"], study.seed, study.custom) == ("7", 7, False)
        assert list(study.cases) == [case.shifted(7).key for case in before.cases.values()]
        assert study.folder.name == {"quick": "quick", "paper": "custom"}[profile]


def test_a_test_of_stored_results_fails_on_one_that_is_missing(home, monkeypatch):
    monkeypatch.setenv("TTHJB_CHECK_STORED", "1")
    (plan,) = runner.plans(runner.find(["ranks"]), {})
    with pytest.raises(RuntimeError, match=r"ranks\(.* is missing"):
        plan.study.run()


@pytest.mark.parametrize(
    ("notebook", "given", "case"),
    [
        ("stabilising", {"bounded_d": 5}, "stabiliser(size=5, u_max=10.0"),
        ("fokker_planck", {"D": 63}, "method=trajectory"),
    ],
)
def test_a_parameter_brings_back_a_case_that_the_quick_profile_omits(home, notebook, given, case):
    for typed, expected in (({}, False), (given, True)):
        (plan,) = runner.plans(runner.find([notebook]), typed)
        assert any(case in str(c) for c in plan.study.cases.values()) == expected


def test_a_damaged_published_table_is_named(home):
    (home / "data/published/degree.csv").write_text("n,cost\n3,1.5\n4\n")
    with pytest.raises(ValueError, match="degree.csv is not"):
        published("degree")


def test_verdicts_follow_the_numbers():
    card = Card(None)
    for ours, change in (([1, 2.1], ""), ([1, 2.1], "other μ"), ([1, 2.5], ""), ([1, np.nan], "")):
        card.compare("x", [1, 2], ours, 0.1, change=change)
    verdicts = ["reproduced", "reproduced under a stated change", "not reproduced", "missing"]
    assert card.table()["verdict"].tolist() == verdicts
    assert {case.inputs.get("D") for case in scorecard.cases()} >= {63, 2047}


def test_a_rule_that_the_published_points_fail_judges_nothing():
    card, x = Card(None), np.array([1, 2, 4])
    for theirs, ours in ((x, 2 * x), (x, x**2), (x**2, x)):
        card.trend("power", "1", fitted_power(x), near(1, absolute=0.25), theirs, ours)
    assert card.table()["verdict"].tolist() == ["reproduced", "not reproduced", "not judged"]


def test_linear_growth_need_not_pass_through_zero():
    d = np.array([10.0, 12, 14, 15, 16, 20])
    assert off_the_line(d, 2.3 * d - 18) == 0
    assert off_the_line(d, d**3) > 0.25


def test_the_pivoted_rank_is_that_of_a_known_tensor(rng):
    """The cube of a sum over the modes has rank 4, and the count includes 4 of enrichment."""
    total = exact.additive([np.linspace(-1, 1, 8)] * 6)
    assert pivoted_rank(Mapped(lambda s: s**3, total), 6, 8, 1e-4, rng) == 4 + 4


def test_a_trapezoid_sum_overrates_a_steep_start():
    t = np.linspace(0, 5, 5001)
    assert trapezoid_cost(t, np.exp(-20 * t)) == pytest.approx(0.05 / np.tanh(1))


def test_a_missing_number_agrees_with_nothing():
    assert agree([1, 2], [1, 2.01], 0.01)
    assert not agree([1, np.nan], [1, 2], 0.01)
    assert not agree([1, 2], [1, np.nan], 0.01)
    assert meets([1, 2], [1, np.nan], 0.01)  # the paper has no such point
    assert not meets([1, np.nan], [1, 2], 0.01)


def test_a_foreign_kernel_a_long_tmpdir_and_an_accent_in_an_ascii_locale(tmp_path):
    folder, spec = (
        tmp_path / "th\N{LATIN SMALL LETTER E WITH GRAVE}se",
        tmp_path / "kernels/python3",
    )
    for path in (folder, spec, long := tmp_path / (100 * "t")):
        path.mkdir(parents=True)
    (spec / "kernel.json").write_text(
        '{"argv": ["false"], "display_name": "x", "language": "python"}'
    )
    settings = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "TMPDIR": str(long)}
    settings |= {"JUPYTER_PATH": str(tmp_path), "TTHJB_HOME": str(folder)}
    command = [sys.executable, "-m", "tthjb.compendium.cli", "reproduce", "ranks"]
    subprocess.run(command, env=os.environ | settings, cwd=folder, check=True)
    assert (folder / "figures/quick/theorem_ranks.png").exists()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_ends_the_command_and_all_its_processes(home, how):
    """The notebook's case holds a lock, which is free again once its process has ended."""
    notebook = nbformat.read(home / "notebooks/09_ranks.ipynb", 4)
    waits = """
import pathlib, time
def wait(store):
    pathlib.Path("working").touch()
    time.sleep(3600)
study.cases = {"wait": Case.of(wait)}
study.run(alone=True)
"""
    notebook.cells.append(nbformat.v4.new_code_cell(waits))
    nbformat.write(notebook, "own.ipynb")
    command = [sys.executable, "-m", "tthjb.compendium.cli", "reproduce", "own.ipynb", *SMALL[1:]]
    options = {"stdout": -1, "stderr": -1, "text": True, "start_new_session": True}
    heed_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # even in a background job
    with subprocess.Popen(command, preexec_fn=heed_ctrl_c, **options) as run:
        while not (home / "working").exists():
            assert run.poll() is None
            time.sleep(0.1)
        (os.killpg if how == signal.SIGINT else os.kill)(run.pid, how)  # Ctrl-C goes to the group
        said = run.communicate(timeout=300)[1]
    if how == signal.SIGINT:
        assert run.returncode == 130
        assert re.fullmatch(
            r"tthjb: interrupted. To resume, .* -p recompute \S+ at its end\n", said
        )
    with FileLock(next(home.glob("data/cache/quick/wait-*.lock")), timeout=300):
        assert run.returncode != 0


def test_a_quick_run_resumes_when_it_is_told_to(home):
    assert (
        main(["reproduce", *SMALL]) == main(["reproduce", *SMALL, "-p", "recompute", "false"]) == 0
    )
    assert "Results: 2 stored." in (home / "figures/quick/09_ranks.ipynb").read_text()


def test_an_interrupted_recomputation_resumes_as_its_message_says(home, capsys, monkeypatch):
    command = ["reproduce", *SMALL, "--profile", "paper", "--recompute"]
    assert main(command) == 0

    def one_case(paths, given):
        (plan,) = runner.plans(paths, given)
        plan.study.store.compute(next(iter(plan.study.cases.values())))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(runner, "reproduce", one_case)
        assert main(command) == 130
    advice = re.search(r"with (.*) at its end", capsys.readouterr().err)[1].split()
    files = sorted((home / "data/results/paper").iterdir())
    before = [file.read_text() for file in files]
    assert main([*command, *advice]) == 0
    assert sorted(file.read_text() == old for file, old in zip(files, before, strict=True)) == [
        False,
        True,
    ]


def test_a_full_disk_is_a_failure_that_names_its_file(home, capsys, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert main(["reproduce", *SMALL]) == 1
    assert (
        f"No space left on device: '{home}/figures/quick/09_ranks.ipynb'" in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    "typed", ["2 dimensions", "9 dimensions", "10 dimensions", "4 d", "7 points", "8 orders"]
)
def test_a_notebook_refuses_such_a_size_before_it_runs(home, capsys, typed):
    notebook, name = typed.split()
    assert main(["reproduce", notebook, "-p", name, "4000"]) == 2
    assert "4000 is past the limit" in capsys.readouterr().err
