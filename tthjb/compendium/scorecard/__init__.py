"""The paper's figures, numbers and claims, each beside what this project measures."""

from collections.abc import Callable

from ..store import Case
from ..tables import Result, Table
from . import allen_cahn, fokker_planck
from .card import Card


def score(lookup: Callable[[Case], Result]) -> Table:
    card = Card(lookup)
    allen_cahn.score(card)
    fokker_planck.score(card)
    return card.table()


def cases() -> list[Case]:
    """Those that `score` looks up."""
    seen: dict[str, Case] = {}
    score(lambda case: Result(seen.setdefault(case.key, case), None))
    return list(seen.values())
