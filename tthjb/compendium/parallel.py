"""Cases side by side, in local processes or on a Dask cluster."""

from collections.abc import Iterator
from concurrent.futures import Executor, Future, as_completed
from contextlib import contextmanager
from typing import Any

import loky
from threadpoolctl import threadpool_limits

from .case import Case
from .staleness import Record
from .store import Store

Outcome = tuple[Case, Record | BaseException]


@contextmanager
def processes(workers: int | None = None, env: dict[str, str] | None = None) -> Iterator[Executor]:
    """A pool whose workers are killed if the block is left early, as by Ctrl-C."""
    pool, finished = loky.ProcessPoolExecutor(workers, env=env), False
    try:
        yield pool
        finished = True
    finally:
        pool.shutdown(kill_workers=not finished)


def _work(store: Store, case: Case, threads: int) -> Record:
    with threadpool_limits(threads):
        return store.compute(case)


def _outcomes(futures: dict[Future[Record], Case]) -> Iterator[Outcome]:
    for future in as_completed(futures):
        yield futures[future], future.exception() or future.result()


def local(
    store: Store, cases: list[Case], workers: int | None, small: bool = False
) -> Iterator[Outcome]:
    """Each case with its record or its error. The workers share the cores between them."""
    cores = loky.cpu_count()
    if small and cores == 1:  # such a case takes less time than starting a process for it
        yield from _here(store, cases)
        return
    workers = min(workers or cores, len(cases))
    again = []
    with processes(workers) as pool:
        futures = {pool.submit(_work, store, c, max(cores // workers, 1)): c for c in cases}
        for case, outcome in _outcomes(futures):
            # A worker that is killed, say for lack of memory, takes the whole pool with it.
            if isinstance(outcome, loky.BrokenProcessPool) and len(cases) > 1:
                again.append(case)
            else:
                yield case, outcome
    yield from alone(store, again)


def _here(store: Store, cases: list[Case]) -> Iterator[Outcome]:
    for case in cases:
        try:
            yield case, store.compute(case)
        except Exception as error:
            yield case, error


def alone(store: Store, cases: list[Case]) -> Iterator[Outcome]:
    """One at a time, each in a new process, as a timing needs."""
    for case in cases:
        yield from local(store, [case], 1)


def cluster(store: Store, cases: list[Case], scheduler: str) -> Iterator[Outcome]:
    """Each case takes one Dask thread. Results are stored here, whatever the workers can see."""
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a scheduler needs Dask: pip install distributed") from None
    client: Any
    with Client(scheduler) as client:
        pool = client.get_executor(pure=False)
        for case, outcome in _outcomes({pool.submit(_work, store, c, 1): c for c in cases}):
            if isinstance(outcome, dict):
                store.write(case, outcome)
            yield case, outcome
