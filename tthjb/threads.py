"""How many threads linear algebra may use."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

thread_lock = threading.RLock()  # held by the Python thread that has set a limit


@cache
def _libraries() -> ThreadpoolController:
    """The search for them takes several milliseconds, so it is made once."""
    return ThreadpoolController()


def allowed_threads() -> int:
    """How many the user's settings give to linear algebra."""
    return int(min((pool["num_threads"] for pool in _libraries().info()), default=1))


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
        with _libraries().limit(limits=count):
            yield
    finally:
        thread_lock.release()
