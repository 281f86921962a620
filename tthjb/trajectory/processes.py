"""The one way in which work runs in another process: a fork for each task.

A fork is a copy of this process as it is now. So it imports nothing again, and it has exactly the
caller's functions and variables. Only its result is pickled.
"""

import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing import connection
from typing import Any

import numpy as np
import tqdm.auto

from .. import resources
from ..arguments import callbacks

Task = Callable[[], Any]
# Windows cannot fork, and the system libraries of macOS may crash in a fork.
FORKS_SAFELY = sys.platform == "linux"
_LOOK_FOR_PARENT = 0.2  # seconds between two checks that the parent is alive


class Died(RuntimeError):
    """A process ended without a result, for example because it was killed for lack of memory."""


def each(tasks: Sequence[Task], processes: int) -> Generator[tuple[int, Any], None, None]:
    """The number of each task as it ends, with its result or the exception that it raised.

    At most so many `processes` run at once. With 0, or on a system that cannot fork, the tasks run
    here. If the generator is closed or interrupted, the processes are killed.
    """
    if not processes or not hasattr(os, "fork"):
        yield from enumerate(map(_outcome, tasks))
        return
    waiting, running = list(enumerate(tasks)), dict[Any, tuple[int, int]]()
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                number, task = waiting.pop(0)
                pipe, pid = _start(task)
                running[pipe] = number, pid
            for pipe in connection.wait(list(running)):
                outcome = _receive(pipe)
                number, pid = running.pop(pipe)
                _end(pipe, pid)
                yield number, outcome
    finally:
        for pipe, (_, pid) in running.items():
            _end(pipe, pid)


def results(workers: int, *tasks: Task) -> list[Any]:
    """Those of the tasks, in their order. With one worker, no other process is used.

    A task that fails elsewhere is done again here, so that any error is raised as it is in one
    process. A NaN from one of the user's functions in another process is noted here too.
    """
    watch = callbacks.WATCH.get() or callbacks.Watch(0, np.asarray)

    def with_notes(task: Task) -> tuple[Any, float, str]:
        return task(), watch.distance, watch.message

    found = {}
    if workers > 1:
        with suppress(OSError):  # the system has no room for another process
            for number, outcome in each([partial(with_notes, task) for task in tasks], workers):
                if not isinstance(outcome, Exception):
                    found[number], distance, message = outcome
                    watch.keep(distance, message)
    return [found[number] if number in found else task() for number, task in enumerate(tasks)]


def _outcome(task: Task) -> Any:
    try:
        return task()
    except Exception as error:
        return error


def _start(task: Task) -> tuple[Any, int]:
    # A progress bar that was writing would leave the copy's output locked for ever.
    # Ending the thread limit also starts OpenBLAS's threads again, which a fork stops. Version
    # 0.3.30 would otherwise hang in its next LU factorisation (OpenBLAS issue 5520).
    with tqdm.auto.tqdm.get_lock():
        (ours, theirs), parent = connection.Pipe(duplex=False), os.getpid()
        _flush()
        try:
            with resources.limit_threads(None):
                pid = os.fork()
            if pid == 0:
                _serve(task, theirs, parent)
        finally:
            if os.getpid() != parent:  # a fork must never return into the caller's code
                os._exit(0)
        theirs.close()
    return ours, pid


def _serve(task: Task, pipe: Any, parent: int) -> None:
    """The life of a fork."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent kills it
    resources.thread_lock = threading.RLock()  # nothing here would ever release the old locks
    for bars in (tqdm.tqdm, tqdm.auto.tqdm):
        bars.set_lock(threading.RLock())
    # Every fork would otherwise draw the same numbers from NumPy's global generator.
    np.random.seed()  # noqa: NPY002
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    outcome = _outcome(task)
    _flush()
    try:
        pickle.loads(message := pickle.dumps(outcome))
    except Exception as error:  # the user's own exceptions may hold anything
        cause = outcome if isinstance(outcome, Exception) else error
        message = pickle.dumps(RuntimeError(repr(cause)))
    pipe.send_bytes(message)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_LOOK_FOR_PARENT)
    os._exit(1)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):  # there is none, or it is closed
            stream.flush()


def _receive(pipe: Any) -> Any:
    try:
        return pipe.recv()
    except (EOFError, OSError):
        return Died("its process ended without a result. It may have run out of memory")


def _end(pipe: Any, pid: int) -> None:
    pipe.close()
    with suppress(ProcessLookupError, ChildProcessError):  # the program may reap its own children
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
