"""Rows and their verdicts. A verdict follows from the numbers; only its cause is prose."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..store import Case
from ..tables import Result, Results, Table

_COLUMNS = ["source", "what", "published", "ours", "tolerance", "verdict", "change or cause"]


class Card:
    """Rows are filed under the last `source` that was set."""

    def __init__(self, lookup: Callable[[Case], Result]) -> None:
        self.lookup, self.source = lookup, ""
        self.rows: list[list[str]] = []

    def get(self, experiment: Any, **inputs: Any) -> Result:
        return self.lookup(Case.of(experiment, **inputs))

    def sweep(self, experiment: Any, name: str, values: ArrayLike, **inputs: Any) -> Results:
        numbers = [int(v) if v % 1 == 0 else v for v in np.ravel(values).tolist()]
        return Results(self.get(experiment, **{name: v}, **inputs) for v in numbers)

    def compare(
        self,
        what: str,
        theirs: ArrayLike,
        ours: ArrayLike,
        relative: float = 0.0,
        absolute: float = 0.0,
        change: str = "",
        cause: str = "",
    ) -> None:
        """Every one of our numbers must be within the tolerance of its published one."""
        holds = bool(
            (np.abs(np.subtract(ours, theirs)) <= absolute + relative * np.abs(theirs)).all()
        )
        tolerance = f"{100 * relative:g}%" if relative else f"± {absolute:g}"
        self.claim(what, _show(theirs), ours, tolerance, holds, change, cause)

    def claim(
        self,
        what: str,
        statement: str,
        ours: ArrayLike,
        criterion: str,
        holds: Any,
        change: str = "",
        cause: str = "",
    ) -> None:
        """`change` is how our test departs from the paper; `cause` explains a miss."""
        if np.isnan(ours).any():
            verdict, note = "missing", ""
        elif not np.all(holds):
            verdict, note = "not reproduced", cause or "not established"
        else:
            verdict, note = "reproduced" + (" under a stated change" if change else ""), change
        self.rows.append([self.source, what, statement, _show(ours), criterion, verdict, note])

    def absent(self, what: str, theirs: float, why: str) -> None:
        self.rows.append([self.source, what, _show(theirs), _show(np.nan), "", "missing", why])

    def table(self) -> Table:
        return Table(zip(_COLUMNS, map(np.array, zip(*self.rows, strict=True)), strict=True))


def _show(values: ArrayLike) -> str:
    return ", ".join("–" if np.isnan(v) else f"{v:.5g}" for v in np.ravel(values))


def slope(x: ArrayLike, y: ArrayLike) -> float:
    """Of the best straight line, or NaN if a point is missing."""
    spread = np.cov(np.array([x, y], dtype=float))
    return round(float(spread[0, 1] / spread[0, 0]), 2)
