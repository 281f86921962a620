"""Stored results: provenance, old versions, kills, and cases side by side."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import joblib
import numpy as np
import pytest
from cases import counted, killed_once, square
from distributed import LocalCluster
from seeding import shifted
from sources import STORED
from systems import solve

import tthjb
from tthjb.compendium import status
from tthjb.compendium.case import Case
from tthjb.compendium.experiments.theorem import ranks
from tthjb.compendium.scheduling import local, on_cluster
from tthjb.compendium.store import Store
from tthjb.compendium.study import Study
from tthjb.problem.fingerprint import differences
from tthjb.trajectory.processes import Died


def test_a_result_is_filed_under_its_inputs_with_its_provenance(store):
    record = store.compute(Case.of(square, x=2))
    assert store.read(Case.of(square, x=2.0)) == record
    assert store.read(Case.of(square, x=3)) is None
    assert record["result"]["y"] == 4
    assert record["provenance"]["packages"]["tthjb"] == tthjb.__version__
    wanted = {
        "commit",
        "revisions",
        "fingerprint",
        "seed",
        "hardware",
        "threads",
        "seconds",
        "date",
    }
    assert wanted <= record["provenance"].keys()


def test_results_from_before_a_date_count_as_missing(store):
    case = Case.of(square, x=2)
    record = store.compute(case)
    assert replace(store, since="2000").read(case) == record
    assert replace(store, since="9999").read(case) is None


def test_results_of_version_1_still_open(tmp_path):
    record = Store(STORED, tmp_path).read(Case.of(ranks, d=8, tol=1e-8))
    assert record["result"]["ranks"] == [3, 4, 5, 6, 5, 4, 3]


def test_results_of_version_2_still_open(tmp_path):
    case = Case.of(ranks, d=6, tol=1e-8)
    record = Store(STORED, tmp_path).read(case)
    assert (record["version"], record["result"]["ranks"]) == (2, [3, 4, 5, 4, 3])
    assert differences(record["provenance"]["fingerprint"], case.fingerprint) == []


def test_damaged_and_newer_results_are_refused_and_left_alone(store):
    case = Case.of(square, x=2)
    newer = json.dumps(store.compute(case) | {"version": 3})
    path = next(store.results.iterdir())
    for text, message in ((newer, "Upgrade"), (newer[:50], "damaged"), ("[]", "damaged")):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            store.compute(case)
        assert path.read_text() == text


def test_failures_and_dead_workers_lose_no_other_case(store):
    cases = [Case.of(square, x=x) for x in (13, -1, 2, 3)]
    found = {case.inputs["x"]: outcome for case, outcome in local(store, cases, 2)}
    assert isinstance(found[13], Died)
    assert "negative" in str(found[-1])
    assert [store.read(case)["result"]["y"] for case in cases[2:]] == [4, 9]


def test_a_failure_in_this_process_loses_no_other_case(store, monkeypatch):
    monkeypatch.delattr("os.fork")  # as on Windows
    (_, error), (case, record) = local(store, [Case.of(square, x=x) for x in (-1, 2)], 2)
    assert "negative" in str(error)
    assert store.read(case) == record
    assert record["result"]["y"] == 4


def test_workers_share_the_cores(store):
    outcomes = local(store, [Case.of(square, x=x) for x in (1, 2)], 2)
    assert sum(record["result"]["threads"] for _, record in outcomes) <= max(joblib.cpu_count(), 2)


def test_two_runs_at_once_compute_a_case_once(store):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: list(local(store, [Case.of(counted)], 1)), range(2))
    assert first == second
    assert (store.cache / "calls").read_text() == "."


def test_a_solve_killed_in_a_write_resumes_to_the_same_result(store):
    (_, death), (_, record) = local(store, [Case.of(killed_once, seed=shifted())] * 2, 1)
    problem = tthjb.models.allen_cahn(6)
    with pytest.warns(tthjb.SolverWarning):
        law = solve(problem)
    assert isinstance(death, Died)
    assert record["result"]["value"] == pytest.approx(law.value(problem.x0), rel=1e-12)
    # Four steps were kept; the disk is tested, and the last checkpoint and the law are written.
    assert record["result"]["writes"] == len(law.report.history) - 4 + 3


def test_a_damaged_law_in_the_cache_is_computed_again(store):
    problem = tthjb.models.allen_cahn(3)
    law, (path,) = store.law(problem, {}, method="galerkin"), store.cache.glob("*.tthjb")
    path.write_bytes(path.read_bytes()[:200])
    assert (
        store.law(problem, {}, method="galerkin")(problem.x0)
        == law(problem.x0)
        == tthjb.load(path)(problem.x0)
    )


def test_a_dask_cluster(store):
    cases = [Case.of(square, x=x) for x in (-1, 2, 3)]
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        found = {c.inputs["x"]: o for c, o in on_cluster(store, cases, cluster.scheduler_address)}
    assert "negative" in str(found[-1])
    assert store.read(cases[2])["result"] == {"y": 9, "threads": 1}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells the two peaks apart")
def test_the_peak_memory_of_a_process_is_not_that_of_its_parent():
    held = np.ones(50_000_000)
    code = "from tthjb.compendium import provenance; print(provenance.provenance()['peak_gb'])"
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert 0.01 < float(child.stdout) < held.nbytes / 1e9


@pytest.mark.parametrize(
    "damage", [lambda text: text[:50], lambda text: text.replace('"result":', '"x":')]
)
def test_a_damaged_result_is_computed_again_on_request(store, damage):
    case = Case.of(square, x=2)
    store.compute(case)
    path = next(store.results.iterdir())
    for again in (replace(store, since="2000"), replace(store, refresh=True)):
        path.write_text(damage(path.read_text()))
        assert status._describe(store, case)[0] == "damaged"
        assert again.compute(case)["result"]["y"] == 4


def test_a_checkpoint_with_a_flipped_bit_is_computed_again(store, monkeypatch):
    problem = tthjb.models.allen_cahn(3)
    with monkeypatch.context() as patch:
        patch.setattr(tthjb.Law, "save", None)  # which leaves the checkpoint behind
        with pytest.raises(TypeError):
            store.law(problem, {}, method="galerkin")
    (path,) = store.cache.glob("*.checkpoint")
    whole = bytearray(path.read_bytes())
    whole[whole.index(b"NUMPY") + 130] ^= 1
    path.write_bytes(whole)
    assert store.law(problem, {}, method="galerkin").report.converged


def test_an_own_result_that_does_not_record_its_code_is_shown_only_on_request(home, capsys):
    case = Case.of(square, x=2)

    def run(**settings):
        study = Study({"profile": "paper"} | settings)
        study.plan(case)
        study.run()
        return study

    study = run()
    assert "1 stored." in run().origin()
    del (record := study.store.read(case))["provenance"]["code"]
    study.store.write(case, record)
    assert "1 stored and unchecked" in run(stored_only=True).origin()
    assert "may be out of date" in capsys.readouterr().out
    assert "computed in this run" in run().origin()
