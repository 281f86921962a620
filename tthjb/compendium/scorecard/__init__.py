"""The paper's figures, numbers and claims, each beside what this project measures."""

from collections import Counter
from collections.abc import Callable

from ..case import Case
from ..tables import Result, Table
from . import allen_cahn, beyond, fokker_planck, times
from .card import BEYOND, CLAIMS, TIMES, Card

_INTRODUCTIONS = {
    CLAIMS: "Every number and claim of the paper, other than those on running times.",
    TIMES: "These laws describe the speed of the authors' program. Ours is another program, so "
    "they are set beside it here, and left out of the tally.",
    BEYOND: "Starts, methods and inputs that the paper does not try. These are not tallied either.",
}


def score(lookup: Callable[[Case], Result], seed: int = 0) -> Table:
    """All rows. The column "part" says in which table each belongs."""
    card = Card(lookup, seed)
    for rows in (allen_cahn, fokker_planck, times, beyond):
        rows.score(card)
    return card.table()


def cases(seed: int = 0) -> list[Case]:
    """Those that `score` looks up."""
    seen: dict[str, Case] = {}
    score(lambda case: Result(seen.setdefault(case.key, case), None), seed)
    return list(seen.values())


def tally(table: Table) -> Counter[str]:
    """The verdicts on the paper's claims."""
    return Counter(table.where("part", CLAIMS)["verdict"].tolist())


def page(table: Table) -> str:
    """The tally and the three tables, in Markdown."""
    counts = ", ".join(f"{count} {verdict}" for verdict, count in tally(table).most_common())
    parts = [
        f"## {part}\n\n{text}\n\n{table.where('part', part)}"
        for part, text in _INTRODUCTIONS.items()
    ]
    return "\n\n".join([f"**The paper's claims: {counts}.**", *parts])
