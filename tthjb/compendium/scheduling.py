"""Cases side by side, in local processes or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import as_completed
from functools import partial
from typing import Any

from joblib import cpu_count
from threadpoolctl import threadpool_limits

from ..trajectory import processes
from .case import Case
from .staleness import Record
from .store import Store

Outcome = tuple[Case, Record | BaseException]


def _work(store: Store, case: Case, threads: int) -> Record:
    with threadpool_limits(threads):
        return store.compute(case)


def local(
    store: Store, cases: list[Case], workers: int | None, small: bool = False
) -> Iterator[Outcome]:
    """Each case with its record or its error. The workers share the cores between them.

    On one core, `small` cases run in this process, where they share the models that they build.
    """
    cores = cpu_count()
    here = (small and cores == 1) or not (processes.FORKS_SAFELY or (workers or 1) > 1)
    workers = 0 if here else min(workers or cores, len(cases))
    tasks = [partial(_work, store, case, max(cores // (workers or 1), 1)) for case in cases]
    for number, outcome in processes.each(tasks, workers):
        yield cases[number], outcome


def on_cluster(store: Store, cases: list[Case], scheduler: str) -> Iterator[Outcome]:
    """Each case takes one Dask thread. Results are stored here, whatever the workers can see."""
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a scheduler needs Dask: pip install distributed") from None
    client: Any
    with Client(scheduler) as client:
        pool = client.get_executor(pure=False)
        futures = {pool.submit(_work, store, case, 1): case for case in cases}
        for future in as_completed(futures):
            case = futures[future]
            outcome = future.exception() or future.result()
            if isinstance(outcome, dict):
                store.write(case, outcome)
            yield case, outcome
