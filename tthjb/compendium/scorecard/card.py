"""Rows and their verdicts. A verdict follows from the numbers; only its cause is prose."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..case import Case
from ..tables import Result, Results, Table

_COLUMNS = ["source", "what", "published", "ours", "scheme", "default scheme", "tolerance"]
_COLUMNS += ["verdict", "change or cause"]
ALGORITHM, DEFAULT = "Algorithm 3.2", "default; Algorithm 3.2 is too costly"


@dataclass(frozen=True)
class Pair:
    """Something from Algorithm 3.2, by which a claim is judged, and from the default scheme."""

    paper: Any
    default: Any

    def __iter__(self) -> Iterator[Any]:
        return iter((self.paper, self.default))

    def __getitem__(self, key: str) -> "Pair":
        return self.each(lambda results: results[key])

    def each(self, function: Callable[..., Any]) -> "Pair":
        return Pair(*map(function, self))


class Card:
    """Rows are filed under the source and the scheme of the last `begin`."""

    def __init__(self, lookup: Callable[[Case], Result], seed: int = 0) -> None:
        self.lookup, self.seed, self.source, self.scheme = lookup, seed, "", ""
        self.rows: list[list[str]] = []

    def begin(self, source: str, scheme: str = "") -> None:
        self.source, self.scheme = source, scheme

    def get(self, experiment: Any, **inputs: Any) -> Result:
        return self.lookup(Case.of(experiment, **inputs).shifted(self.seed))

    def sweep(self, experiment: Any, name: str, values: ArrayLike, **inputs: Any) -> Results:
        numbers = [int(v) if v % 1 == 0 else v for v in np.ravel(values).tolist()]
        return Results(self.get(experiment, **{name: v}, **inputs) for v in numbers)

    def both(self, experiment: Any, name: str, values: ArrayLike, **inputs: Any) -> Pair:
        paper = self.sweep(experiment, name, values, scheme="paper", **inputs)
        return Pair(paper, self.sweep(experiment, name, values, **inputs))

    def compare(
        self,
        what: str,
        theirs: ArrayLike,
        ours: ArrayLike | Pair,
        relative: float = 0.0,
        absolute: float = 0.0,
        change: str = "",
        cause: str = "",
        timed: bool = False,
    ) -> None:
        """Every one of our numbers must be within the tolerance of its published one."""
        miss = np.abs(np.subtract(ours.paper if isinstance(ours, Pair) else ours, theirs))
        holds = bool((miss <= absolute + relative * np.abs(theirs)).all())
        tolerance = f"{100 * relative:g}%" if relative else f"± {absolute:g}"
        self.claim(what, _show(theirs), ours, tolerance, holds, change, cause)
        if timed and self.rows[-1][-2] == "missing":
            self.rows[-1][-1] = "times count only from runs that had the machine alone"

    def claim(
        self,
        what: str,
        statement: str,
        ours: ArrayLike | Pair,
        criterion: str,
        holds: Any,
        change: str = "",
        cause: str = "",
    ) -> None:
        """`change` is how our test departs from the paper. A `cause` needs an experiment."""
        judged, default = (
            (ours.paper, _show(ours.default)) if isinstance(ours, Pair) else (ours, "")
        )
        if np.isnan(judged).any():
            verdict, note = "missing", ""
        elif not np.all(holds):
            verdict, note = "not reproduced", cause or "not established"
        else:
            verdict, note = "reproduced" + (" under a stated change" if change else ""), change
        numbers = [statement, _show(judged), self.scheme, default, criterion]
        self.rows.append([self.source, what, *numbers, verdict, note])

    def table(self) -> Table:
        return Table(zip(_COLUMNS, map(np.array, zip(*self.rows, strict=True)), strict=True))


def _show(values: ArrayLike) -> str:
    return ", ".join("–" if np.isnan(v) else f"{v:.5g}" for v in np.ravel(values))


def slope(x: ArrayLike, y: ArrayLike) -> float:
    """Of the best straight line, or NaN if a point is missing."""
    spread = np.cov(np.array([x, y], dtype=float))
    return round(float(spread[0, 1] / spread[0, 0]), 2)
