"""A solver's state on disk, with enough of the problem to refuse another one."""

import os
import tempfile
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .law import file
from .paper.assembly import SolverWarning
from .paper.penalty import Penalty
from .problem.problem import Problem
from .tensor.linalg import Array

FORMAT, VERSION = "tthjb checkpoint", 5
_PROBE_BYTES = 4096  # a file of this size is written first, to test that the disk has room
_UNITS = "equilibrium", "scale", "angles", "trim", "mixing", "u_min", "u_max", "time", "cost"
# Older files describe their problem by up to this many more arrays, which follow from the units and
# so need no comparison.
_DERIVED = 2


class Unwritable(OSError, ValueError):
    """The checkpoint's folder is full or read-only."""


class Checkpoint:
    """For one `driver.Solver`. Version 1 knows only the problem as it was `stated`."""

    def __init__(self, path: file.PathLike, solver: Any, stated: Problem) -> None:
        self.path = file.resolved(path)
        self.solver = solver
        self.stated = stated
        self.warned = False

    def read(self) -> tuple[Any, float]:
        """The stored state and the seconds that went into it, or None and 0."""
        if not self.path.exists():
            return None, 0.0
        content = file.read_archive(self.path, FORMAT, VERSION)
        options = self.solver.options
        try:
            if content["version"] == 1:
                same = _belongs_in_version_1(content, self.stated, options)
            else:
                same = content["options"] == options and _agree(self._parts(), content["problem"])
            if same:
                state = self.solver.migrated(content["state"], content["version"])
                return _unpack(state, self.solver.tags), content["time"]
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            raise file.Damaged(f"{self.path} is a damaged {FORMAT} file: {error!r}") from None
        raise ValueError(
            f"checkpoint {self.path} belongs to another problem or other settings "
            f"({content['options']}). Choose another path, or delete it"
        )

    def require_writable(self) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.path.parent, buffering=0) as probe:
                if probe.write(bytes(_PROBE_BYTES)) < _PROBE_BYTES:
                    raise OSError("no space left")
                os.fsync(probe.fileno())
        except OSError as error:
            raise Unwritable(
                f"checkpoint {self.path} cannot be written ({error}). Choose another path"
            ) from None

    def write(self, state: Any, seconds: float) -> None:
        """A failure warns once and does not stop the solve, whose law would be lost."""
        content = {"options": self.solver.options, "problem": self._parts(), "time": seconds}
        try:
            file.write_archive(
                self.path, FORMAT, VERSION, content | {"state": _pack(state, self.solver.tags)}
            )
        except (OSError, ValueError) as error:
            if not self.warned:
                message = f"checkpoint {self.path} was not written ({error}); the solve goes on"
                warnings.warn(message, SolverWarning, stacklevel=6)
            self.warned = True

    def _parts(self) -> list[Array]:
        """The units, and a few values of every function in those units."""
        problem = self.solver.problem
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


def _agree(ours: list[Array], theirs: list[Array]) -> bool:
    return 0 <= len(theirs) - len(ours) <= _DERIVED and all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(a).max(initial=0))
        for a, b in zip(ours, theirs, strict=False)
    )


@dataclass(frozen=True)
class Tag:
    """A class, the stored names of its fields, and today's names for those that have changed.

    The stored names belong to the file format, so they stay when a class or a field is renamed.
    The `retired` ones occur in older files, and served only rules that no longer exist.
    """

    kind: type
    stored: str
    renamed: dict[str, str] = field(default_factory=dict)
    retired: tuple[str, ...] = ()

    @property
    def fields(self) -> dict[str, str]:
        return {name: self.renamed.get(name, name) for name in self.stored.split()}


Packed = dict[str, Any]


def _belongs_in_version_1(content: Packed, problem: Problem, options: dict[str, Any]) -> bool:
    """Whether the file was written for this problem and these options."""
    units, stored = problem.standard.units, content["options"]
    plain = not (units.equilibrium.any() or units.trim.any() or len(units.angles))
    if not plain or np.ndim(problem.gamma) or (units.u_min != -units.u_max).any():
        return False
    x = problem.domain * np.cos(np.arange(2 * problem.dim)).reshape(2, -1)
    penalty = Penalty(units.u_min, units.u_max, problem.constraint)
    parts = [problem.drift(x), problem.actuator_at(x), problem.state_cost(x), problem.sample(2, 0)]
    parts += [penalty.control(np.outer([1e3, 1], np.ones(problem.inputs)))]
    ours = np.concatenate([*map(np.ravel, parts), [problem.gamma, problem.discount]])
    theirs, history = content["problem"], content["state"]["history"]
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-9, atol=1e-12):
        return False
    if options.get("scheme") == "auto":  # the default had the name of its only scheme
        options = options | {"scheme": "implicit"}
    if any(name not in options or options[name] != value for name, value in stored.items()):
        return False
    if options.get("shift") and history and not np.isclose(options["shift"], history[0]["shift"]):
        return False
    if options.get("initial", "auto") != "auto":
        message = "this checkpoint does not record its first guess, so `initial` is not checked"
        warnings.warn(message, SolverWarning, stacklevel=6)
    return True


STATE_FIELDS = "history outcome message"


def _pack(value: Any, tags: dict[str, Tag]) -> Any:
    """A state as nested dicts, lists and arrays."""
    for name, tag in tags.items():
        if tag.kind is type(value):
            parts = {stored: _pack(getattr(value, now), tags) for stored, now in tag.fields.items()}
            return {"$class": name, **parts}
    return [_pack(item, tags) for item in value] if isinstance(value, list) else value


def _unpack(value: Any, tags: dict[str, Tag]) -> Any:
    if isinstance(value, dict) and "$class" in value:
        tag = tags[value["$class"]]
        names = value.keys() - {"$class", *tag.retired}
        return tag.kind(**{tag.fields[name]: _unpack(value[name], tags) for name in names})
    return [_unpack(item, tags) for item in value] if isinstance(value, list) else value
