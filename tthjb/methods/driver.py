"""The loop around either solver: progress, checkpoints and Ctrl-C."""

from __future__ import annotations

import time
from typing import Any, Protocol

from tqdm.auto import tqdm

from ..law.law import Law
from .checkpoint import Checkpoint

_SAVE_EVERY = 5.0  # seconds


class Method(Protocol):
    name: str
    options: dict[str, Any]  # what a checkpoint must agree on
    shown: dict[str, str]  # the entries of the history that the progress bar shows, with formats

    def start(self) -> Any: ...

    def resume(self, state: Any) -> Any:
        """A checkpoint's state, ready to go on under the present caps."""

    def step(self, state: Any) -> Any: ...

    def finish(self, state: Any, interrupted: bool) -> Law:
        """The law, which is "converged" only if its checks pass. Ctrl-C skips those it can."""


def run(method: Method, max_iterations: int, progress: bool, checkpoint: Checkpoint | None) -> Law:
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
                shown = {k: format(last[k], spec) for k, spec in method.shown.items() if k in last}
                bar.set_postfix(shown, refresh=False)
                bar.update(len(state.history) - bar.n)
        except KeyboardInterrupt:
            stop = "interrupted", "stopped by Ctrl-C; this is the best law so far"
    save()
    law = method.finish(state, interrupted=stop[0] == "interrupted")
    report = law.report
    outcome, why = (state.outcome, state.message) if state.outcome else stop
    report.outcome = report.outcome if outcome == "converged" else outcome
    report.message = ". ".join(filter(None, [why, report.message]))
    report.history, report.time = state.history, earlier
    report.iterations = sum(step["accepted"] for step in state.history)
    return law
