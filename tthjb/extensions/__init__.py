"""Optional capabilities, one to a folder. The core reaches them only through `tthjb.optional`."""

from typing import Any


def inserted(rows: dict[str, Any], after: str, more: dict[str, Any]) -> dict[str, Any]:
    """A report's table with `more` rows, which follow the row of this name."""
    place = list(rows).index(after) + 1
    return dict(list(rows.items())[:place]) | more | rows
