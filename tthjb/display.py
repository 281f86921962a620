"""What a user sees: tables for the terminal and the notebook, and a line of progress."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from html import escape
from threading import Event, Thread
from typing import TextIO

from tqdm import tqdm as text_tqdm
from tqdm.auto import tqdm


class Tabular:
    """Shows the rows that `_rows` returns."""

    def _rows(self) -> Mapping[str, object]:
        raise NotImplementedError

    def _cells(self) -> list[tuple[str, str]]:
        rows = self._rows().items()
        return [(k, f"{v:.5g}" if isinstance(v, float) else str(v)) for k, v in rows]

    def __repr__(self) -> str:
        cells = self._cells()
        width = max(len(key) for key, _ in cells)
        return "\n".join([type(self).__name__, *(f"  {k:<{width}}  {v}" for k, v in cells)])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(v)}</td></tr>"
            for k, v in self._cells()
        )
        return f"<table><caption {left}>{type(self).__name__}</caption>{rows}</table>"


_TICK = 1.0  # seconds between two updates of a progress line's clock
# Where progress is written as plain text, if not to the terminal or the notebook.
STREAM: ContextVar[TextIO | None] = ContextVar("stream", default=None)


@contextmanager
def progress_line(
    name: str, style: str | None, shown: bool, total: int | None = None
) -> Iterator[text_tqdm]:
    """A tqdm bar, with `style` as its format if there is one."""
    over = Event()

    def tick() -> None:
        while not over.wait(_TICK):
            bar.refresh()

    kind = tqdm if STREAM.get() is None else partial(text_tqdm, file=STREAM.get())
    with kind(desc=name, total=total, bar_format=style, disable=not shown) as bar:
        ticker = Thread(target=tick, daemon=True)
        if shown:
            ticker.start()
        try:
            yield bar
        finally:
            over.set()
            if shown:
                ticker.join()
