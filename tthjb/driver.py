"""The loop around every solver: progress, checkpoints, the time limit and Ctrl-C."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

from . import display, resources
from .law.law import Law
from .law.report import Report
from .problem.problem import Problem
from .storage.archive import Content, PathLike
from .storage.checkpoint import Checkpoint, Stored

_SAVE_EVERY = 5.0  # the least time between two checkpoints, in seconds
# Like "converged", this outcome leaves it to the solver's last checks to name the report's.
STOPPED = "stopped"


class Request(NamedTuple):
    """The arguments of `solve` that every method takes."""

    seed: int
    threads: int  # that linear algebra may use
    steps: int
    deadline: float  # a reading of `time.perf_counter`
    progress: bool
    checkpoint: PathLike | None


class Stop(NamedTuple):
    """Why a solve ended early."""

    outcome: str
    message: str


INTERRUPTED = Stop("interrupted", "stopped by Ctrl-C; this is the best law so far")
OUT_OF_TIME = Stop("time_limit", "stopped by time_limit; this is the best law so far")


@dataclass(frozen=True, kw_only=True)
class State:
    """A solver adds its own fields, and lists its class in its `tags`. No step alters its input."""

    history: list[Content] = field(default_factory=list)  # in the user's units
    outcome: str = ""  # empty while the solver runs
    message: str = ""


class Solver(Stored, ABC):
    """An iteration.

    A step returns a new state, and draws its random numbers by the seed and its own number. So a
    solve that resumes from a checkpoint ends where an unbroken one does.
    """

    shown: dict[str, str]  # the entries of the history that the progress line shows, with formats
    checks_clock = False  # whether a step ends when the time is up. If not, none is begun too late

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


class Method(Solver):
    """A solver that makes its own law."""

    @abstractmethod
    def finish(self, state: Any, interrupted: bool) -> Law:
        """The law, which is "converged" only if its checks pass. If `interrupted`, it is quick."""


class Runner:
    """Runs the solvers of one solve, which share its limits, its checkpoint and its progress line.

    Attributes:
        deadline: the time after which no solver takes another step.
        stop: why the solve has been cut short, if it has. No solver is run after that.
        states: the latest state of each solver that has begun, by its name.
    """

    def __init__(self, request: Request, checkpoint: Checkpoint | None, bar: Any) -> None:
        self.request, self.checkpoint, self.bar = request, checkpoint, bar
        self.deadline = request.deadline
        self.stop: Stop | None = None
        self.states: Content = {}

    @classmethod
    @contextmanager
    def of(cls, solvers: Sequence[Solver], stated: Problem, request: Request) -> Iterator[Runner]:
        checkpoint = None
        if request.checkpoint is not None:
            checkpoint = Checkpoint(request.checkpoint, solvers, stated)
        style = "{desc}: step {n} [{elapsed}{postfix}]"
        with display.progress_line(solvers[0].name, style, request.progress) as bar:
            runner = cls(request, checkpoint, bar)
            yield runner
            runner.show("done")

    @property
    def history(self) -> list[Content]:
        return [step for state in self.states.values() for step in state.history]

    def show(self, *phrases: str) -> None:
        self.bar.n = len(self.history)
        self.bar.set_postfix_str(", ".join(phrases))

    @contextmanager
    def stoppable(self, deadline: float) -> Iterator[None]:
        """Ctrl-C or the `deadline` ends the block, and is noted in `stop`."""
        try:
            with resources.time_limit(deadline):
                yield
        except KeyboardInterrupt:
            self.stop = INTERRUPTED
        except resources.OutOfTime:
            self.stop = self.stop or OUT_OF_TIME

    def begin(self, solver: Solver) -> None:
        """Give the solver its first state, which is the checkpoint's if that has one."""
        self.bar.set_description_str(solver.name, refresh=False)
        self.show("setting up")
        state = self.checkpoint and self.checkpoint.read(solver)
        state = state and solver.resume(state)
        if self.checkpoint and not (state and state.outcome):
            self.checkpoint.require_writable()
        self.states[solver.name] = state or solver.start()

    def run(self, solver: Solver) -> Any:
        """Step until the solver names an outcome. Its state is None if it could not even begin."""
        if not self.stop:
            with self.stoppable(self.deadline):
                if solver.name not in self.states:
                    self.begin(solver)
                try:
                    self._iterate(solver)
                finally:
                    self._save(solver)
        return self.states.get(solver.name)

    def _iterate(self, solver: Solver) -> None:
        saved, seconds = time.perf_counter(), 0.0  # of the last step
        while not (state := self.states[solver.name]).outcome:
            if len(self.history) >= self.request.steps:
                message = f"stopped after {self.request.steps} steps; raise max_iterations"
                self.stop = Stop("max_iterations", message)
                return
            resources.check_time(0 if solver.checks_clock else seconds)
            last = state.history[-1] if state.history else {}
            figures = [f"{k}={last[k]:{spec}}" for k, spec in solver.shown.items() if k in last]
            self.show(solver.phase(state), *figures)
            before = time.perf_counter()
            self.states[solver.name] = solver.step(state)
            seconds = time.perf_counter() - before
            if time.perf_counter() - saved > _SAVE_EVERY:
                self._save(solver)
                saved = time.perf_counter()

    def _save(self, solver: Solver) -> None:
        if self.checkpoint:
            self.checkpoint.write(solver, self.states[solver.name])

    def law_of(self, method: Method) -> Law:
        """Run a method by itself. No limit cuts its first state short, so there is always a law."""
        with resources.time_limit(inf):
            self.begin(method)
            state, law = self.run(method), None
            if self.stop not in (INTERRUPTED, OUT_OF_TIME):
                with self.stoppable(self.deadline):
                    self.show("checking the law")
                    law = method.finish(state, interrupted=False)
            law = law or method.finish(state, interrupted=True)
        report, (outcome, why) = law.report, self.stop or (state.outcome, state.message)
        report.outcome = report.outcome if outcome in ("converged", STOPPED) else outcome
        report.message = ". ".join(filter(None, [why, report.message]))
        self.record(report)
        return law

    def record(self, report: Report) -> None:
        """Enter the steps so far, and the time of the earlier runs from the same checkpoint."""
        report.history = self.history
        report.iterations = sum(step["accepted"] for step in report.history)
        report.time = self.checkpoint.earlier if self.checkpoint else 0.0
