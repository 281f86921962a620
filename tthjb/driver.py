"""The loop around every solver: progress, checkpoints, the time limit and Ctrl-C."""

from __future__ import annotations

import inspect
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

from . import display, resources
from .checkpoint import Checkpoint, Packed, Tag
from .law.file import PathLike
from .law.law import Law
from .problem.problem import Problem, require
from .resources import limit_threads
from .simulation.plant import Solved
from .standard.problem import Standard

_SAVE_EVERY = 5.0  # the least time between two checkpoints, in seconds
_CUT_SHORT = {
    KeyboardInterrupt: ("interrupted", "stopped by Ctrl-C; this is the best law so far"),
    resources.OutOfTime: ("time_limit", "stopped by time_limit; this is the best law so far"),
}


class Request(NamedTuple):
    """The arguments of `solve` that every method takes."""

    seed: int
    threads: int  # that linear algebra may use
    steps: int
    deadline: float  # a reading of `time.perf_counter`
    progress: bool
    checkpoint: PathLike | None


class Solver(ABC):
    """A method. Its constructor takes a `Standard` problem, a seed, the threads, and its options.

    A step returns a new state, and draws its random numbers by the seed and its own number. So a
    solve that resumes from a checkpoint ends where an unbroken one does.
    """

    name: str
    setting: str = ""  # the kind of problem, in words, if the method has several solvers
    problem: Standard
    options: dict[str, Any]  # what a checkpoint must agree on
    tags: dict[str, Tag]  # the names under which a checkpoint stores its state
    shown: dict[str, str]  # the entries of the history that the progress line shows, with formats
    checks_clock = False  # whether a step ends when the time is up. If not, none is begun too late

    @classmethod
    def option_names(cls) -> list[str]:
        return list(inspect.signature(cls).parameters)[3:]

    @classmethod
    def solve(cls, problem: Problem, options: dict[str, Any], request: Request) -> Solved:
        require(cls.name, problem)
        return Solved(cls.law_for(problem.standard, problem, options, request), problem.standard)

    @classmethod
    def law_for(
        cls, model: Standard, stated: Problem, options: dict[str, Any], request: Request
    ) -> Law:
        build: Any = cls
        with limit_threads(1), resources.time_limit(inf):  # there must be a first law to return
            solver = build(model, request.seed, request.threads, **options)
            path = request.checkpoint
            return _run(solver, request, None if path is None else Checkpoint(path, solver, stated))

    def migrated(self, state: Packed, version: int) -> Packed:
        """A state from a checkpoint of this version, as the solver keeps it today."""
        return state

    @abstractmethod
    def start(self) -> Any: ...

    @abstractmethod
    def resume(self, state: Any) -> Any:
        """A checkpoint's state, ready to go on under the present caps."""

    @abstractmethod
    def phase(self, state: Any) -> str:
        """What the next step does, for the progress line."""

    @abstractmethod
    def step(self, state: Any) -> Any: ...

    @abstractmethod
    def finish(self, state: Any, interrupted: bool) -> Law:
        """The law, which is "converged" only if its checks pass. If `interrupted`, it is quick."""


def _run(method: Solver, request: Request, checkpoint: Checkpoint | None) -> Law:
    """Step until the method names an outcome. The report's time is that of earlier runs."""
    state, earlier = None, 0.0
    if checkpoint is not None:
        state, earlier = checkpoint.read()
        state = state and method.resume(state)
        if state is None or not state.outcome:
            checkpoint.require_writable()
    saved = started = time.perf_counter()

    def save() -> None:
        if checkpoint is not None:
            checkpoint.write(state, earlier + time.perf_counter() - started)

    def show(phase: str) -> None:
        last = state.history[-1] if state and state.history else {}
        figures = [f"{k}={last[k]:{spec}}" for k, spec in method.shown.items() if k in last]
        bar.n = len(state.history) if state else 0
        bar.set_postfix_str(", ".join([phase, *figures]))

    with display.progress_line(
        method.name, "{desc}: step {n} [{elapsed}{postfix}]", request.progress
    ) as bar:
        show("setting up")
        state = state or method.start()
        try:
            with resources.time_limit(request.deadline):
                seconds = 0.0  # of the last step
                while not state.outcome and len(state.history) < request.steps:
                    resources.check_time(0 if method.checks_clock else seconds)
                    show(method.phase(state))
                    before = time.perf_counter()
                    state = method.step(state)
                    seconds = time.perf_counter() - before
                    if time.perf_counter() - saved > _SAVE_EVERY:
                        save()
                        saved = time.perf_counter()
                save()
                show("checking the law")
                law = method.finish(state, interrupted=False)
            stop = "max_iterations", f"stopped after {request.steps} steps; raise max_iterations"
            outcome, why = (state.outcome, state.message) if state.outcome else stop
        except (KeyboardInterrupt, resources.OutOfTime) as cause:
            save()
            law = method.finish(state, interrupted=True)
            outcome, why = _CUT_SHORT[type(cause)]
        show("done")
    report = law.report
    report.outcome = report.outcome if outcome in ("converged", STOPPED) else outcome
    report.message = ". ".join(filter(None, [why, report.message]))
    report.history, report.time = state.history, earlier
    report.iterations = sum(step["accepted"] for step in state.history)
    return law


# Like "converged", this outcome leaves it to the solver's last checks to name the report's.
STOPPED = "stopped"


@dataclass(frozen=True, kw_only=True)
class State:
    """A solver adds its own fields, and lists its class in its `tags`. No step alters its input."""

    history: list[dict[str, Any]] = field(default_factory=list)  # in the user's units
    outcome: str = ""  # empty while the solver runs
    message: str = ""
