"""The project's own rules: packaging, notebooks, and the examples in the manual."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pkgutil import resolve_name

import ablation
import matplotlib.pyplot as plt
import nbformat
import pytest
import yaml
from sources import ROOT, code_blocks, code_cells, examples, imports

import tthjb
from tthjb.compendium import cli
from tthjb.compendium.plants import BENCHMARKS
from tthjb.galerkin.thresholds import GalerkinThresholds
from tthjb.open_loop.thresholds import OptimiserThresholds
from tthjb.trajectory.thresholds import FitThresholds, NetworkThresholds

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXPERIMENT = ROOT / "docs/how-to/experiment.md"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
OF_THE_PAPER = [path for path in NOTEBOOKS if int(path.name[:2]) in (*range(1, 10), 14, 15)]
COMPARED = "nbval-check-output"


def normalised(requirement):
    return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


@pytest.mark.parametrize(
    ("files", "extras"),
    [
        ("tthjb/**/*.py", ["notebooks", "control", "dask"]),
        ("notebooks/*.ipynb", ["notebooks"]),
        ("tests/**/*.py", ["notebooks", "control", "dask", "dev"]),
    ],
)
def test_what_is_imported_is_declared(files, extras):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *(project["optional-dependencies"][e] for e in extras)]
    declared = {normalised(name) for group in groups for name in group}
    own = {"tthjb", *sys.stdlib_module_names, *(path.stem for path in ROOT.glob("tests/*.py"))}
    modules = {name.split(".")[0] for path in ROOT.glob(files) for name in imports(path)} - own
    sources = packages_distributions()
    assert "numpy" in modules
    assert [m for m in modules if not declared & set(map(normalised, sources[m]))] == []


def test_the_conda_environment_matches_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    needed = [*project["dependencies"], *project["optional-dependencies"]["notebooks"]]
    others = "pip", "-e .", f"python{project['requires-python']}"
    assert sorted(conda + pip["pip"]) == sorted([*needed, *others])
    pinned = re.findall(r"^([\w-]+)==", (ROOT / "requirements.txt").read_text().lower(), re.M)
    assert set(map(normalised, needed)) <= set(map(normalised, pinned))


def tags(cell):
    return cell.metadata.get("tags", [])


def from_the_parameters_on(path):
    code = code_cells(path)
    return code[[tags(cell) for cell in code].index(["parameters"]) :]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_has_parameters_cases_and_assertions(path):
    code = from_the_parameters_on(path)
    assert tags(code[1]) == ["cases"]
    assert any(re.search(r"^\s*assert ", cell.source, re.M) for cell in code)
    stored = [cell for cell in code_cells(path) if cell.outputs and COMPARED not in tags(cell)]
    assert stored == [], "executed copies belong in figures/"


@pytest.mark.parametrize("path", OF_THE_PAPER, ids=lambda p: p.stem)
def test_a_notebook_of_the_paper_opens_with_a_live_result(path):
    first = code_cells(path)[0]
    assert tags(first) == [COMPARED]
    assert first.execution_count, "nbval compares nothing in a cell that has no count"
    assert re.search(r"\d", first.outputs[0].text)
    assert "tthjb." in first.source
    assert "compendium" not in first.source


@pytest.mark.parametrize(("stored", "status"), [("40.20", 0), ("40.21", 1)])
def test_nbval_notices_a_changed_result(tmp_path, stored, status):
    notebook = nbformat.read(ROOT / "notebooks/14_scorecard.ipynb", 4)
    (live,) = notebook.cells = [cell for cell in notebook.cells if COMPARED in tags(cell)]
    live.outputs[0].text = live.outputs[0].text.replace("40.20", stored)
    nbformat.write(notebook, tmp_path / "live.ipynb")
    command = [sys.executable, "-m", "pytest", "--nbval-lax", "--nbval-current-env", "live.ipynb"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == status


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_follows_its_seed_and_stops_after_an_interrupted_solve(path):
    random = ("solve", "schedule", "open_loop", "assess", "sample", "default_rng", "Explorer")
    for cell in from_the_parameters_on(path):
        for node in ast.walk(ast.parse(cell.source)):
            name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            if name.rpartition(".")[2] in random and "linalg" not in name:
                assert "study.seed" in ast.unparse(node)
            if name in ("tthjb.solve", "tthjb.schedule"):
                assert "study.finished" in cell.source


@pytest.mark.filterwarnings("ignore:the law does not stabilise")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p != EXPERIMENT], ids=lambda p: p.name
)
def test_the_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(examples(page), {})
    plt.close("all")
    promised = re.findall(r"^print\(.*\)  # (.*)$", examples(page), re.M)
    assert capsys.readouterr().out.splitlines() == promised != []


@pytest.mark.filterwarnings("ignore:suboptimal")
def test_the_tutorial_with_another_grid_and_heater(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = code_blocks(ROOT / "docs/tutorial.md")
    last = next(i for i, block in enumerate(blocks) if "open_loop" in block)
    script = "\n".join(blocks[: last + 1]).replace("d = 10", "d = 16")
    exec(script.replace("np.abs(s) < 0.4", "np.abs(s - 0.5) < 0.3"), names := {})
    plt.close("all")
    assert names["best"].cost == pytest.approx(BENCHMARKS["rod_off_centre"].best, rel=1e-3)
    assert names["run"].cost < 1.05 * names["best"].cost  # as the tutorial claims


def test_the_manuals_own_experiment_runs_as_a_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("TTHJB_HOME", str(tmp_path))
    cells = list(map(nbformat.v4.new_code_cell, code_blocks(EXPERIMENT)))
    cells[0].metadata.tags, cells[1].metadata.tags = ["parameters"], ["cases"]
    notebook = nbformat.read(NOTEBOOKS[0], 4)
    notebook.cells, path = cells, str(tmp_path / "30_weight.ipynb")
    nbformat.write(notebook, path)
    assert cli.main(["reproduce", path, "-p", "gammas", "0.05,0.5,1"]) == 0
    assert (tmp_path / "figures/quick/weight.pdf").exists()
    assert cli.main(["verify", path, "--profile", "quick", "-p", "gammas", "0.05,0.5,1"]) == 0


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: tthjb\.([\w.]+)", (ROOT / "docs/reference/api.md").read_text("utf-8"))
    public = {*tthjb.__all__, *(f"models.{name}" for name in tthjb.models.__all__)} - {"models"}
    assert public <= set(listed)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("suite", ablation.RULES)
def test_the_ablation_benchmark_changes_names_that_exist(suite):
    kinds = {"optimiser": OptimiserThresholds, "fit": FitThresholds}
    kinds |= dict.fromkeys(["network", "switching"], NetworkThresholds)
    thresholds = kinds.get(suite, GalerkinThresholds)()
    for changes in ablation.RULES[suite].values():
        for name, value in changes.items():
            usual = resolve_name(f"tthjb.{name}") if "." in name else getattr(thresholds, name)
            assert usual is not value, name
