"""A progress line whose clock runs on while one long piece of work is under way."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread
from typing import Any

from tqdm.auto import tqdm

_TICK = 1.0  # seconds


@contextmanager
def line(name: str, style: str | None, shown: bool, total: int | None = None) -> Iterator[Any]:
    """A tqdm bar, with `style` as its format if there is one."""
    over = Event()

    def tick() -> None:
        while not over.wait(_TICK):
            bar.refresh()

    with tqdm(desc=name, total=total, bar_format=style, disable=not shown) as bar:
        ticker = Thread(target=tick, daemon=True)
        if shown:
            ticker.start()
        try:
            yield bar
        finally:
            over.set()
            if shown:
                ticker.join()
