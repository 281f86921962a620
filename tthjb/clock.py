"""The time limit of a solve. Long loops call `check`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf

_DEADLINE = ContextVar("deadline", default=inf)


class OutOfTime(BaseException):
    """Like Ctrl-C, it passes through any code that catches the errors of a user's function."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """`deadline` is a reading of `time.perf_counter`."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def check(ahead: float = 0.0) -> None:
    """Raise `OutOfTime` if the time is up, or will be after so many more seconds."""
    if time.perf_counter() + ahead > _DEADLINE.get():
        raise OutOfTime
