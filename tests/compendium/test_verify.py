"""`tthjb verify`, and the committed results that it guards."""

import json
import re

import numpy as np
import pytest
from sources import ROOT

from tthjb.compendium import runner, scorecard
from tthjb.compendium.case import Case, Declaration, Tolerance
from tthjb.compendium.cli import main
from tthjb.compendium.experiments.theorem import ranks
from tthjb.compendium.store import Store
from tthjb.compendium.tables import Result
from tthjb.compendium.verify import cheapest, compare

SMALL = ["ranks", "-p", "dimensions", "6", "-p", "tolerances", "1e-3"]


@pytest.mark.parametrize(
    ("old", "new", "tolerance", "agrees"),
    [
        (100, 100.9, Tolerance(0.01), True),
        (100, 98.9, Tolerance(0.01), False),
        ([1, 0], [1, 0.5], Tolerance(absolute=1), True),
        ([1, 2], [1, 2, 3], Tolerance(1), False),
        (np.inf, np.inf, Tolerance(), True),
        (np.inf, 5, Tolerance(0.5), False),
        (5, np.inf, Tolerance(0.5), False),
        (np.nan, np.nan, Tolerance(0.5), False),
        ("converged", "converged", Tolerance(), True),
        ("converged", np.nan, Tolerance(), False),
    ],
)
def test_comparisons(old, new, tolerance, agrees):
    assert compare("x", old, new, tolerance)[0] == agrees


def test_a_mismatch_shows_its_entry():
    line = compare("cost", [1, 2, 3], [1.001, 2.5, 3], Tolerance(0.01))[1]
    assert line == "cost: 2.5, stored 2, NOT within 1%"


def test_a_method_may_have_a_tolerance_of_its_own():
    @Declaration(
        "drifting",
        compared={"a": Tolerance(1), "b": Tolerance(1)},
        by_method={"x": {"a": Tolerance(2)}},
    )
    def experiment(store, method): ...

    assert Case.of(experiment, method="x").compared == {"a": Tolerance(2), "b": Tolerance(1)}
    assert Case.of(experiment, method="y").compared == {"a": Tolerance(1), "b": Tolerance(1)}


def test_the_cheapest_case_of_each_scheme_is_chosen():
    def experiment(store, scheme, size): ...

    stored = [
        Result(Case.of(experiment, scheme=s, size=k), {"result": {}, "provenance": {"seconds": t}})
        for s, k, t in (("a", 1, 5.0), ("a", 2, 3.0), ("b", 3, 9.0), ("b", 4, 20.0))
    ]
    assert [result["size"] for result in cheapest(stored)] == [3, 2]


def test_the_exit_status_follows_the_record_which_is_left_alone(home, capsys):
    def verified():
        before, status = path.read_bytes(), main(["verify", *SMALL, "--workers", "1"])
        assert path.read_bytes() == before
        return status, capsys.readouterr().out

    assert main(["verify", *SMALL]) == 2
    assert "no stored result" in capsys.readouterr().err
    store = Store(home / "data/results/paper", home / "data/cache/paper")
    record = store.compute(case := Case.of(ranks, d=6, tol=1e-3))
    path = store.results / f"{case.key}.json"
    status, said = verified()
    assert status == 0
    assert "1 of 1 cases agree" in said
    assert "Of 2 results, 0 are stale, 0 unchecked and 1 missing" in said

    wrong = json.loads(path.read_text())
    wrong["result"]["ranks"][2] += 2
    store.write(case, wrong)
    status, said = verified()
    assert (status, "MISMATCH  ranks(d=6" in said, "raise the revision" in said) == (1, True, True)

    record["provenance"]["revisions"]["common"] = 0
    store.write(case, record)
    status, said = verified()
    assert (status, "MISMATCH" in said, "1 are stale" in said) == (1, False, True)


@pytest.fixture(scope="module")
def committed():
    """Each case of the paper profile with its record, by key."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TTHJB_HOME", str(ROOT))
        planned = runner.plans(runner.find([]), {"profile": "paper", "seed": 0})
    return {
        key: Result(case, study.store.read(case))
        for _, _, study in planned
        for key, case in study.cases.items()
    }


def test_every_published_size_is_stored_with_its_fingerprint(committed):
    assert [str(result.case) for result in committed.values() if not result] == []
    assert all("fingerprint" in result.record["provenance"] for result in committed.values())


def test_every_experiment_declares_a_problem_and_numbers_that_it_returns(committed):
    for experiment in {result.case.experiment for result in committed.values()}:
        results = [result for result in committed.values() if result.case.experiment is experiment]
        name, declared = experiment.__name__, experiment.declaration
        compared = set(declared.compared).union(*declared.by_method.values())
        assert results[0]["provenance.fingerprint"] or name == "random_rank"
        assert compared or name in ("contraction", "latency", "reduction")  # these are only times
        assert [key for key in compared if not any(key in result for result in results)] == []


def test_the_published_scorecard_and_its_tally_follow_from_the_stored_results(committed):
    table = scorecard.score(lambda case: committed[case.key])
    assert scorecard.page(table) in (ROOT / "figures/paper/scorecard.md").read_text("utf-8")
    counts = scorecard.tally(table)
    kinds = ("reproduced", "reproduced under a stated change", "not reproduced")
    tally = r"paper's (\d+) claims.*?(\d+) are reproduced as stated, (\d+) under.*?(\d+) are not"
    said = re.search(tally, (ROOT / "README.md").read_text("utf-8"), re.S).groups()
    assert list(map(int, said)) == [counts.total(), *map(counts.get, kinds)]
