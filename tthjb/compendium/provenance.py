"""What made a result: code, packages and machine."""

import ast
import hashlib
import os
import platform
import sys
import time
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy
import scipy

from .. import __version__
from ..solvers.solve import allowed_threads

PACKAGE = Path(__file__).resolve().parents[1]
# The files that can change a law, and those that can also change what is measured of it.
_SHARED = ["tensor/linalg.py", "tensor/train.py", "models/*.py", "core/*.py", "solvers/lqr.py"]
_SOLVING = [*_SHARED, "solvers/solve.py", "solvers/driver.py"]
_SOURCES = {
    "shared": _SHARED,
    "galerkin": [*_SOLVING, "tensor/*.py", "solvers/galerkin/*.py"],
    "trajectory": [*_SOLVING, "solvers/flow.py", "solvers/[rst]*/*.py"],
}
_MEASURING = ["feedback/simulate.py", "feedback/run.py", "compendium/experiments/common.py"]
_MEASURING += ["tensor/forms.py"]  # which the experiment for Theorem 3.1 uses
_SEARCHING = [
    "feedback/optimum.py",
    "feedback/assess.py",
    "feedback/sparse_run.py",
    "feedback/c99.py",
]
_SHARED_MACHINE = 0.15  # cores that other processes may use while a run still counts as alone


class _Essence(ast.NodeTransformer):
    """Drops what cannot change a number: docstrings, imports, annotations and messages."""

    def visit_Expr(self, node: ast.Expr) -> Any:
        return None if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_Import(self, node: ast.AST) -> None:
        return None

    visit_ImportFrom = visit_Import

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        return ast.Constant("")

    def generic_visit(self, node: ast.AST) -> ast.AST:
        for name in ("annotation", "returns"):
            if hasattr(node, name):
                setattr(node, name, ast.Constant(None))
        return super().generic_visit(node)


@cache
def code_version(solver: str) -> str:
    """A digest of the numerical code behind "galerkin" or "trajectory", or "shared" by both."""
    return _digest(p for pattern in _SOURCES[solver] for p in PACKAGE.glob(pattern))


@cache
def result_version(solver: str, module: str) -> str:
    """A digest of all code behind a result: its solver, the simulations, and its experiment."""
    patterns = [*_SOURCES[solver], *_MEASURING, *(_SEARCHING if solver == "trajectory" else [])]
    paths = {p for pattern in patterns for p in PACKAGE.glob(pattern)}
    experiments = PACKAGE / "compendium" / "experiments"
    if (own := experiments / f"{module.rpartition('.')[2]}.py").exists():
        nodes = ast.walk(ast.parse(own.read_bytes()))
        siblings = [n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.level == 1]
        paths |= {own, *(experiments / f"{name}.py" for name in siblings if name)}
    return _digest(paths)


def _digest(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in sorted(paths):
        digest.update(ast.unparse(_Essence().visit(ast.parse(path.read_bytes()))).encode())
    return digest.hexdigest()[:12]


def watch() -> Callable[[], bool]:
    """A function that tells whether this process has had the machine alone since now.

    Only Linux says how busy the other processes were; elsewhere the load average stands in.
    """

    def others() -> float:
        user, nice, system = map(int, Path("/proc/stat").read_text().split()[1:4])
        return (user + nice + system) / os.sysconf("SC_CLK_TCK") - time.process_time()

    if not Path("/proc/stat").exists():
        return lambda: hasattr(os, "getloadavg") and os.getloadavg()[0] < allowed_threads() + 0.5
    before, started = others(), time.perf_counter()
    return lambda: others() - before < _SHARED_MACHINE * (time.perf_counter() - started) + 0.05


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def describe() -> dict[str, Any]:
    """The circumstances of a computation that has just ended."""
    return {
        "date": now(),
        "packages": {
            "tthjb": __version__,
            "python": platform.python_version(),
            "numpy": numpy.__version__,
            "scipy": scipy.__version__,
        },
        "hardware": f"{_processor()}, {os.cpu_count()} cores, {platform.system()}",
        "threads": allowed_threads(),
        "load": round(os.getloadavg()[0], 2) if hasattr(os, "getloadavg") else None,
        "peak_gb": _peak_gigabytes(),
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def _peak_gigabytes() -> float | None:
    """The most that this process has held so far."""
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9, 3)
