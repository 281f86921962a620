"""Independent tasks, shared between this process and a second one.

A task's result must not depend on where it runs. So whatever goes wrong with the other process, the
task is simply done here, and a solve gives the same law on any number of cores.
"""

import pickle
import signal
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from threading import Thread
from typing import Any

import cloudpickle
import loky
import numpy as np
from threadpoolctl import threadpool_limits

from .. import clock

Task = Callable[[], Any]
_POLL = 0.1  # seconds between two looks at the clock, while waiting
_LARGEST = 2**28  # bytes of a task that is worth sending


class Workers:
    """The other process starts with the first tasks, and helps once it is ready.

    Args:
        allowed: whether there may be one.
        witness: a task that must give the same array there as here. A function from a module is
            imported anew there, and so misses any change that was made to the module's variables.
    """

    def __init__(self, allowed: bool, witness: Task) -> None:
        self.allowed, self.witness = allowed, witness
        self._pool: Any = None
        self._ready: Future[Any] = Future()
        self._expected: Any = None

    def __call__(self, *tasks: Task) -> list[Any]:
        """The results. The first task runs here, and each other wherever there is room first."""
        try:
            return self._share(tasks)
        except BaseException:
            self.close()
            raise

    def _share(self, tasks: tuple[Task, ...]) -> list[Any]:
        results: list[Future[Any]] = [Future() for _ in tasks]
        waiting = deque(range(1, len(tasks)))
        if waiting and self._started() and (packed := self._packed(tasks[1:])):
            Thread(target=self._feed, args=(waiting, packed, results), daemon=True).start()
        results[0].set_result(tasks[0]())
        while (i := _next(waiting)) is not None:
            results[i].set_result(tasks[i]())
        while wait(results, _POLL).not_done:
            clock.check()
        pairs = zip(tasks, results, strict=True)
        return [task() if found.exception() else found.result() for task, found in pairs]

    def close(self) -> None:
        """Whatever the other process is doing is dropped. Later tasks run here."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        self._pool, self.allowed = None, False

    def _started(self) -> bool:
        if self.allowed and self._pool is None:
            self.allowed = False
            with suppress(Exception):  # as where a daemon may not have children
                if loky.cpu_count() > 1 and (packed := self._packed((self.witness,))):
                    self._expected = self.witness()
                    self._pool = loky.ProcessPoolExecutor(1, initializer=_ignore_ctrl_c)
                    self._ready, self.allowed = self._pool.submit(_run, packed[0]), True
        return self.allowed

    def _packed(self, tasks: tuple[Task, ...]) -> list[bytes]:
        """Nothing, if one cannot be sent."""
        with suppress(Exception):  # the user's functions may hold anything
            packed = [cloudpickle.dumps(task) for task in tasks]
            if max(map(len, packed)) <= _LARGEST:
                return packed
        self.allowed = False
        return []

    def _feed(self, waiting: deque[int], packed: list[bytes], results: list[Future[Any]]) -> None:
        pool, faithful = self._pool, False
        with suppress(BaseException):  # it may be closed before it is ready
            faithful = np.array_equal(self._ready.result(), self._expected, equal_nan=True)
        if not faithful:
            self.allowed = False
            return
        while (i := _next(waiting)) is not None:
            try:
                results[i].set_result(pool.submit(_run, packed[i - 1]).result())
            except BaseException as error:
                results[i].set_exception(error)
                return


def _next(waiting: deque[int]) -> int | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


def _ignore_ctrl_c() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _run(packed: bytes) -> Any:
    task = pickle.loads(packed)
    with threadpool_limits(1):
        return task()
