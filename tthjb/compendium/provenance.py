"""What made a result: the version of the code, the packages and the machine."""

import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import numpy
import psutil
import scipy

from .. import __version__
from ..storage.archive import Content
from ..threads import allowed_threads

_CHECKOUT = Path(__file__).resolve().parents[2]
_SHARED_MACHINE = 0.15  # cores that other processes may use while a run still counts as alone


def watch_machine() -> Callable[[], bool]:
    """A function that tells whether this process has had the machine alone since now."""

    def others() -> float:
        busy = psutil.cpu_times()
        own = time.process_time() + sum(os.times()[2:4])  # with that of its ended children
        return busy.user + getattr(busy, "nice", 0) + busy.system - own

    before, started = others(), time.perf_counter()
    return lambda: others() - before < _SHARED_MACHINE * (time.perf_counter() - started) + 0.05


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def provenance() -> Content:
    """The circumstances of a computation that has just ended."""
    return {
        "date": now(),
        "commit": _commit(),
        "packages": {
            "tthjb": __version__,
            "python": platform.python_version(),
            "numpy": numpy.__version__,
            "scipy": scipy.__version__,
        },
        "hardware": f"{_processor()}, {os.cpu_count()} cores, {platform.system()}",
        "threads": allowed_threads(),
        "load": round(psutil.getloadavg()[0], 2),
        "peak_gb": _peak_gigabytes(),
    }


@cache
def _commit() -> str | None:
    """That of the checkout, marked if the package has edits. An installed package has none."""

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(_CHECKOUT), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    if not (_CHECKOUT / ".git").exists():
        return None
    try:
        edited = git("status", "--porcelain", "tthjb")
        return git("rev-parse", "--short", "HEAD") + (", edited" if edited else "")
    except (OSError, subprocess.CalledProcessError):
        return None


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def _peak_gigabytes() -> float | None:
    """The most that this process has held so far."""
    if sys.platform == "win32":
        return None
    status = Path("/proc/self/status")  # Linux's ru_maxrss would start from the parent's peak
    if status.exists() and (peak := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return round(int(peak[1]) * 1024 / 1e9, 3)
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9, 3)
