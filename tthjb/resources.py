"""The limits on a computation: its time, its work, and the threads of its linear algebra."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf

from threadpoolctl import threadpool_info, threadpool_limits

# The time limit of a solve. Long loops call `check_time`.


_DEADLINE = ContextVar("deadline", default=inf)
# Ctrl-C reaches only the main thread. Work in another one is stopped by setting this event.
STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


class OutOfTime(BaseException):
    """Like Ctrl-C, it passes through any code that catches the errors of a user's function."""


@contextmanager
def time_limit(deadline: float) -> Iterator[None]:
    """`deadline` is a reading of `time.perf_counter`."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def check_time(ahead: float = 0.0) -> None:
    """Raise `OutOfTime` if the time is up, or will be after so many more seconds."""
    if (stop := STOP.get()) and stop.is_set():
        stop.clear()  # like Ctrl-C it acts once, so that the solve can still return a law
        raise KeyboardInterrupt
    if time.perf_counter() + ahead > _DEADLINE.get():
        raise OutOfTime


# A limit on work that does not depend on the clock.


_ALLOWANCE = ContextVar("allowance", default=inf)


class OutOfWork(BaseException):
    """Like `OutOfTime`, it is no error of the code that it interrupts."""


@contextmanager
def work_limit(allowance: float) -> Iterator[None]:
    """The block may `spend` so much."""
    token = _ALLOWANCE.set(allowance)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)


def spend(work: int) -> None:
    """Raise `OutOfWork` if this is more than is left, or `OutOfTime` if the time is up."""
    check_time()
    _ALLOWANCE.set(_ALLOWANCE.get() - work)
    if _ALLOWANCE.get() < 0:
        raise OutOfWork


# How many threads linear algebra may use.


thread_lock = threading.RLock()  # held by the Python thread that has set a limit


def allowed_threads() -> int:
    """How many the user's settings give to linear algebra."""
    return int(min((pool["num_threads"] for pool in threadpool_info()), default=1))


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    """Use so many threads within the block. None leaves their number as it is.

    That number belongs to the whole process. If two Python threads each saved and restored it, the
    later one would restore the other's limit for good. So only one at a time may change it.
    """
    if not thread_lock.acquire(blocking=False):
        yield
        return
    try:
        with threadpool_limits(count):
            yield
    finally:
        thread_lock.release()
