"""Imports run one way, and the paper's method runs by itself."""

import shutil
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest
from sources import ROOT, imports

from tthjb import optional

# Each may import those before it.
LAYERS = [
    *(
        "optional",
        "display",
        "resources",
        "streams",
        "tensor",
        "paper",
        "values",
        "arguments",
        "standard",
    ),
    *("law", "simulation", "problem", "models", "checkpoint", "driver", "stability", "laws"),
    *("evaluate", "constraints", "open_loop", "check", "galerkin", "trajectory", "stages", "solve"),
    *("stochastic", "large", "setpoints", "export", "plot", "compendium"),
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
    return module.replace(".extensions", "").partition(".")[2].partition(".")[0]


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


def test_the_papers_method_imports_only_tensor_and_the_table_of_extensions():
    assert (layers_under("tensor"), layers_under("paper")) == (set(), {"tensor", "optional"})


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


ENTRIES = optional.PUBLIC | optional.REQUESTS | optional.FORMS | optional.REPORTS


@pytest.mark.parametrize("module", sorted({entry.split(":")[0] for entry in ENTRIES.values()}))
def test_any_extension_can_be_the_first_to_be_imported(module, tmp_path):
    names = [entry.split(":")[1] for entry in ENTRIES.values() if entry.startswith(f"{module}:")]
    program = f"import tthjb.{module} as found; print(*dir(found))"
    assert set(names) - {""} <= set(python(program, tmp_path).split())
