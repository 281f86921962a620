"""A solver's state on disk, with enough of the problem to refuse another one."""

import os
import tempfile
import warnings
from typing import Any

import numpy as np

from . import checkpoint_v1, tags
from .law import archive
from .paper.assembly import SolverWarning
from .problem.problem import Problem
from .standard.problem import Standard
from .tensor.linalg import Array

_FORMAT, _VERSION = "tthjb checkpoint", 5
_PROBE_BYTES = 4096
_UNITS = "equilibrium", "scale", "angles", "trim", "mixing", "u_min", "u_max", "time", "cost"
_DERIVED = 2  # some files end with up to so many more parts, which follow from those units


class Unwritable(OSError, ValueError):
    """The checkpoint's folder is full or read-only."""


class Checkpoint:
    """For a solve of `problem`. Version 1 knows only the problem as it was `stated`."""

    def __init__(self, path: archive.PathLike, problem: Standard, stated: Problem) -> None:
        self.path, self.problem, self.stated = archive.locate(path), problem, stated
        self.warned = False

    def read(self, options: dict[str, Any]) -> tuple[Any, float]:
        """The stored state and the seconds that went into it, or None and 0."""
        if not self.path.exists():
            return None, 0.0
        content = archive.read(self.path, _FORMAT, _VERSION)
        try:
            if content["version"] == 1:
                same = checkpoint_v1.belongs(content, self.stated, options)
            else:
                same = content["options"] == options and _agree(self._parts(), content["problem"])
            if same:
                state = content["state"]
                if content["version"] == 1:
                    state = checkpoint_v1.migrate(state, self.problem.units)
                if content["version"] <= 2:
                    state = _from_version_2(state)
                if content["version"] <= 4:
                    state = _from_version_4(state)
                return tags.unpack(state), content["time"]
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            raise archive.Damaged(f"{self.path} is a damaged {_FORMAT} file: {error!r}") from None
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

    def write(self, options: dict[str, Any], state: Any, seconds: float) -> None:
        """A failure warns once and does not stop the solve, whose law would be lost."""
        content = {"options": options, "problem": self._parts(), "time": seconds}
        try:
            archive.write(self.path, _FORMAT, _VERSION, content | {"state": tags.pack(state)})
        except (OSError, ValueError) as error:
            if not self.warned:
                message = f"checkpoint {self.path} was not written ({error}); the solve goes on"
                warnings.warn(message, SolverWarning, stacklevel=6)
            self.warned = True

    def _parts(self) -> list[Array]:
        """The units, and a few values of every function in those units."""
        problem = self.problem
        x = np.cos(np.arange(2 * problem.dim)).reshape(2, -1)
        x = problem.drawn_in(x)
        w = np.outer([-1e3, -1, 1, 1e3], np.ones(problem.inputs))
        optional = problem.noise, problem.horizon, problem.terminal_cost
        parts: list[Any] = [p(x) if callable(p) else p for p in optional if p is not None]
        parts += [problem.drift(x), problem.actuator(x), problem.state_cost(x)]
        parts += [] if problem.region is None else [problem.region.clearance(x)]
        parts += [problem.discount]
        parts += [problem.draw(np.random.default_rng(0), 2), problem.penalty.control(w)]
        parts += [] if problem.pool is None else [np.abs(problem.pool).sum(axis=0)]
        parts += [getattr(problem.units, name) for name in _UNITS]
        return [np.nan_to_num(np.ravel(part).astype(float), posinf=0, neginf=0) for part in parts]


def is_of_version_1(path: archive.PathLike | None) -> bool:
    if path is None or not archive.locate(path).exists():
        return False
    return bool(archive.read(path, _FORMAT, _VERSION)["version"] == 1)


def _from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    """A smooth law that was fitted under wider bounds is kept, and run again on resuming."""
    if state["$class"] == "SwitchingState":
        kept = {name: part for name, part in state.items() if name != "optima"}
        return kept | {"smooth": _from_version_2(state["smooth"])}
    if state["$class"] == "TrajectoryState":
        kept = {name: part for name, part in state.items() if name != "relaxation"}
        return kept | ({"samples": [], "gains": []} if state["relaxation"] else {})
    return state


def _from_version_4(state: dict[str, Any]) -> dict[str, Any]:
    """Its costs are from other validation states than today's, so they are computed again."""
    if state["$class"] == "SwitchingState":
        state = state | {"smooth": _from_version_4(state["smooth"])}
    return state | {"costs": np.zeros(0)} if "costs" in state else state


def _agree(ours: list[Array], theirs: list[Array]) -> bool:
    return 0 <= len(theirs) - len(ours) <= _DERIVED and all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(a).max(initial=0))
        for a, b in zip(ours, theirs, strict=False)
    )
