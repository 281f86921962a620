"""Results and published numbers as columns, in which whatever is missing is NaN."""

from __future__ import annotations

import csv
import io
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from defusedcsv import csv as safe_csv
from markdownify import markdownify
from numpy.typing import ArrayLike

from ..storage.archive import atomic
from ..tensor.linalg import Array
from . import folders
from .case import Case
from .staleness import Record

_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"  # so that MathJax leaves dollar signs alone


class Result:
    """A case's inputs, result and provenance by dotted name, such as result["stated.cost"]."""

    def __init__(self, case: Case, record: Record | None) -> None:
        self.case, self.record = case, record

    def __getitem__(self, path: str) -> Any:
        if path in self.case.inputs:
            return self.case.inputs[path]
        if self.record is None:
            return np.nan
        value = self.record["result"] | {"provenance": self.record["provenance"]}
        for key in path.split("."):
            value = value.get(key) if isinstance(value, dict) else None  # older results lack some
        return np.array(value) if isinstance(value, list) else np.nan if value is None else value

    def __contains__(self, path: str) -> bool:
        value = self[path]
        return not (isinstance(value, float) and np.isnan(value))

    def __bool__(self) -> bool:
        return self.record is not None


class Results(list[Result]):
    """A sweep. A dotted name gives a column."""

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        cells = [result[key] for result in self]
        return np.array(cells, dtype=object if any(isinstance(c, str) for c in cells) else float)

    def seconds_alone(self) -> Array:
        """The times of the solves that had the machine alone, and NaN for the others."""
        return np.where(self["provenance.alone"] == 1, self["seconds"], np.nan)


class Table(dict[str, Any]):
    """Named columns of equal length."""

    def at(self, keys: ArrayLike, column: str) -> Array:
        """The entries of `column` in the rows whose first column holds `keys`."""
        known = dict(zip(next(iter(self.values())), self[column], strict=True))
        entries = [known.get(key, np.nan) for key in np.ravel(keys).tolist()]
        return np.reshape(entries, np.shape(keys))

    def where(self, column: str, value: str) -> Table:
        """The rows that have this `value`, without its `column`."""
        kept = np.asarray(self[column]) == value
        return Table({k: np.asarray(cells)[kept] for k, cells in self.items() if k != column})

    def _rows(self) -> list[list[str]]:
        rows = zip(*self.values(), strict=True)
        return [list(self), *([_cell(value, 5) for value in row] for row in rows)]

    def __repr__(self) -> str:
        """Markdown."""
        return as_markdown(self._html())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        if len(self._rows()) == 1:
            return "<p>This table has no rows with the present settings.</p>"
        return self._html()

    def _html(self) -> str:
        rows = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for i, row in enumerate(self._rows())
            for tag in ["td" if i else "th"]
        )
        return f'<table class="{_NO_FORMULAS}"><tr>{"</tr><tr>".join(rows)}</tr></table>'

    def save(self, path: Path) -> None:
        """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
        with atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
            rows = zip(*self.values(), strict=True)
            cells = ([*map(_field, row)] for row in rows)
            safe_csv.writer(file, lineterminator="\n").writerows([list(self), *cells])


def as_markdown(html: str) -> str:
    return markdownify(html, escape_misc=True).replace("$", "\\$")


def _field(value: object) -> object:
    """For a CSV file. A number stays one, so that its minus sign is not taken for a formula."""
    if not isinstance(value, float | np.floating):
        return value
    if not (text := _cell(float(value), 7)):
        return ""
    return int(text) if text.lstrip("-").isdigit() else float(text)


def _cell(value: object, digits: int) -> str:
    if not isinstance(value, float):
        return str(value)
    if value.is_integer() and abs(value) < 1e9:  # a count
        return f"{value:.0f}"
    return "" if np.isnan(value) else f"{value:.{digits}g}"


def published(name: str, comparable: bool = True) -> Table:
    """A table of data/published. It has no rows unless our settings are `comparable`."""
    path = folders.source("data/published") / f"{name}.csv"
    try:
        lines = csv.reader(io.StringIO(path.read_text("utf-8-sig")), strict=True)
        cells = ([cell.strip() for cell in row] for row in lines)
        head, *rows = (row for row in cells if any(row) and not row[0].startswith("#"))
        if len(head) < 2 or not rows:
            raise ValueError("it needs a header and rows, separated by commas")
        if head[0] not in ("d", "D", "n", "tol", "u_max", "name"):
            raise ValueError(f"its first column must be the swept parameter, not {head[0]!r}")
        columns = zip(head, zip(*rows, strict=True), strict=True)
        table = {
            k: np.array(v if k == "name" else [float(cell or "nan") for cell in v])
            for k, v in columns
        }
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path} is not a UTF-8 table of numbers: {error}") from None
    return Table({k: v if comparable else v[:0] for k, v in table.items()})


def agree(ours: ArrayLike, theirs: ArrayLike, tolerance: float) -> bool:
    """Whether all pairs differ by at most the relative `tolerance`. A NaN agrees with nothing."""
    return bool((np.abs(np.divide(ours, theirs) - 1) <= tolerance).all())


def meets(ours: ArrayLike, published: ArrayLike, tolerance: float) -> bool:
    """Whether ours `agree` with the published numbers, wherever the paper has one."""
    ours, published = np.broadcast_arrays(np.asarray(ours, float), np.asarray(published, float))
    known = ~np.isnan(published)
    return agree(ours[known], published[known], tolerance)


def power(x: ArrayLike, y: ArrayLike) -> float:
    """The p of the best fit y ~ x^p, or NaN if a point is missing."""
    with np.errstate(all="ignore"):
        logs = np.log(np.array([x, y], dtype=float))
    usable = logs.shape[1] > 1 and np.isfinite(logs).all()
    return float(np.polyfit(logs[0], logs[1], 1)[0]) if usable else np.nan
