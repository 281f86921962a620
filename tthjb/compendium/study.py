"""What a notebook does besides its story: read parameters, get results and save figures."""

from __future__ import annotations

import os
import sys
import threading
import traceback
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from datetime import UTC, datetime
from html import escape
from pathlib import Path
from typing import Any, TypeVar

import matplotlib as mpl
import numpy as np
from IPython.display import Image, display
from numpy.typing import ArrayLike
from tqdm import tqdm

from ..arguments import checks
from ..arguments.checks import Keywords
from ..law.law import Law
from ..law.schedule import Schedule
from ..storage.archive import atomic
from . import figures, folders, parameters
from .case import Case
from .parameters import Reader
from .provenance import now
from .scheduling import Outcome, local, on_cluster
from .staleness import Record, standing
from .store import Store
from .tables import Result, Results, Table, as_markdown, published

PROFILES = ("quick", "paper")
_OF_THE_MODEL = "gamma", "sigma", "domain", "patch"  # parameters that change the problem itself
Solved = TypeVar("Solved", Law, Schedule)
tqdm.set_lock(threading.RLock())  # its default is a semaphore, which a stopped kernel leaks


class Study:
    """One run of a notebook, whose `globals()` hold its parameters. docs/paper/reproducing.md lists
    those that all notebooks share.
    """

    def __init__(self, namespace: Keywords, stores: bool = True) -> None:
        """A notebook that `stores` results is tested on those of the paper profile, if
        $TTHJB_CHECK_STORED is set. It then draws into figures/test, computes no case, and fails
        if one is missing or stale. Otherwise $TTHJB_SEED is the default of its seed.
        """
        self.checking = stores and bool(os.environ.get("TTHJB_CHECK_STORED"))
        if self.checking:
            namespace |= {"profile": "paper", "stored_only": True, "seed": 0}
        self.namespace, self.known, self.custom = namespace, {"profile"}, False
        self.profile = parameters.one_of(*PROFILES)("profile", namespace["profile"])
        self.seed = self._setting("seed", parameters.integer, None)
        if self.seed is None:
            self.seed = parameters.integer("TTHJB_SEED", os.environ.get("TTHJB_SEED") or 0)
        self.started = now()
        since, refresh = self._setting("recompute", self._recompute, ("", False))
        self.stored_only = self._setting("stored_only", parameters.flag, False)
        self.workers = self._setting("workers", parameters.integer, None)
        self.scheduler = self._setting("scheduler", lambda _, address: str(address).strip(), None)
        afresh = self.profile == "quick" and not self.stored_only
        if afresh and parameters.absent(namespace.get("recompute")):
            since = self.started
        self.started = min(since or self.started, self.started)
        self.home = folders.home()
        data = self.home / "data"
        self.store = Store(
            data / "results" / self.profile, data / "cache" / self.profile, since, refresh
        )
        self.cases: dict[str, Case] = {}
        self.records: dict[str, Record | None] = {}
        self.failures: list[str] = []
        self.values: Keywords = {}  # of the parameters that have been read
        self.in_paper: Keywords = {}  # their values in the paper profile
        self.planned: Keywords = {}  # the variables of those names, when the cases were named

    def _setting(self, name: str, read: Reader, default: Any) -> Any:
        self.known.add(name)
        given = self.namespace.get(name)
        return default if parameters.absent(given) else read(name, given)

    def _recompute(self, name: str, value: object) -> tuple[str, bool]:
        if str(value).strip().lower() == "stale":
            return "", True
        try:
            return self.started if parameters.flag(name, value) else "", False
        except ValueError:
            pass
        try:
            date = datetime.fromisoformat(str(value)).astimezone(UTC)
        except ValueError:
            raise ValueError(
                f"{name} must be true, false, stale or a date, not {value!r}"
            ) from None
        return date.isoformat(timespec="milliseconds"), False

    def read(self, name: str, read: Reader, quick: Any, paper: Any = None) -> Any:
        """The parameter `name`, or else the profile's value. `paper` defaults to `quick`."""
        usual = paper if self.profile == "paper" and paper is not None else quick
        default = usual if usual == [] else read(name, usual)  # a user's list may not be empty
        value = self._setting(name, read, default)
        self.custom |= value != default
        self.values[name] = value
        self.in_paper[name] = quick if paper is None else paper
        return value

    def allen_cahn(self) -> Keywords | None:
        """The parameters gamma, sigma, domain and patch, where they differ from the paper's."""
        usual = {"gamma": 0.1, "sigma": 0.2, "domain": 3.0, "patch": [-0.5, 0.2]}
        readers: dict[str, Reader] = dict.fromkeys(usual, parameters.number)
        readers["patch"] = parameters.interval
        given = {name: self.read(name, readers[name], value) for name, value in usual.items()}
        return {name: value for name, value in given.items() if value != usual[name]} or None

    def published(self, name: str, *parameters: str) -> Table:
        """A table of data/published, which needs the paper's values of these `parameters`.

        If one differs, the table has no rows, and a line says why. So does a change of the model.
        """
        changed = [
            f"{key} = {self.in_paper[key]}, and this run has {self.values[key]}"
            for key in self.values
            if key in (*parameters, *_OF_THE_MODEL) and self.values[key] != self.in_paper[key]
        ]
        if changed:
            print(f"The published {name} data are left out. They are for {'; '.join(changed)}.")
        return published(name, not changed)

    def finished(self, solved: Solved) -> Solved:
        """A law or a schedule, unless Ctrl-C has cut its solve short. That stops "Run All" too."""
        if solved.report.outcome == "interrupted":
            raise KeyboardInterrupt("the solve was interrupted. Run this cell again to finish it")
        return solved

    def forget(self, *names: str) -> None:
        """Delete these variables before a solve, so that no old law is used if it does not end."""
        for name in names:
            self.namespace.pop(name, None)

    @property
    def complete(self) -> bool:
        """Whether no result is missing, as may be with `stored_only`."""
        return all(self.records.values())

    def plan(self, *groups: Case | list[Case]) -> None:
        """Name the cases, once all parameters are read."""
        parameters.refuse_unknown(self.namespace, self.known)
        names = self.namespace.keys() & {*self.values, "profile"}
        self.planned = deepcopy({name: self.namespace[name] for name in names})
        for group in groups:
            self.cases |= {
                case.key: case for case in (group if isinstance(group, list) else [group])
            }
        for case in self.cases.values():
            for name, most in case.declaration.limits.items():
                checks.integer(f"in {case}, {name}", case.inputs[name], 0, most)

    def run(self, alone: bool = False) -> None:
        """Load or compute the cases. `alone` gives each the machine to itself."""
        self._require_same_parameters()
        # A case remembers its problem and its code, which may have been edited since it was made.
        self.cases = {key: replace(case) for key, case in self.cases.items()}
        self.records = {key: self._usable(case) for key, case in self.cases.items()}
        due = [self.cases[key] for key, record in self.records.items() if record is None][::-1]
        if due and not self.stored_only:
            for case, outcome in tqdm(self._compute(due, alone), "cases", len(due)):
                if isinstance(outcome, BaseException):
                    cause = "".join(traceback.format_exception_only(outcome)).strip()
                    self.failures.append(f"{case}: {cause}")
                    print(f"failed: {self.failures[-1]}", file=sys.stderr)
                else:
                    self.records[case.key] = outcome
        print(self.origin())
        if self.profile == "quick":
            print('This profile uses small sizes. Set profile = "paper" for the published ones.')
        if self.checking:
            self._require_stored()

    def _usable(self, case: Case) -> Record | None:
        """A stale result never is. An unchecked one is, if nothing may be computed."""
        if (record := self.store.read(case)) is None:
            return None
        state, why = standing(case, record)
        if state == "stored":
            return record
        shown = self.stored_only and state == "unchecked"
        fate = "is left out" if self.stored_only else "is computed again"
        fate = "may be out of date" if shown else fate
        print(f"{case} {fate}, as it is {state}: {why}")
        return record if shown else None

    def _require_same_parameters(self) -> None:
        """Otherwise old results would be shown under new values."""
        for name, value in self.planned.items():
            if name in self.namespace and not np.array_equal(self.namespace[name], value):
                raise RuntimeError(
                    f"{name} has changed since the cases were planned. Run the cell that makes the "
                    "Study again, and then those below it"
                )

    def _compute(self, cases: list[Case], alone: bool) -> Iterator[Outcome]:
        if alone:
            return local(self.store, cases, 1)  # each in a new process, as a timing needs
        if self.scheduler:
            return on_cluster(self.store, cases, self.scheduler)
        small = self.profile == "quick" and not self.custom
        return local(self.store, cases, self.workers, small)

    def _require_stored(self) -> None:
        """A notebook's assertions skip what is missing, so a test must not get that far."""
        for case in self.cases.values():
            record = self.store.read(case)
            if (state := standing(case, record).state if record else "missing") != "stored":
                raise RuntimeError(f"{case} is {state}. See `tthjb status`")

    def __getitem__(self, cases: Any) -> Any:
        """The `Result` of a case, or the `Results` of a list."""
        if isinstance(cases, Case):
            return Result(cases, self.records.get(cases.key))
        return Results(self[case] for case in cases)

    def origin(self) -> str:
        """Where this notebook's numbers come from."""

        def kind(case: Case, record: Record | None) -> str:
            if record is None:
                return "missing"
            date = record["provenance"]["date"]
            when = "computed in this run" if date >= self.started else "stored"
            state = standing(case, record).state
            return when if state == "stored" else f"{when} and {state}"

        counts = Counter(kind(self.cases[key], record) for key, record in self.records.items())
        results = ", ".join(f"{count} {text}" for text, count in sorted(counts.items()))
        sizes = "custom parameters" if self.custom else f"{self.profile} profile"
        sizes += f", seed {self.seed}" if self.seed else ""
        return f"tthjb, {sizes}. Results: {results or 'computed in this run'}."

    @property
    def folder(self) -> Path:
        """Other parameters never overwrite the figures of the paper profile."""
        custom = (self.custom or self.seed) and self.profile == "paper"
        return (
            self.home
            / "figures"
            / ("test" if self.checking else "custom" if custom else self.profile)
        )

    @contextmanager
    def figure(
        self, name: str, columns: int = 1, rows: int = 1, size: tuple[float, float] | None = None
    ) -> Iterator[Any]:
        """Axes to draw in. The figure is then saved and shown."""
        self._require_same_parameters()
        final = self.profile == "paper" and not self.checking
        with mpl.rc_context(figures.STYLE | (figures.FOR_PRINT if final else {})):
            figure, axes = figures.panels(columns, rows, size)
            yield axes
            figures.finish(figure)
            figure.text(1, 0, self.origin(), ha="right", va="top", fontsize=6, color="0.4")
            figures.save(figure, self.folder / name)
        picture = (self.folder / f"{name}.png").read_bytes()
        display(Image(picture, alt=figures.description(figure)))

    def table(self, name: str, columns: Mapping[str, ArrayLike], markdown: bool = False) -> Table:
        self._require_same_parameters()
        table = Table(columns)
        table.save(self.folder / f"{name}_table.csv")
        if markdown:
            self.page(name, str(table))
        return table

    def page(self, name: str, markdown: str) -> None:
        with atomic(self.folder / f"{name}.md") as partial:
            partial.write_text(
                f"# {as_markdown(escape(name.title()))}\n\n{self.origin()}\n\n{markdown}\n", "utf-8"
            )

    def finish(self) -> None:
        """Fail if a case did, now that the others are stored and drawn."""
        if self.failures:
            raise RuntimeError(f"{len(self.failures)} cases failed:\n" + "\n".join(self.failures))
