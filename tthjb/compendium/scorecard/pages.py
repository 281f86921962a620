"""The paper's figures, numbers and claims, each beside what this project measures."""

from collections import Counter
from collections.abc import Callable

from ..case import Case
from ..tables import Result, Table
from . import allen_cahn, fokker_planck
from .beyond import beyond_rows
from .card import (
    BEYOND,
    CLAIMS,
    TIMES,
    Card,
)
from .times import time_rows

_INTRODUCTIONS = {
    CLAIMS: "These are all the numbers and claims of the paper, except those on running times.",
    TIMES: "These claims describe the speed of the authors' program. Ours is a different program, "
    "so they are not counted in the tally.",
    BEYOND: "These rows use initial states, methods or inputs that the paper does not try. They "
    "are not counted in the tally.",
}
_KEY = """\
Each row compares a number or a claim of the paper with our measurement. The column *ours* comes
from the *scheme* beside it, and decides the verdict. The column *default scheme* shows what the
faster default of `method="galerkin"` gives. The last column names the change under which a row is
reproduced, or the cause of a difference.

The symbols are the paper's: d is the number of states, n the number of polynomials per variable,
δ the tolerance, μ the shift, B the input matrix, x₀ the initial state, and D the number of
Fokker-Planck grid points. The *stated plant* has the B that the paper states. The plant with *u at
every node* has a vector of ones in its place. A *final state* is the largest absolute entry of the
state at the end of a simulation. A *power* is the slope of a least-squares line on logarithmic
axes, and a cost of `inf` means that the state does not reach the origin."""
# For each part of the paper, its subject and its notebook.
_SUBJECTS = {
    "Theorem 3.1": ("the ranks of a quadratic value function", "09_ranks"),
    "Figure 4.2": ("Allen-Cahn, as the dimension grows", "02_dimension"),
    "Figure 4.3": ("Allen-Cahn, the closed loop", "03_closed_loop"),
    "Figure 4.4": ("Allen-Cahn, as the degree grows", "04_degree"),
    "Figure 4.5": ("Allen-Cahn, as the tolerance falls", "05_tolerance"),
    "Figure 4.6": ("Allen-Cahn with an input constraint", "06_constraints"),
    "Figure 4.7": ("Allen-Cahn in two dimensions, the ranks", "07_two_dimensions"),
    "Figure 4.8": ("Allen-Cahn in two dimensions, the closed loop", "07_two_dimensions"),
    "Figure 4.10": (
        "Fokker-Planck, the errors of the grid and of the reduction",
        "08_fokker_planck",
    ),
    "Figure 4.11": ("Fokker-Planck, the equilibrium and the effort", "08_fokker_planck"),
    "Figure 4.12": ("Fokker-Planck, the closed loop", "08_fokker_planck"),
    "Section 4.2": ("Fokker-Planck with a larger shift or box", "08_fokker_planck"),
}


def score(lookup: Callable[[Case], Result], seed: int = 0) -> Table:
    """All rows. The column "part" says in which table each belongs."""
    card = Card(lookup, seed)
    for rows in (allen_cahn.score, fokker_planck.score, time_rows, beyond_rows):
        rows(card)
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
    """The tally, a line for each figure, and a table for each part and source, in Markdown."""
    overview = [
        f"- **{source}**, {_link(source)}: {_counts(table.where('source', source))}."
        for source in _sources(table.where("part", CLAIMS))
    ]
    blocks = [f"**The paper's claims: {_counts(table)}.**", "\n".join(overview), _KEY]
    for part in dict.fromkeys(table["part"]):
        rows = table.where("part", part)
        blocks += [f"## {part}", _INTRODUCTIONS[part]]
        for source in _sources(rows):
            blocks += [f"### {source}: {_link(source)}", str(rows.where("source", source))]
    return "\n\n".join(blocks)


def _sources(rows: Table) -> list[str]:
    return [source for source in _SUBJECTS if source in rows["source"]]


def _link(source: str) -> str:
    subject, notebook = _SUBJECTS[source]
    return f"[{subject}]({notebook}.ipynb)"


def _counts(rows: Table) -> str:
    return ", ".join(f"{count} {verdict}" for verdict, count in tally(rows).most_common())
