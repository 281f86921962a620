"""When a stored result no longer stands for what the code would compute."""

from __future__ import annotations

from typing import NamedTuple

from ..problem.fingerprint import differences
from ..storage.archive import Content
from .case import Case

Record = Content

# Raise one of these when you change its numbers on purpose. Any other edit leaves every result
# standing, and `tthjb verify` shows whether it should.
REVISIONS = {
    "galerkin": 1,  # the Galerkin method, by any scheme
    "fast schemes": 2,  # any scheme but "paper", with or without `stabilise=True`
    "algorithm 3.2": 2,  # that scheme alone, also where the default hands over to it
    "trajectory": 4,  # the trajectory method, and the search for optima
    "common": 1,  # what every result uses: simulation, LQR and balanced truncation
}


def solver_revisions(method: str | None, *schemes: str | None) -> dict[str, int]:
    """`schemes` are the one that was asked for and any that followed it. None is the default."""
    names = ["common", *(("galerkin", "trajectory") if method == "auto" else [method])]
    if "paper" in schemes:
        names.append("algorithm 3.2")
    if "galerkin" in names and schemes[:1] != ("paper",):
        names.append("fast schemes")
    return {name: number for name, number in REVISIONS.items() if name in names}


def revisions(case: Case, result: Content) -> dict[str, int]:
    """Today's revisions of all that went into this result of `case`."""
    schemes = case.inputs.get("scheme"), result.get("scheme_used")
    of_solvers = solver_revisions(case.inputs.get("method"), *schemes)
    return of_solvers | {"experiment": case.declaration.revision}


class Standing(NamedTuple):
    state: str  # "stored", "stale" or "unchecked"
    why: str = ""


def standing(case: Case, record: Record) -> Standing:
    made, faults = record["provenance"], []
    for name, number in revisions(case, record["result"]).items():
        if (then := made.get("revisions", {}).get(name, 1)) != number:
            faults.append(f"made by revision {then} of {name!r}, which is now at {number}")
    known = made.get("fingerprint")
    if known is not None and (changed := differences(known, case.fingerprint)):
        faults.append(f"its problem has changed in {', '.join(changed)}")
    if case.code and made.get("code", case.code) != case.code:
        faults.append(
            "its experiment has been edited, or a value that it reads, or Python's version"
        )
    if faults:
        return Standing("stale", "; ".join(faults))
    if known is None:
        return Standing("unchecked", "a result of version 1 does not record its problem")
    if case.code and "code" not in made:
        return Standing("unchecked", "a result from tthjb 0.2.0 does not record its experiment")
    return Standing("stored")
