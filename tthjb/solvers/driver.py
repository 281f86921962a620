"""The loop around either solver: progress, checkpoints and Ctrl-C."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from tqdm.auto import tqdm

from ..core import archive
from ..core.problem import Problem
from ..core.report import Report
from ..core.values import Value
from ..tensor.train import TT

_FORMAT, _VERSION = "tthjb checkpoint", 1
_SAVE_EVERY = 5.0  # seconds


@dataclass(frozen=True, kw_only=True)
class State:
    """All that a solver carries from one step to the next. A step never alters its input."""

    history: list[dict[str, Any]] = field(default_factory=list)
    outcome: str = ""  # empty while the solver runs
    message: str = ""


class Method(Protocol):
    name: str
    options: dict[str, Any]  # what a checkpoint must agree on
    classes: tuple[type, ...]  # the dataclasses in its state
    shown: tuple[str, ...]  # the entries of the history that the progress bar shows

    def start(self) -> Any: ...

    def step(self, state: Any) -> Any: ...

    def finish(self, state: Any) -> tuple[Value, Report]: ...


def run(
    method: Method, problem: Problem, max_iterations: int, progress: bool, checkpoint: Path | None
) -> tuple[Value, Report]:
    """Step until the method names an outcome. The report's time is that of earlier runs."""
    state, earlier = _resume(method, problem, checkpoint)
    saved = started = time.perf_counter()

    def save() -> None:
        if checkpoint is not None:
            content = {"options": method.options, "problem": _fingerprint(problem)}
            content |= {"time": earlier + time.perf_counter() - started, "state": _pack(state)}
            archive.write(checkpoint, _FORMAT, _VERSION, content)

    stop = "max_iterations", f"stopped after {max_iterations} steps; raise max_iterations"
    style = "{desc}: step {n} [{elapsed}{postfix}]"
    with tqdm(desc=method.name, bar_format=style, disable=not progress) as bar:
        state = state or method.start()
        try:
            while not state.outcome and len(state.history) < max_iterations:
                state = method.step(state)
                if time.perf_counter() - saved > _SAVE_EVERY:
                    save()
                    saved = time.perf_counter()
                last = state.history[-1] if state.history else {}
                bar.set_postfix({k: last[k] for k in method.shown if k in last}, refresh=False)
                bar.update(len(state.history) - bar.n)
        except KeyboardInterrupt:
            stop = "interrupted", "stopped by Ctrl-C; this is the best law so far"
    save()
    value, report = method.finish(state)
    report.outcome, why = (state.outcome, state.message) if state.outcome else stop
    report.message = ". ".join(filter(None, [why, report.message]))
    report.history, report.time = state.history, earlier
    report.iterations = sum(step["accepted"] for step in state.history)
    return value, report


def _resume(method: Method, problem: Problem, path: Path | None) -> tuple[Any, float]:
    if path is None or not path.exists():
        return None, 0.0
    content = archive.read(path, _FORMAT, _VERSION)
    ours, theirs = _fingerprint(problem), content["problem"]
    same = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=1e-12)
    if not same or content["options"] != method.options:
        raise ValueError(
            f"checkpoint {path} belongs to another problem or other settings "
            f"({content['options']}). Choose another path, or delete it"
        )
    return _unpack(content["state"], {c.__name__: c for c in method.classes}), content["time"]


def _fingerprint(problem: Problem) -> Any:
    x = problem.domain * np.cos(np.arange(2 * problem.dim)).reshape(2, -1)
    bound = problem._penalty.control(np.full(problem.inputs, 1e3) * [[1], [1e-3]])
    parts = [problem.drift(x), problem._g(x), problem.state_cost(x), problem.sample(2)]
    parts += [bound, np.array([problem.gamma, problem.discount])]
    return np.concatenate([np.ravel(part) for part in parts])


def _pack(value: Any) -> Any:
    if isinstance(value, TT):
        return {"$class": "TT", "cores": value.cores}
    if is_dataclass(value):  # fields that are not compared are caches
        parts = {f.name: _pack(getattr(value, f.name)) for f in fields(value) if f.compare}
        return {"$class": type(value).__name__, **parts}
    return [_pack(item) for item in value] if isinstance(value, list) else value


def _unpack(value: Any, classes: dict[str, type]) -> Any:
    if isinstance(value, dict) and "$class" in value:
        parts = {k: _unpack(v, classes) for k, v in value.items() if k != "$class"}
        return {"TT": TT, **classes}[value["$class"]](**parts)
    return [_unpack(item, classes) for item in value] if isinstance(value, list) else value
