"""The loop around either solver: progress, checkpoints, the time limit and Ctrl-C."""

from __future__ import annotations

import time
from typing import Any, NamedTuple, Protocol

from . import clock, progress
from .checkpoint import Checkpoint
from .law.law import Law
from .state import STOPPED

_SAVE_EVERY = 5.0  # seconds
_CUT_SHORT = {
    KeyboardInterrupt: ("interrupted", "stopped by Ctrl-C; this is the best law so far"),
    clock.OutOfTime: ("time_limit", "stopped by time_limit; this is the best law so far"),
}


class Method(Protocol):
    name: str
    options: dict[str, Any]  # what a checkpoint must agree on
    shown: dict[str, str]  # the entries of the history that the progress line shows, with formats
    checks_clock: bool  # whether a step ends when the time is up. If not, none is begun too late

    def start(self) -> Any: ...

    def resume(self, state: Any) -> Any:
        """A checkpoint's state, ready to go on under the present caps."""

    def phase(self, state: Any) -> str:
        """What the next step does, for the progress line."""

    def step(self, state: Any) -> Any: ...

    def finish(self, state: Any, interrupted: bool) -> Law:
        """The law, which is "converged" only if its checks pass. If `interrupted`, it is quick."""


class Budget(NamedTuple):
    steps: int
    deadline: float  # a reading of `time.perf_counter`


def run(method: Method, budget: Budget, shown: bool, checkpoint: Checkpoint | None) -> Law:
    """Step until the method names an outcome. The report's time is that of earlier runs."""
    state, earlier = None, 0.0
    if checkpoint is not None:
        state, earlier = checkpoint.read(method.options)
        state = state and method.resume(state)
        if state is None or not state.outcome:
            checkpoint.require_writable()
    saved = started = time.perf_counter()

    def save() -> None:
        if checkpoint is not None:
            checkpoint.write(method.options, state, earlier + time.perf_counter() - started)

    def show(phase: str) -> None:
        last = state.history[-1] if state and state.history else {}
        figures = [f"{k}={last[k]:{spec}}" for k, spec in method.shown.items() if k in last]
        bar.n = len(state.history) if state else 0
        bar.set_postfix_str(", ".join([phase, *figures]))

    with progress.line(method.name, "{desc}: step {n} [{elapsed}{postfix}]", shown) as bar:
        show("setting up")
        state = state or method.start()
        try:
            with clock.until(budget.deadline):
                seconds = 0.0  # of the last step
                while not state.outcome and len(state.history) < budget.steps:
                    clock.check(0 if method.checks_clock else seconds)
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
            stop = "max_iterations", f"stopped after {budget.steps} steps; raise max_iterations"
            outcome, why = (state.outcome, state.message) if state.outcome else stop
        except (KeyboardInterrupt, clock.OutOfTime) as cause:
            save()
            law, (outcome, why) = method.finish(state, interrupted=True), _CUT_SHORT[type(cause)]
        show("done")
    report = law.report
    report.outcome = report.outcome if outcome in ("converged", STOPPED) else outcome
    report.message = ". ".join(filter(None, [why, report.message]))
    report.history, report.time = state.history, earlier
    report.iterations = sum(step["accepted"] for step in state.history)
    return law
