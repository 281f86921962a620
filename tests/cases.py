"""Small experiments for the store's tests. Worker processes import them from here."""

import os
import signal
import time

from threadpoolctl import threadpool_info

import tthjb
from tthjb import driver


def square(store, x):
    if x < 0:
        raise ValueError("x is negative")
    if x == 13:
        os.kill(os.getpid(), signal.SIGKILL)
    return {"y": x * x, "threads": max(pool["num_threads"] for pool in threadpool_info())}


def counted(store):
    with (store.cache / "calls").open("a") as file:
        file.write(".")
    time.sleep(0.5)
    return {"process": os.getpid()}


def killed_once(store, seed):
    """A solve that is killed in the middle of writing its fifth checkpoint.

    Each run first writes once more, to test the disk.
    """
    marker, fsync, writes = store.cache / "killed", os.fsync, []

    def kill(descriptor):
        writes.append(descriptor)
        if len(writes) == 6 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        fsync(descriptor)

    os.fsync, driver._SAVE_EVERY = kill, 0
    problem = tthjb.models.allen_cahn(6)
    return {
        "value": store.law(problem, {}, method="galerkin", seed=seed).value(problem.x0),
        "writes": len(writes),
    }
