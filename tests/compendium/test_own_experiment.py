"""The manual's own experiment: an edit to it, or to its notebook, never shows a stale number."""

import csv
import re
import shutil
import sys
from types import ModuleType

import nbformat
import numpy as np
import pytest
from sources import ROOT

from tthjb.compendium import folders, runner
from tthjb.compendium.cli import main
from tthjb.compendium.own_code import code_digest

CELLS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/how-to/experiment.md").read_text(), re.S)
PAPER = ["reproduce", "30", "--profile", "paper", "-p", "gammas", "1"]


def write(path, old="", new=""):
    sources = [source.replace(old, new) for source in CELLS[:3]]
    cells = [nbformat.v4.new_code_cell(source) for source in sources]
    cells[0].metadata.tags, cells[1].metadata.tags = ["parameters"], ["cases"]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel}), path)


def drawn_cost(home):
    with open(home / "figures/custom/weight.csv", encoding="utf-8") as file:
        return float(next(csv.DictReader(file))["y"] or "nan")


def test_an_edited_experiment_is_computed_again_or_left_out(home, capsys):
    write(
        path := home / "notebooks/30_{weight}.ipynb",
        "import tthjb\n",
        "%matplotlib inline\nimport tthjb\n",
    )
    assert main(PAPER) == 0
    from_one = drawn_cost(home)
    for old, new, state in [
        ("    problem = stated", "    # a comment\n\n    problem = stated", "stored"),
        ("x[:, 0] ** 2,", "x**2 + 50 * (abs(x) - 1).clip(0) ** 2,", "stale"),
        ("law, [1])", "law, [0.5])", "stale"),
    ]:
        write(path, old, new)
        capsys.readouterr()
        assert main(["status", *PAPER[1:]]) == 0
        assert f"1 {state}" in capsys.readouterr().out
    assert main([*PAPER, "--stored-only"]) == 0
    assert np.isnan(drawn_cost(home))
    assert main(PAPER) == 0
    assert drawn_cost(home) < 0.6 * from_one


SOURCE = """
import numpy as np
import helpers_of_mine
from functools import cache, partial
START, OPTIONS = np.array([1.0, 2]), {"n": [3]}
class Model:
    size = 4
    def __init__(self): self.mass = 5
    def force(self): return 6
MODEL = Model()
@cache
def inner(k=7): return [8 * k for _ in range(2)]
scaled = partial(inner, k=9)
def closed(factor): return lambda: factor
ten = closed(10)
def experiment(store):
    return START, OPTIONS, MODEL, scaled(), ten(), helpers_of_mine.value(), np.pi + 11
unread = 12
"""


def test_the_digest_follows_whatever_the_experiment_reads(monkeypatch):
    def digest(source, helper="def value(): return 13"):
        module, namespace = ModuleType("helpers_of_mine"), {"__name__": "__main__"}
        module.__file__ = "helpers_of_mine.py"
        exec(helper, vars(module))
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(source, namespace)
        return code_digest(namespace["experiment"])

    first = digest(SOURCE)
    assert digest("\n\n" + SOURCE.replace("12", "0")) == first
    edits = [re.sub(rf"\b{number}\b", "99", SOURCE) for number in range(2, 12)]
    others = [*map(digest, edits), digest(SOURCE.replace("pi +", "pi -"))]
    assert first not in [*others, digest(SOURCE, "def value(): return 14")]


def test_results_are_not_shown_under_changed_parameters(home):
    (plan,) = runner.plans(runner.find(["degree"]), {"stored_only": True})
    plan.study.run()
    plan.study.namespace["degrees"] = [4, 5, 6]
    for show in (plan.study.run, lambda: plan.study.table("degrees", {})):
        with pytest.raises(RuntimeError, match="degrees has changed"):
            show()


def test_an_interrupted_solve_leaves_no_old_law(home, monkeypatch):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    (plan,) = runner.plans(runner.find(["11"]), {})
    namespace = plan.study.namespace
    namespace |= {"law": "an old law", "problem": None}
    monkeypatch.setattr("tthjb.solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        runner._run_cells(plan.path, "slow", namespace)
    assert "law" not in namespace


def test_setpoints_are_read_as_typed(home):
    (plan,) = runner.plans(runner.find(["19"]), {"setpoints": "365,345,365"})
    assert plan.study.values["setpoints"] == [365, 345, 365]


def test_other_notebooks_in_the_folder(home, capsys):
    folder, known = home / "notebooks", runner.find([])
    (folder / "Untitled.ipynb").touch()
    nbformat.write(nbformat.v4.new_notebook(), folder / "Untitled1.ipynb")
    assert runner.find([]) == known
    assert capsys.readouterr().err.count("Skipped Untitled") == 2
    write(folder / "02_mine.ipynb")
    with pytest.raises(ValueError, match="ambiguous. Name 02_dimension or 02_mine"):
        runner.find(["2"])
    assert runner.find(["dimension", "02_mine"]) == [known[1], folder / "02_mine.ipynb"]


def test_init_leaves_only_whole_files(tmp_path, monkeypatch):
    def cut_short(source, target):
        target.write_text("{")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", cut_short)
        assert main(["init", str(tmp_path)]) == 1
    assert list((tmp_path / "notebooks").iterdir()) == []
    assert folders.init(tmp_path)[1] == 0
