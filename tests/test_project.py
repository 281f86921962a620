"""The project's own rules: layers, packaging, notebooks, and the examples in the manual."""

import ast
import re
import tomllib
from importlib.util import resolve_name
from pathlib import Path

import nbformat
import pytest
import yaml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MAY_IMPORT = {
    "tensor": set(),
    "core": {"tensor"},
    "models": {"tensor", "core"},
    "solvers": {"tensor", "core"},
    "feedback": {"tensor", "core", "solvers"},
}
NOTEBOOK_ONLY = {"matplotlib", "IPython", "ipywidgets", "papermill", "nbformat", "loky", "filelock"}


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_run_one_way(layer):
    names = [
        name.split(".") for path in (ROOT / "tthjb" / layer).rglob("*.py") for name in imports(path)
    ]
    assert {name[1] for name in names if name[0] == "tthjb"} <= {layer, *MAY_IMPORT[layer]}
    assert not {name[0] for name in names} & NOTEBOOK_ONLY


def test_the_conda_environment_matches_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    needed = [*project["dependencies"], *project["optional-dependencies"]["notebooks"]]
    assert sorted(conda) == sorted([*needed, "pip", f"python{project['requires-python']}"])
    assert pip == {"pip": ["-e ."]}
    pinned = re.findall(r"^([\w-]+)==", (ROOT / "requirements.txt").read_text().lower(), re.M)
    assert {re.match(r"[\w-]+", name)[0] for name in needed} <= set(pinned)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_has_parameters_cases_and_assertions(path):
    code = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.metadata.get("tags") for cell in code[:2]] == [["parameters"], ["cases"]]
    assert any(re.search(r"^\s*assert ", cell.source, re.M) for cell in code)
    assert not any(cell.outputs for cell in code), "executed copies belong in figures/"


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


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
