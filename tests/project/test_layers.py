"""Imports run one way, and the paper's method runs by itself."""

import ast
import shutil
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from sources import ROOT, imports, syntax

# Each may import those before it.
LAYERS = [
    *("display", "resources", "threads", "streams", "tensor", "paper", "values", "arguments"),
    *("standard", "storage.archive", "law", "simulation", "problem", "models", "storage", "driver"),
    *("stability", "open_loop", "check", "galerkin", "trajectory", "stochastic", "large", "plants"),
    *("setpoints.family", "setpoints.tracking", "laws", "evaluate", "optimum", "assess", "stages"),
    *("solve", "setpoints", "export", "plot", "compendium"),
]
NOTEBOOK_ONLY = {"matplotlib", "IPython", "ipywidgets", "papermill", "nbformat", "filelock"}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "tthjb").rglob("*.py")
}


def own_imports(module):
    names = [name for name in imports(MODULES[module]) if name.startswith("tthjb.")]
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def layer_of(module):
    """It is empty for `tthjb` and for `tthjb.extensions`."""
    name = module.replace(".extensions", "").partition(".")[2]
    return name if name in LAYERS else name.partition(".")[0]


def modules_of(layer):
    return [module for module in MODULES if layer_of(module) == layer]


def layers_under(layer):
    return set(map(layer_of, set().union(*map(own_imports, modules_of(layer))))) - {layer, ""}


def python(program, folder):
    done = subprocess.run([sys.executable, "-c", program], cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


def test_every_module_has_a_layer():
    assert set(map(layer_of, MODULES)) - {""} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_import_runs_upward(layer):
    assert layers_under(layer) <= set(LAYERS[: LAYERS.index(layer)])


def test_no_import_runs_in_a_circle():
    order = TopologicalSorter({module: own_imports(module) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_only_the_compendium_needs_the_notebooks_packages(layer):
    for module in modules_of(layer):
        found = {name.split(".")[0] for name in imports(MODULES[module])} & NOTEBOOK_ONLY
        assert found == ({"matplotlib"} if layer == "plot" else set())


def test_the_papers_method_imports_only_tensor():
    assert (layers_under("tensor"), layers_under("paper")) == (set(), {"tensor"})


def test_the_papers_method_runs_when_it_is_copied_out(tmp_path):
    for folder in ("tensor", "paper"):
        shutil.copytree(ROOT / "tthjb" / folder, tmp_path / "alone" / folder)
    program = """
import sys
import numpy as np
from alone.paper import algorithm, basis, equation, penalty

# dx/dt = -x + u in each of three variables, for which V = (√2 - 1) |x|².
stated = equation.Equation(
    3,
    lambda x: -x,
    lambda x: np.tile(np.eye(3), (len(x), 1, 1)),
    lambda x: (x**2).sum(axis=1),
    penalty.Penalty.within(inputs=3),
)
*_, last = algorithm.policy_iteration(stated, 3, 1e-7, np.random.default_rng(0), shift=2)
print(*basis.evaluate(last.legendre, np.full((1, 3), 0.5))[1][0], int("tthjb" in sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    found = list(map(float, done.stdout.split()))
    assert found == pytest.approx([2**0.5 - 1] * 3 + [0], rel=1e-5), done.stderr.decode()


def test_importing_the_package_needs_no_optional_library(tmp_path):
    loaded = python("import sys, tthjb; print(*sys.modules)", tmp_path).split()
    assert not {*NOTEBOOK_ONLY, "control", "pandas"}.intersection(loaded)


def test_an_init_file_only_names_things():
    for path in (ROOT / "tthjb").rglob("__init__.py"):
        assert {type(node) for node in syntax(path).body} <= {ast.Expr, ast.ImportFrom, ast.Assign}


def test_no_two_classes_share_a_name():
    nodes = (node for path in MODULES.values() for node in syntax(path).body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
