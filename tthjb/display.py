"""One table for both the terminal and the notebook."""

from html import escape
from typing import Any


class Tabular:
    """Shows the rows that `_rows` returns."""

    def _rows(self) -> dict[str, Any]:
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


def inserted(rows: dict[str, Any], after: str, more: dict[str, Any]) -> dict[str, Any]:
    """The table with `more` rows, which follow the row of this name."""
    place = list(rows).index(after) + 1
    return dict(list(rows.items())[:place]) | more | rows
