"""The one way in which work runs in another process: a fork for each task.

A fork is a copy of this process as it is now. So it imports nothing again, and it has exactly the
caller's functions and variables. Only its result is pickled.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import TypeVar

import numpy as np
import tqdm.auto

from .. import threads
from ..arguments import nonfinite

Result = TypeVar("Result")
# Windows cannot fork, and the system libraries of macOS may crash in a fork.
FORKS_SAFELY = sys.platform == "linux"


class Died(RuntimeError):
    """A process ended without a result, for example because it was killed for lack of memory."""


def each(
    tasks: Sequence[Callable[[], Result]], processes: int
) -> Generator[tuple[int, Result | Exception], None, None]:
    """The number of each task as it ends, with its result or the exception that it raised.

    At most so many `processes` run at once. With 0, or where no fork can be made, the tasks run
    here. If the generator is closed or interrupted, the processes are killed.
    """
    if not processes or not hasattr(os, "fork") or multiprocessing.current_process().daemon:
        yield from enumerate(map(_outcome, tasks))
        return
    waiting, running = list(enumerate(tasks)), dict[Connection, tuple[int, BaseProcess]]()
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                number, task = waiting.pop(0)
                pipe, process = _start(task)
                running[pipe] = number, process
            for pipe in running.keys() & wait(running):
                try:
                    outcome = pipe.recv()
                except (EOFError, OSError):
                    outcome = Died(
                        "its process ended without a result. It may have run out of memory"
                    )
                number, process = running.pop(pipe)
                _end(pipe, process)
                yield number, outcome
    finally:
        for pipe, (_, process) in running.items():
            _end(pipe, process)


def results(workers: int, *tasks: Callable[[], Result]) -> list[Result]:
    """Those of the tasks, in their order. With one worker, no other process is used.

    A task that fails elsewhere is done again here, so that any error is raised as it is in one
    process. A NaN from one of the user's functions in another process is noted here too.
    """
    watch = nonfinite.WATCH.get() or nonfinite.Watch(0, np.asarray)

    def with_notes(task: Callable[[], Result]) -> tuple[Result, float, str]:
        return task(), watch.distance, watch.message

    by_number = {}
    if workers > 1:
        with suppress(OSError):  # the system has no room for another process
            for number, outcome in each([partial(with_notes, task) for task in tasks], workers):
                if not isinstance(outcome, Exception):
                    by_number[number], distance, message = outcome
                    watch.keep(distance, message)
    return [
        by_number[number] if number in by_number else task() for number, task in enumerate(tasks)
    ]


def _outcome(task: Callable[[], Result]) -> Result | Exception:
    try:
        return task()
    except Exception as error:
        return error


def _start(task: Callable[[], object]) -> tuple[Connection, BaseProcess]:
    # A progress bar that was writing would leave the copy's output locked for ever.
    # Ending the thread limit also starts OpenBLAS's threads again, which a fork stops. Version
    # 0.3.30 would otherwise hang in its next LU factorisation (OpenBLAS issue 5520).
    with tqdm.auto.tqdm.get_lock(), threads.limit_threads(None):
        ours, theirs = multiprocessing.Pipe(duplex=False)
        process = multiprocessing.get_context("fork").Process(target=_serve, args=(task, theirs))
        process.start()
        theirs.close()
    return ours, process


def _serve(task: Callable[[], object], pipe: Connection) -> None:
    """The life of a fork."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent kills it
    threads.thread_lock = threading.RLock()  # nothing here would ever release the old locks
    for bars in (tqdm.tqdm, tqdm.auto.tqdm):
        bars.set_lock(threading.RLock())
    # Every fork would otherwise draw the same numbers from NumPy's global generator.
    np.random.seed()  # noqa: NPY002
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with threads.limit_threads(None):  # whose end starts OpenBLAS's threads here too
        pass
    outcome = _outcome(task)
    sys.stdout.flush()
    try:
        pickle.loads(message := pickle.dumps(outcome))
    except Exception as error:  # the user's own exceptions may hold anything
        cause = outcome if isinstance(outcome, Exception) else error
        message = pickle.dumps(RuntimeError(repr(cause)))
    pipe.send_bytes(message)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _end(pipe: Connection, process: BaseProcess) -> None:
    pipe.close()
    process.kill()
    process.join()
