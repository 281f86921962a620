"""Results, filed under their inputs. docs/formats.md describes the files."""

from __future__ import annotations

import hashlib
import inspect
import json
import time
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from ..core.archive import atomic
from ..core.law import Law, load
from ..core.problem import Problem
from ..core.report import SolverWarning
from ..solvers.solve import solve
from . import provenance

_FORMAT, _VERSION = "tthjb result", 1
Record = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """An experiment with its inputs. The experiment's first argument is the `Store`."""

    experiment: Callable[..., dict[str, Any]]
    inputs: dict[str, Any]

    @classmethod
    def of(cls, experiment: Callable[..., dict[str, Any]], **inputs: Any) -> Case:
        bound = inspect.signature(experiment).bind(None, **inputs)
        bound.apply_defaults()
        return cls(experiment, dict(list(bound.arguments.items())[1:]))

    @property
    def key(self) -> str:
        """Keyword-only inputs count only if changed, so that adding one renames no result."""
        declared = inspect.signature(self.experiment).parameters
        kept = {
            name: value
            for name, value in self.inputs.items()
            if declared[name].kind is not inspect.Parameter.KEYWORD_ONLY
            or value != declared[name].default
        }
        return _key(self.experiment.__name__, kept)

    @property
    def code(self) -> str:
        """The digest of the code that the result depends on. `method` names the solver."""
        solver = self.inputs.get("method", "shared")
        return provenance.result_version(solver, self.experiment.__module__)

    def __str__(self) -> str:
        defaults = inspect.signature(self.experiment).parameters
        shown = [f"{k}={v}" for k, v in self.inputs.items() if v != defaults[k].default]
        return f"{self.experiment.__name__}({', '.join(shown)})"


@dataclass(frozen=True)
class Store:
    """Small results in `results`; laws, checkpoints and locks in `cache`, which git ignores.

    What was computed before the date `since` counts as missing, and so does, with `refresh`,
    what other solver code computed.
    """

    results: Path
    cache: Path
    since: str = ""
    refresh: bool = False

    def read(self, case: Case) -> Record | None:
        path = self.results / f"{case.key}.json"
        if not path.exists():
            return None
        try:
            record = json.loads(path.read_bytes())
            kind, version, date = record["format"], record["version"], record["provenance"]["date"]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is damaged ({error!r}). Delete it to compute it again"
            ) from None
        if (kind, version) != (_FORMAT, _VERSION):
            raise ValueError(f"{path} is a {kind} of version {version}. Upgrade tthjb to read it")
        return None if date < self.since or (self.refresh and stale(case, record)) else record

    def write(self, case: Case, record: Record) -> None:
        with atomic(self.results / f"{case.key}.json") as partial:
            lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in record.items())
            partial.write_text("{\n" + ",\n".join(lines) + "\n}\n")

    def compute(self, case: Case) -> Record:
        """Run and store a case, unless another process does so first."""
        with self.lock(case.key):
            record = self.read(case)
            if record is not None:
                return record
            started, alone = time.perf_counter(), provenance.watch()
            result = case.experiment(self, **case.inputs)
            made = provenance.describe() | {
                "seconds": time.perf_counter() - started,
                "alone": alone(),
            }
            # A solve's own circumstances matter more than those of the simulations after it.
            made |= {"seed": case.inputs.get("seed", 0)} | result.pop("provenance", {})
            made["solver_code"] = case.code
            record = {
                "format": _FORMAT,
                "version": _VERSION,
                "experiment": case.experiment.__name__,
            }
            record |= {"inputs": case.inputs, "provenance": made, "result": result}
            record = json.loads(json.dumps(record, default=_plain))
            self.write(case, record)
            return record

    def lock(self, key: str) -> FileLock:
        self.cache.mkdir(parents=True, exist_ok=True)
        return FileLock(self.cache / f"{key}.lock")

    def law(self, problem: Problem, label: dict[str, Any], **options: Any) -> Law:
        """Solve `problem`, which `label` identifies; or resume that solve, or load its law."""
        method = options.get("method", "galerkin")
        key = _key("law", {**label, **options, "code": provenance.code_version(method)})
        path, checkpoint = self.cache / f"{key}.tthjb", self.cache / f"{key}.checkpoint"
        with self.lock(key):
            with suppress(FileNotFoundError, ValueError):  # a damaged law is computed again
                law = load(path, problem)
                if law.report.details["provenance"]["date"] >= self.since:
                    return law
            if checkpoint.exists() and not zipfile.is_zipfile(checkpoint):  # cut short
                checkpoint.unlink()
            alone = provenance.watch() if not checkpoint.exists() else lambda: False
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SolverWarning)  # the report keeps them
                law = solve(problem, progress=False, checkpoint=checkpoint, **options)
            if law.report.outcome == "interrupted":
                raise KeyboardInterrupt
            law.report.details["provenance"] = provenance.describe() | {
                "seconds": law.report.time,
                "alone": alone(),
            }
            law.save(path)
            checkpoint.unlink()
            return law


def stale(case: Case, record: Record) -> bool:
    """Whether other code made `record`."""
    return record["provenance"]["solver_code"] != case.code


def _key(name: str, inputs: dict[str, Any]) -> str:
    # Integers are read back as floats, so that 2 and 2.0 name the same case.
    text = json.dumps(json.loads(json.dumps(inputs), parse_int=float), sort_keys=True)
    return f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _plain(array: Any) -> Any:
    """Arrays keep seven digits, which is more than a figure needs."""
    if array.ndim == 0 or array.dtype.kind != "f":
        return array.tolist()
    return [_plain(row) if row.ndim else float(f"{row:.7g}") for row in array]
