"""Running the notebooks through papermill."""

import ast
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import Mock

import nbformat
import papermill
from ipykernel.kernelspec import RESOURCES, get_kernel_dict
from IPython.core.inputtransformer2 import TransformerManager
from joblib import cpu_count
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from traitlets.config import Config

from ..arguments.checks import Keywords
from ..storage.archive import atomic
from ..trajectory import processes
from . import folders
from .parameters import unknown
from .study import Study

_SOCKET_PATH = 80  # characters of a folder. The whole path of a Unix socket holds about 100
_ONE_CORE = {"OMP_NUM_THREADS": "1", "LOKY_MAX_CPU_COUNT": "1"}  # `cpu_count` reads the second
_NOT_PARAMETERS = "__builtins__", "get_ipython"


class _OwnKernel(AsyncKernelManager):
    """Runs this interpreter, which has tthjb, whatever kernel the name "python3" would find."""

    @property
    def kernel_spec(self) -> KernelSpec:
        return KernelSpec(resource_dir=str(RESOURCES), **get_kernel_dict())


class Plan(NamedTuple):
    """A notebook, the given parameters that it has, and the study of its "cases" cell."""

    path: Path
    parameters: Keywords
    study: Study

    @property
    def target(self) -> Path:
        return self.study.folder / self.path.name


def find(names: list[str]) -> list[Path]:
    """Notebooks by path, name or number, such as "02_dimension", "dimension" or "2"; or all."""
    known = [*filter(_is_study, sorted(folders.source("notebooks").glob("*.ipynb")))]
    return [_named(name, known) for name in names] or known


def _is_study(path: Path) -> bool:
    try:
        cause = "" if _cells(path, "cases") else 'it has no cell tagged "cases"'
    except ValueError as error:
        cause = str(error)
    if cause:
        print(f"Skipped {path.name}: {cause}", file=sys.stderr)
    return not cause


def _named(name: str, known: list[Path]) -> Path:
    if name.endswith(".ipynb") and Path(name).is_file():
        return Path(name).resolve()
    matches = [path for path in known if name in (path.name, path.stem)]
    matches = matches or [path for path in known if name in _short_names(path)]
    if not matches:
        raise ValueError(unknown("notebook", name, [path.stem for path in known]))
    if len(matches) > 1:
        raise ValueError(f"{name!r} is ambiguous. Name {' or '.join(p.stem for p in matches)}")
    return matches[0]


def _short_names(path: Path) -> tuple[str, ...]:
    number, _, topic = path.stem.partition("_")
    return topic, number, number.lstrip("0")


def _cells(path: Path, tag: str) -> list[str]:
    try:
        cells = nbformat.read(path, 4).cells
    except (ValueError, AttributeError, nbformat.ValidationError):
        raise ValueError(f"{path.name} is empty, or is not a whole notebook") from None
    return [cell.source for cell in cells if tag in cell.metadata.get("tags", [])]


def _run_cells(path: Path, tag: str, namespace: Keywords) -> None:
    """Magics do nothing here. Each statement is compiled alone, as a kernel compiles it.

    A function then has the same compiled code in both, so `own_code` gives it the same digest.
    """
    namespace["get_ipython"] = Mock()
    for cell in _cells(path, tag):
        for statement in ast.parse(TransformerManager().transform_cell(cell), path.name).body:
            exec(compile(ast.Module([statement], []), path.name, "exec"), namespace)


def _defaults(path: Path) -> Keywords:
    namespace: Keywords = {}
    _run_cells(path, "parameters", namespace)
    return {name: namespace[name] for name in namespace if name not in _NOT_PARAMETERS}


def plans(paths: list[Path], given: Keywords) -> list[Plan]:
    defaults = [_defaults(path) for path in paths]
    known = sorted({name for names in defaults for name in names})
    if misspelt := given.keys() - known:
        raise ValueError(unknown("parameter", min(misspelt), known))
    planned = []
    for path, namespace in zip(paths, defaults, strict=True):
        own = {name: value for name, value in given.items() if name in namespace}
        namespace |= own | {"__name__": "__main__"}
        _run_cells(path, "cases", namespace)
        if "study" not in namespace:
            raise ValueError(f'{path} has no cell tagged "cases" that makes a `study`')
        planned.append(Plan(path, own, namespace["study"]))
    return planned


