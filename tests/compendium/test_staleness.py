"""Which edits outdate a stored result or a cached law, and which do not."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from sources import ROOT, STORED

import tthjb
from tthjb.compendium import staleness
from tthjb.compendium.case import Case, Declaration
from tthjb.compendium.experiments import allen_cahn
from tthjb.compendium.experiments.theorem import ranks
from tthjb.compendium.staleness import REVISIONS, standing
from tthjb.compendium.store import Store
from tthjb.problem.fingerprint import differences, digest, fingerprint_of

PLAIN = systems.van_der_pol(u_max=2)


def changed(first, second):
    return differences(fingerprint_of(first), fingerprint_of(second))


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"drift": lambda x: PLAIN.drift(x)[:, ::-1]}, "drift"),
        ({"drift": lambda x: -PLAIN.drift(x)}, "drift"),
        ({"actuator": [1, 0]}, "actuator"),
        ({"state_cost": lambda x: x**2 @ [1, 1.000001]}, "state_cost"),
        ({"gamma": 1.000001}, "gamma"),
        ({"domain": [2, 2.1]}, "domain"),
        ({"u_min": -1}, "bounds"),
        ({"u_max": None}, "bounds"),
        ({"u_min": -np.inf}, "bounds"),
        ({"constraint": "clip"}, "constraint"),
        ({"discount": 0.1}, "discount"),
        ({"initial_states": np.eye(2)}, "initial_states"),
        ({"initial_states": lambda rng, count: rng.random((count, 2))}, "initial_states"),
    ],
)
def test_a_fingerprint_names_what_has_changed(change, part):
    other = PLAIN.replace(**change)
    assert part in changed(PLAIN, other)
    assert part in changed(other, PLAIN)
    assert digest(fingerprint_of(PLAIN)) != digest(fingerprint_of(other))


@given(st.floats(-1.49, 1.49), st.sampled_from(["drift", "state_cost"]))
def test_a_fingerprint_sees_a_narrow_edit_anywhere_in_the_box(centre, name):
    problem = tthjb.Problem(1, lambda x: x - x**3, [1], systems.squares, 1, 1.5)

    def edited(x):
        tent = np.maximum(0.01 - np.abs(x[:, 0] - centre), 0)
        return getattr(problem, name)(x).ravel() + tent * x[:, 0] ** 2

    assert changed(problem, problem.replace(**{name: edited})) == [name] or abs(centre) < 0.02


def test_an_edit_near_the_edge_outdates_a_law_and_its_checkpoint(store, tmp_path):
    plain = tthjb.Problem(1, lambda x: x - x**3, [1], systems.squares, 1, 1.5)
    walled = plain.replace(state_cost=lambda x: x**2 + np.maximum(np.abs(x) - 1.3, 0) ** 2)
    first, second = (store.law(p, {}, method="galerkin", n=15) for p in (plain, walled))
    assert second.value([1.5]) > first.value([1.5])
    systems.solve(plain, checkpoint=tmp_path / "work")
    with pytest.raises(ValueError, match="another problem"):
        systems.solve(walled, checkpoint=tmp_path / "work")


@given(st.integers(2, 64), st.integers(0, 10**6).map(np.random.default_rng))
def test_a_fingerprint_ignores_rounding_and_sees_a_small_term_beside_a_stiff_one(d, rng):
    problem = tthjb.models.allen_cahn(d)
    noise = 1 + 1e-14 * rng.standard_normal(d)
    assert changed(problem, problem.replace(drift=lambda x: problem.drift(x) * noise)) == []
    weaker = problem.replace(drift=lambda x: problem.drift(x) + 1e-3 * x**3)
    assert changed(problem, weaker) == ["drift"]


def test_a_case_is_solved_again_after_an_edit_to_the_model(store, monkeypatch):
    def case():
        return Case.of(allen_cahn.galerkin_2d, points=2, n=3)

    old = store.compute(case())
    monkeypatch.setattr(allen_cahn, "PATCHES", [((-0.9, 0.8), (-0.9, 0.8)), allen_cahn.PATCHES[1]])
    assert (store.read(case()), store.current(case())) == (old, None)
    assert standing(case(), old) == ("stale", "its problem has changed in actuator")
    new = store.compute(case())
    afresh = Store(store.results / "other", store.cache / "other").compute(case())
    assert standing(case(), new).state == "stored"
    assert new["result"]["stated"]["u"] == afresh["result"]["stated"]["u"]
    assert new["result"]["stated"]["u"] != old["result"]["stated"]["u"]


@pytest.mark.parametrize(
    ("name", "outdated"),
    [
        ("trajectory", []),
        ("fast schemes", ["implicit", "handed over"]),
        ("algorithm 3.2", ["paper", "handed over"]),
        ("galerkin", ["implicit", "paper", "handed over"]),
        ("common", ["implicit", "paper", "handed over", "no solver"]),
    ],
)
def test_a_revision_outdates_the_results_of_its_method_alone(name, outdated, store, monkeypatch):
    def solved(store, scheme, used, method="galerkin"):
        return {"scheme_used": used}

    cases = {
        "implicit": Case.of(solved, scheme="implicit", used="implicit"),
        "paper": Case.of(solved, scheme="paper", used=None),
        "handed over": Case.of(solved, scheme="implicit", used="paper"),
        "no solver": Case.of(ranks, d=3, tol=0.1),
    }
    records = {label: store.compute(case) for label, case in cases.items()}
    monkeypatch.setitem(REVISIONS, name, REVISIONS[name] + 1)
    assert [k for k in cases if standing(cases[k], records[k]).state == "stale"] == outdated


def test_an_experiment_has_a_revision_of_its_own(store, monkeypatch):
    case = Case.of(ranks, d=3, tol=0.1)
    record = store.compute(case)
    monkeypatch.setattr(ranks, "declaration", replace(ranks.declaration, revision=99))
    assert "'experiment', which is now at 99" in standing(case, record).why


def test_a_cached_law_is_kept_until_its_problem_or_revision_changes(store, monkeypatch):
    def date(problem):
        return store.law(problem, {}, method="galerkin", n=3).report.details["provenance"]["date"]

    first = date(tthjb.models.allen_cahn(3))
    assert date(tthjb.models.allen_cahn(3)) == first
    assert date(tthjb.models.allen_cahn(3, sigma=0.21)) > first
    monkeypatch.setitem(REVISIONS, "galerkin", 99)
    assert date(tthjb.models.allen_cahn(3)) > first


def test_a_result_of_version_1_opens_and_is_computed_again(store, monkeypatch):
    monkeypatch.setattr(staleness, "REVISIONS", dict.fromkeys(REVISIONS, 1))
    monkeypatch.setattr(ranks, "declaration", Declaration("ranks", ranks.declaration.problem))
    case = Case.of(ranks, d=8, tol=1e-8)
    store.results.mkdir()
    path = shutil.copy(STORED / f"{case.key}.json", store.results)
    with open(path) as file:
        old = json.load(file)
    assert store.read(case) == old
    assert standing(case, old).state == "unchecked"
    new = store.compute(case)
    assert (standing(case, new).state, new["result"]) == ("stored", old["result"])
    staleness.REVISIONS["common"] = 2
    assert standing(case, old).state == "stale"


def test_edits_to_a_copy_of_the_package(tmp_path):
    """A renamed local outdates nothing. Another diffusion does, and fails `tthjb verify`."""
    shutil.copytree(ROOT / "tthjb", tmp_path / "tthjb")

    def edit(file, old, new):
        path = tmp_path / "tthjb" / file
        assert old in (text := path.read_text("utf-8"))
        path.write_text(text.replace(old, new), "utf-8")

    def command(*arguments):
        line = [sys.executable, "-m", "tthjb.compendium.cli", *arguments]
        settings = os.environ | {"TTHJB_HOME": str(ROOT)}
        return subprocess.run(line, cwd=tmp_path, env=settings, capture_output=True, text=True)

    edit("models/allen_cahn.py", "linear", "linear_part")
    assert command("status", "degree").stdout.endswith("\n14 stored\n")
    edit("models/allen_cahn.py", "sigma: float = 0.2", "sigma: float = 0.25")
    done = command("verify", "degree", "--workers", "1")
    assert done.returncode == 1
    assert "its problem has changed in drift" in done.stdout
    assert "MISMATCH  galerkin(d=14, n=3)" in done.stdout
