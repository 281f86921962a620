"""Rows and their verdicts. A verdict follows from the numbers; only its cause is prose."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...storage.archive import Content
from ..case import Case
from ..tables import Result, Results, Table, power, published

_COLUMNS = ["source", "what", "published", "ours", "scheme", "default scheme", "tolerance"]
_COLUMNS += ["verdict", "change or cause", "part"]
CLAIMS, TIMES, BEYOND = "The paper's claims", "Running times", "Beyond the paper"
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


class Rule(NamedTuple):
    text: str
    holds: Callable[[Any], Any]


def near(target: ArrayLike, relative: float = 0.0, absolute: float = 0.0) -> Rule:
    allowed = absolute + relative * np.abs(target)
    text = f"{100 * relative:g}%" if relative else f"± {absolute:g}"
    return Rule(text, lambda values: (np.abs(np.subtract(values, target)) <= allowed).all())


class Card:
    """Rows are filed under the source, the scheme and the part of the last `begin`."""

    def __init__(self, lookup: Callable[[Case], Result], seed: int = 0) -> None:
        self.lookup, self.seed, self.source, self.scheme = lookup, seed, "", ""
        self.part = CLAIMS
        self.rows: list[dict[str, str]] = []

    def begin(self, source: str, scheme: str = "", part: str = CLAIMS) -> None:
        self.source, self.scheme, self.part = source, scheme, part

    def get(self, experiment: Callable[..., Content], **inputs: Any) -> Result:
        return self.lookup(Case.of(experiment, **inputs).shifted(self.seed))

    def sweep(
        self, experiment: Callable[..., Content], name: str, values: ArrayLike, **inputs: Any
    ) -> Results:
        numbers = [int(v) if v % 1 == 0 else v for v in np.ravel(values).tolist()]
        return Results(self.get(experiment, **{name: v}, **inputs) for v in numbers)

    def both(
        self, experiment: Callable[..., Content], name: str, values: ArrayLike, **inputs: Any
    ) -> Pair:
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
    ) -> None:
        """Every one of our numbers must be within the tolerance of its published one."""
        rule = near(theirs, relative, absolute)
        holds = rule.holds(ours.paper if isinstance(ours, Pair) else ours)
        self.claim(what, _show(theirs), ours, rule.text, holds, change, cause)

    def trend(
        self,
        what: str,
        statement: str,
        measure: Callable[[Any], ArrayLike],
        rule: Rule,
        theirs: ArrayLike,
        ours: ArrayLike | Pair,
        change: str = "",
        cause: str = "",
    ) -> None:
        """A claim about a sweep. A rule that the paper's own points fail judges nothing."""
        measured = ours.each(measure) if isinstance(ours, Pair) else measure(ours)
        holds = rule.holds(measured.paper if isinstance(measured, Pair) else measured)
        statement += f"; the published points give {_show(measure(theirs))}"
        self.claim(what, statement, measured, rule.text, holds, change, cause)
        if not rule.holds(measure(theirs)):
            note = "the paper's own points fail this rule"
            self.rows[-1] |= {"verdict": "not judged", "change or cause": note}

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
            verdict = "missing"
            note = "a time needs the machine alone" if self.part == TIMES else ""
        elif not np.all(holds):
            verdict, note = "not reproduced", cause or "not established"
        else:
            verdict = "reproduced" + (" under a stated change" if change else "")
            note = change
        numbers = [statement, _show(judged), self.scheme, default, criterion]
        cells = [self.source, what, *numbers, verdict, note, self.part]
        self.rows.append(dict(zip(_COLUMNS, cells, strict=True)))

    def table(self) -> Table:
        return Table({name: np.array([row[name] for row in self.rows]) for name in _COLUMNS})


def _show(values: ArrayLike) -> str:
    return ", ".join("–" if np.isnan(v) else f"{v:.5g}" for v in np.ravel(values))


def slope(x: ArrayLike, y: ArrayLike) -> float:
    """Of the best straight line, or NaN if a point is missing."""
    spread = np.cov(np.array([x, y], dtype=float))
    return round(float(spread[0, 1] / spread[0, 0]), 2)


def fitted_power(x: ArrayLike) -> Callable[[ArrayLike], float]:
    return lambda y: round(power(x, np.abs(y)), 2)


def quoted(name: str) -> float:
    return float(published("quoted").at(name, "value"))