def _may_share(plan: Plan) -> bool:
    """Whether a notebook spends most of its time on one core, so that others can run beside it."""
    path, _, study = plan
    if study.workers or study.scheduler:
        return False
    return study.stored_only or (study.profile == "quick" and not _cells(path, "alone"))


def _outcomes(planned: list[Plan]) -> Iterator[tuple[Plan, tuple[str, float]]]:
    """Each plan with what `_execute` says of it. Those that may share the machine come first."""
    shared = [plan for plan in planned if _may_share(plan) and processes.FORKS_SAFELY]
    if len(shared) <= cpu_count():  # each can then use all cores for its cases
        shared = []
    shared.sort(key=lambda plan: not _cells(plan.path, "slow"))  # so that no core idles late
    yield from _in_processes(shared, cpu_count(), _ONE_CORE)
    for plan in planned:
        if plan not in shared:
            print(f"{plan.path.stem}: {len(plan.study.cases)} cases ...", flush=True)
            yield from _in_processes([plan], int(processes.FORKS_SAFELY), {})


def _in_processes(
    plans: list[Plan], count: int, environment: dict[str, str]
) -> Iterator[tuple[Plan, tuple[str, float]]]:
    """papermill takes over Ctrl-C in its process, so even a single notebook runs in another."""

    def task(plan: Plan) -> tuple[str, float]:
        os.environ.update(environment)
        return _execute(plan.path, plan.parameters, plan.target, scratch)

    # This folder is removed even if the processes are killed.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for number, outcome in processes.each([partial(task, plan) for plan in plans], count):
            yield plans[number], (str(outcome), 0.0) if isinstance(outcome, Exception) else outcome


def reproduce(paths: list[Path], given: Keywords) -> int:
    """Run every notebook, even after one fails, and return the exit status."""
    if not paths:
        raise ValueError(f"there is no notebook to run in {folders.source('notebooks')}")
    failed, planned = [], plans(paths, given)
    for plan, (cause, seconds) in _outcomes(planned):
        print(
            f"{plan.path.stem}: " + ("FAILED" if cause else f"done in {seconds:.0f} s"), flush=True
        )
        if cause:
            failed.append(plan.path.stem)
            print(f"  {cause}\n  See {plan.target}", file=sys.stderr)
    print(f"Figures, tables and executed notebooks are in {planned[-1].study.folder}")
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def _literal(path: Path) -> str:
    """papermill would fill in a name between braces from the parameters."""
    return str(path).replace("{", "{{").replace("}", "}}")


def _execute(path: Path, parameters: Keywords, target: Path, scratch: str) -> tuple[str, float]:
    """Run one notebook into `target`. Returns why it failed, if it did, and the seconds."""
    cause, started = "", time.perf_counter()
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        draft = Path(folder) / path.name
        # Private sockets, where there are such, need no port and no encryption.
        private = os.name == "posix" and folder.isascii() and len(folder) <= _SOCKET_PATH
        link = {"transport": "ipc", "ip": f"{folder}/kernel"} if private else {}
        try:
            papermill.execute_notebook(
                _literal(path),
                _literal(draft),
                parameters,
                progress_bar=False,
                config=Config(KernelManager=link),
                kernel_manager_class=_OwnKernel,
                extra_arguments=["--log-level=CRITICAL"],
            )
        except papermill.PapermillExecutionError as error:
            cause = f"{error.ename} in cell {error.exec_count}: {error.evalue}"
        except RuntimeError as error:  # the kernel died
            cause = str(error)
        notebook = nbformat.read(draft, 4)
    for part in [notebook, *notebook.cells]:  # drop local paths and clock times
        for key in ("papermill", "execution", "widgets"):
            part.metadata.pop(key, None)
        for output in part.get("outputs", []):  # a widget is dead without its kernel
            output.get("data", {}).pop("application/vnd.jupyter.widget-view+json", None)
    with atomic(target) as file:
        nbformat.write(notebook, file)
    return cause, time.perf_counter() - started
