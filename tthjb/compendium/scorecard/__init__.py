"""The paper's figures, numbers and claims, each beside what this project measures."""

from collections.abc import Callable

from ..case import Case
from ..tables import Result, Table
from . import allen_cahn, fokker_planck
from .card import Card


def score(lookup: Callable[[Case], Result], seed: int = 0) -> Table:
    card = Card(lookup, seed)
    allen_cahn.score(card)
    fokker_planck.score(card)
    return card.table()


def cases(seed: int = 0) -> list[Case]:
    """Those that `score` looks up."""
    seen: dict[str, Case] = {}
    score(lambda case: Result(seen.setdefault(case.key, case), None), seed)
    return list(seen.values())
