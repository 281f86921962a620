"""The limits on a solve's time and on its work. Long loops call `check_time` or `spend`."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf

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


_ALLOWANCE = ContextVar("allowance", default=inf)  # of work, which does not depend on the clock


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
