"""The states of a solve on disk, with enough of the problem to refuse another one."""

import os
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ..paper.assembly import SolverWarning
from ..problem.fingerprint import differences, fingerprint_of
from ..problem.problem import Problem
from ..standard.problem import Standard
from ..tensor.linalg import Array
from . import archive
from .archive import Content
from .checkpoint_versions import belongs_in_version_1, migrated, stages_of

FORMAT, VERSION = "tthjb checkpoint", 6
_PROBE_BYTES = 4096  # a file of this size is written first, to test that the disk has room
_UNITS = "equilibrium", "scale", "angles", "trim", "mixing", "u_min", "u_max", "time", "cost"
# Older files describe their problem by up to this many more arrays, which follow from the units and
# so need no comparison.
_DERIVED = 2


class Stored(Protocol):
    """What a checkpoint needs of a solver."""

    name: str  # in a checkpoint, and on the progress line
    problem: Standard
    options: Content  # what a checkpoint must agree on
    tags: dict[str, "Tag"]  # the names under which a checkpoint stores its state


class Unwritable(OSError, ValueError):
    """The checkpoint's file or folder is full or read-only."""


class Checkpoint:
    """For the solvers of one solve, whose problem may be a reduced model of the `stated` one.

    Attributes:
        stages: for each solver that has begun, its options and its packed state.
        earlier: the seconds that went into the file before this solve.
    """

    def __init__(self, path: archive.PathLike, solvers: Sequence[Stored], stated: Problem) -> None:
        self.path, self.problem = archive.resolved(path), solvers[0].problem
        self.fingerprint = fingerprint_of(stated)
        self.stages: dict[str, Content] = {}
        self.earlier, self.started = 0.0, time.perf_counter()
        self.warned = False
        if self.path.exists():
            self._open({solver.name: solver.options for solver in solvers}, stated)

    def _open(self, options: dict[str, Content], stated: Problem) -> None:
        content = archive.read_archive(self.path, FORMAT, VERSION)
        with _reading(self.path):
            self.stages, self.earlier = stages_of(content), content["time"]
            stored = {name: stage["options"] for name, stage in self.stages.items()}
            if not stored.keys() <= options.keys():
                same = False
            elif content["version"] == 1:
                same = all(belongs_in_version_1(content, stated, options[k]) for k in stored)
            else:
                same = all(stored[name] == options[name] for name in stored)
                same = same and _agree(self._parts(), content["problem"])
                same = same and not differences(
                    content.get("fingerprint", self.fingerprint), self.fingerprint
                )
        if not same:
            raise ValueError(
                f"checkpoint {self.path} belongs to another problem or other settings "
                f"({stored}). Choose another path, or delete it"
            )
        with _reading(self.path):
            for stage in self.stages.values():
                if stage["state"] is not None:
                    stage["state"] = migrated(
                        stage["state"], content["version"], self.problem.units
                    )

    def read(self, solver: Stored) -> Any:
        """The solver's stored state, or None."""
        if (stage := self.stages.get(solver.name)) is None:
            return None
        with _reading(self.path):
            return _unpack(stage["state"], solver.tags)

    def require_writable(self) -> None:
        try:
            archive.require_writable(self.path)
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.path.parent, buffering=0) as probe:
                if probe.write(bytes(_PROBE_BYTES)) < _PROBE_BYTES:
                    raise OSError("no space left")
                os.fsync(probe.fileno())
        except OSError as error:
            raise Unwritable(
                f"checkpoint {self.path} cannot be written ({error}). Choose another path"
            ) from None

    def write(self, solver: Stored, state: object) -> None:
        """A failure warns once and does not stop the solve, whose law would be lost."""
        packed = _pack(state, solver.tags)
        self.stages[solver.name] = {"options": solver.options, "state": packed}
        seconds = self.earlier + time.perf_counter() - self.started
        content = {"problem": self._parts(), "time": seconds, "stages": self.stages}
        content["fingerprint"] = self.fingerprint
        try:
            archive.write_archive(self.path, FORMAT, VERSION, content)
        except (OSError, ValueError) as error:
            if not self.warned:
                message = f"checkpoint {self.path} was not written ({error}); the solve goes on"
                warnings.warn(message, SolverWarning, stacklevel=6)
            self.warned = True

    def _parts(self) -> list[Array]:
        """The units, and a few values of every function in those units."""
        problem = self.problem
        x = np.cos(np.arange(2 * problem.dim)).reshape(2, -1)
        x = problem.make_feasible(x)
        w = np.outer([-1e3, -1, 1, 1e3], np.ones(problem.inputs))
        further = problem.noise, problem.horizon, problem.terminal_cost
        parts: list[Any] = [p(x) if callable(p) else p for p in further if p is not None]
        parts += [problem.drift(x), problem.actuator(x), problem.state_cost(x)]
        parts += [] if problem.region is None else [problem.region.clearance(x)]
        parts += [problem.discount]
        parts += [problem.draw(np.random.default_rng(0), 2), problem.penalty.control(w)]
        parts += [] if problem.pool is None else [np.abs(problem.pool).sum(axis=0)]
        parts += [getattr(problem.units, name) for name in _UNITS]
        return [np.nan_to_num(np.ravel(part).astype(float), posinf=0, neginf=0) for part in parts]


@contextmanager
def _reading(path: archive.PathLike) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise archive.Damaged(f"{path} is a damaged {FORMAT} file: {error!r}") from None


def is_of_whole_plant(path: archive.PathLike | None) -> bool:
    """Whether a checkpoint's work was done without a reduced model, whatever the plant's size."""
    if path is None or not archive.resolved(path).exists():
        return False
    content = archive.read_archive(path, FORMAT, VERSION)
    with _reading(path):
        return content["version"] == 1 or "galerkin" in stages_of(content)


def _agree(ours: list[Array], theirs: list[Array]) -> bool:
    return 0 <= len(theirs) - len(ours) <= _DERIVED and all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(a).max(initial=0))
        for a, b in zip(ours, theirs, strict=False)
    )


@dataclass(frozen=True)
class Tag:
    """A class, the stored names of its fields, and today's names for those that have changed.

    The stored names belong to the file format, so they stay when a class or a field is renamed.
    """

    kind: type
    stored: str
    renamed: dict[str, str] = field(default_factory=dict)

    @property
    def fields(self) -> dict[str, str]:
        return {name: self.renamed.get(name, name) for name in self.stored.split()}


STATE_FIELDS = "history outcome message"


def _pack(value: object, tags: dict[str, Tag]) -> object:
    """A state as nested dicts, lists and arrays."""
    for name, tag in tags.items():
        if tag.kind is type(value):
            parts = {stored: _pack(getattr(value, now), tags) for stored, now in tag.fields.items()}
            return {"$class": name, **parts}
    return [_pack(item, tags) for item in value] if isinstance(value, list) else value


def _unpack(value: object, tags: dict[str, Tag]) -> object:
    if isinstance(value, dict) and "$class" in value:
        tag = tags[value["$class"]]
        names = value.keys() - {"$class"}
        return tag.kind(**{tag.fields[name]: _unpack(value[name], tags) for name in names})
    return [_unpack(item, tags) for item in value] if isinstance(value, list) else value
