"""Results, filed under their inputs. docs/reference/formats.md describes the files."""

import json
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from ..law.law import Law
from ..laws import load
from ..paper.assembly import SolverWarning
from ..problem.fingerprint import digest, fingerprint_of
from ..problem.problem import Problem
from ..solve import solve
from ..storage.archive import Content, Damaged, atomic
from ..threads import allowed_threads
from ..trajectory.processes import FORKS_SAFELY
from .case import Case, file_key
from .provenance import provenance, watch_machine
from .staleness import Record, revisions, solver_revisions, standing

_FORMAT, _VERSION = "tthjb result", 2


@dataclass(frozen=True)
class Store:
    """Small results in `results`; laws, checkpoints and locks in `cache`, which git ignores.

    What was computed before the date `since` counts as missing. With that or with `refresh`, so
    does what is damaged.
    """

    results: Path
    cache: Path
    since: str = ""
    refresh: bool = False

    def current(self, case: Case) -> Record | None:
        """The record, if it is known to be what the case would give today."""
        record = self.read(case)
        return record if record and standing(case, record).state == "stored" else None

    def read(self, case: Case) -> Record | None:
        """The record, even if it is stale."""
        path = self.results / f"{case.key}.json"
        if not path.exists():
            return None
        try:
            record = json.loads(path.read_bytes())
            kind, version = record["format"], record["version"]
            if known := kind == _FORMAT and version in range(1, _VERSION + 1):
                date = record["provenance"]["date"]
                if not (isinstance(date, str) and isinstance(record["result"], dict)):
                    raise TypeError("its date or its result is of the wrong type")
        except (ValueError, KeyError, TypeError) as error:
            if self.since or self.refresh:
                return None
            raise Damaged(f"{path} is damaged ({error!r}). --refresh computes it again") from None
        if not known:
            raise ValueError(f"{path} is a {kind} of version {version}. Upgrade tthjb to read it")
        return None if date < self.since else record

    def write(self, case: Case, record: Record) -> None:
        with atomic(self.results / f"{case.key}.json") as partial:
            lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in record.items())
            partial.write_text("{\n" + ",\n".join(lines) + "\n}\n")

    def compute(self, case: Case) -> Record:
        """Run and store a case, unless it has a current record."""
        with self.lock(case.key):
            record = self.current(case)
            if record is not None:
                return record
            origin = {"fingerprint": case.fingerprint} | ({"code": case.code} if case.code else {})
            started, alone = time.perf_counter(), watch_machine()
            result = case.experiment(self, **case.inputs)
            made = provenance() | {
                "seconds": time.perf_counter() - started,
                "alone": alone(),
            }
            # A solve's own circumstances matter more than those of the simulations after it.
            made |= {"seed": case.inputs.get("seed", 0)} | (result.pop("provenance", None) or {})
            made["revisions"] = revisions(case, result)
            made |= origin
            record = {
                "format": _FORMAT,
                "version": _VERSION,
                "experiment": case.tag,
            }
            record |= {"inputs": case.inputs, "provenance": made, "result": result}
            record = json.loads(json.dumps(record, default=_plain))
            self.write(case, record)
            return record

    def lock(self, key: str) -> FileLock:
        self.cache.mkdir(parents=True, exist_ok=True)
        return FileLock(self.cache / f"{key}.lock")

    def law(self, problem: Problem, label: Content, **options: Any) -> Law:
        """Solve `problem`; or resume that solve, or load its law.

        A law is filed under its label, its options, its problem's fingerprint and its revisions.
        """
        method = options.get("method", "auto")
        # Any Galerkin scheme may end in Algorithm 3.2.
        last = None if method == "trajectory" else "paper"
        revisions = solver_revisions(method, options.get("scheme"), last)
        made_from = {"problem": digest(fingerprint_of(problem)), "revisions": revisions}
        key = file_key("law", label | options | made_from)
        path = self.cache / f"{key}.tthjb"
        checkpoint = self.cache / f"{key}.checkpoint"
        with self.lock(key):
            with suppress(FileNotFoundError, ValueError):  # a damaged law is computed again
                law = load(path, problem)
                made = law.report.provenance
                if isinstance(law, Law) and made and made["date"] >= self.since:
                    return law
            if method == "trajectory" and FORKS_SAFELY:  # its law is the same on any number
                options = {"workers": allowed_threads()} | options
            alone = watch_machine() if not checkpoint.exists() else lambda: False
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SolverWarning)  # the report keeps them
                try:
                    law = solve(problem, progress=False, checkpoint=checkpoint, **options)
                except Damaged:
                    checkpoint.unlink()
                    law = solve(problem, progress=False, checkpoint=checkpoint, **options)
            if law.report.outcome == "interrupted":
                raise KeyboardInterrupt
            law.report.provenance = provenance() | {
                "seconds": law.report.time,
                "alone": alone(),
            }
            law.save(path)
            checkpoint.unlink()
            return law


def _plain(array: Any) -> Any:
    """Arrays keep seven digits, which is more than a figure needs."""
    if array.ndim == 0 or array.dtype.kind != "f":
        return array.tolist()
    return [_plain(row) if row.ndim else float(f"{row:.7g}") for row in array]
