"""Running the notebooks through papermill, and listing what they have stored."""

import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

import nbformat
import papermill

from ..core.archive import atomic
from . import workspace
from .parameters import unknown
from .store import stale
from .study import Study


def find(names: list[str]) -> list[Path]:
    """Notebooks by path, name or number, such as "02_dimension", "dimension" or "2"."""
    known = sorted(workspace.source("notebooks").glob("*.ipynb"))
    aliases: dict[str, Path] = {}
    for path in known:
        number, _, topic = path.stem.partition("_")
        aliases |= dict.fromkeys([path.name, path.stem, topic, number, number.lstrip("0")], path)
    for name in names:
        if name.endswith(".ipynb") and Path(name).is_file():
            aliases[name] = Path(name).resolve()
        elif name not in aliases:
            raise ValueError(unknown("notebook", name, [path.stem for path in known]))
    return [aliases[name] for name in names] or known


def _cells(path: Path, tag: str) -> list[str]:
    return [c.source for c in nbformat.read(path, 4).cells if tag in c.metadata.get("tags", [])]


def _defaults(path: Path) -> dict[str, Any]:
    namespace: dict[str, Any] = {}
    exec("\n".join(_cells(path, "parameters")), {}, namespace)
    return namespace


def plans(paths: list[Path], given: dict[str, Any]) -> list[tuple[Path, dict[str, Any], Study]]:
    """Each notebook with the parameters that it has and its study, from its "cases" cell."""
    defaults = [_defaults(path) for path in paths]
    known = sorted({name for names in defaults for name in names})
    for name in given.keys() - known:
        raise ValueError(unknown("parameter", name, known))
    found = []
    for path, namespace in zip(paths, defaults, strict=True):
        own = {name: value for name, value in given.items() if name in namespace}
        namespace |= own
        exec("\n".join(_cells(path, "cases")), namespace)
        if "study" not in namespace:
            raise ValueError(f'{path} has no cell tagged "cases" that makes a `study`')
        found.append((path, own, namespace["study"]))
    return found


def reproduce(paths: list[Path], given: dict[str, Any]) -> int:
    """Run every notebook, even after one fails, and return the exit status."""
    failed = []
    for path, own, study in plans(paths, given):
        started, target = time.perf_counter(), study.folder / path.name
        print(f"{path.stem}: {len(study.cases)} cases ... ", end="", flush=True)
        with atomic(target) as partial:
            draft = partial.with_suffix(".ipynb")  # papermill insists on the suffix
            try:
                papermill.execute_notebook(
                    path, draft, own, progress_bar=False, cwd=Path.cwd(), kernel_name="python3"
                )
                print(f"done in {time.perf_counter() - started:.0f} s")
            except (papermill.PapermillExecutionError, RuntimeError) as error:  # or a dead kernel
                failed.append(path.stem)
                print("FAILED")
                cause = f"{error.ename}: {error.evalue}" if hasattr(error, "ename") else error  # type: ignore[union-attr]
                print(f"  {cause}\n  See {target}", file=sys.stderr)
            finally:
                if draft.exists():
                    _tidy(draft, partial)
    print(f"Figures, tables and executed notebooks are in {study.folder}")
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def _tidy(draft: Path, target: Path) -> None:
    """Drop the local paths and clock times that papermill records."""
    notebook = nbformat.read(draft, 4)
    draft.unlink()
    for part in [notebook, *notebook.cells]:
        for key in ("papermill", "execution", "widgets"):
            part.metadata.pop(key, None)
    nbformat.write(notebook, target)


def status(paths: list[Path], given: dict[str, Any]) -> int:
    counts: Counter[str] = Counter()
    for path, _, study in plans(paths, given | {"recompute": False}):
        print(path.stem)
        for case in study.cases.values():
            try:
                record = study.store.read(case)
            except ValueError as error:
                state, note = "damaged", str(error)
            else:
                state = (
                    "missing" if record is None else "stale" if stale(case, record) else "stored"
                )
                note = record["provenance"]["date"][:10] if record else ""
            counts[state] += 1
            print(f"  {state:8}{case}  {note}".rstrip())
    print(", ".join(f"{count} {state}" for state, count in sorted(counts.items())) or "no cases")
    if counts["stale"]:
        print("Stale results come from other solver code. `reproduce --refresh` recomputes them.")
    return int(counts["damaged"] > 0)
