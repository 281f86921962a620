"""The project's own rules: packaging, notebooks, and the examples in the manual."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest
import yaml
from sources import ROOT, code_cells, examples, imports, syntax

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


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
    assert sorted(conda) == sorted([*needed, "pip", f"python{project['requires-python']}"])
    assert pip == {"pip": ["-e ."]}
    pinned = re.findall(r"^([\w-]+)==", (ROOT / "requirements.txt").read_text().lower(), re.M)
    assert set(map(normalised, needed)) <= set(map(normalised, pinned))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_has_parameters_cases_and_assertions(path):
    code = code_cells(path)
    assert [cell.metadata.get("tags") for cell in code[:2]] == [["parameters"], ["cases"]]
    assert any(re.search(r"^\s*assert ", cell.source, re.M) for cell in code)
    assert not any(cell.outputs for cell in code), "executed copies belong in figures/"


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_every_random_choice_of_a_notebook_follows_its_seed(path):
    random = ("solve", "open_loop", "assess", "sample", "default_rng", "Explorer")
    for node in ast.walk(syntax(path)):
        name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
        if name.rpartition(".")[2] in random and "linalg" not in name:
            assert "study.seed" in ast.unparse(node)


@pytest.mark.filterwarnings("ignore:the law does not stabilise")
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda p: p.name)
def test_the_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(examples(page), {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", examples(page), re.M)
    assert capsys.readouterr().out.splitlines() == promised != []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
