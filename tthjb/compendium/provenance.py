"""What made a result: code, packages and machine."""

import ast
import hashlib
import os
import platform
import sys
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy
import scipy
from threadpoolctl import threadpool_info

from .. import __version__

PACKAGE = Path(__file__).resolve().parents[1]
_SHARED = ["tensor/*.py", "models/*.py", "core/basis.py", "core/penalty.py", "core/riccati.py"]
_SOURCES = {
    "shared": _SHARED,
    "galerkin": [*_SHARED, "solvers/galerkin/*.py"],
    "trajectory": [
        *_SHARED,
        "solvers/trajectory/*.py",
        "core/anchored.py",
        "core/derivatives.py",
        "core/exponential.py",
        "solvers/ilqr.py",
        "feedback/optimum.py",
    ],
}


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
    digest = hashlib.sha256()
    for path in sorted(p for pattern in _SOURCES[solver] for p in PACKAGE.glob(pattern)):
        digest.update(ast.unparse(_Essence().visit(ast.parse(path.read_bytes()))).encode())
    return digest.hexdigest()[:12]


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def describe(solver: str) -> dict[str, Any]:
    """The circumstances of a computation that has just ended."""
    return {
        "solver_code": code_version(solver),
        "date": now(),
        "packages": {
            "tthjb": __version__,
            "python": platform.python_version(),
            "numpy": numpy.__version__,
            "scipy": scipy.__version__,
        },
        "hardware": f"{_processor()}, {os.cpu_count()} cores, {platform.system()}",
        "threads": min((pool["num_threads"] for pool in threadpool_info()), default=1),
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
