"""When a stored result no longer stands for what the code would compute."""

from typing import Any, NamedTuple

from . import fingerprint
from .case import Case

Record = dict[str, Any]

# Raise one of these when you change its numbers on purpose. Any other edit leaves every result
# standing, and `tthjb verify` shows whether it should.
REVISIONS = {
    "galerkin": 1,  # the Galerkin method, by any scheme
    "algorithm 3.2": 2,  # that scheme alone, also where the default hands over to it
    "trajectory": 4,  # the trajectory method, and the search for optima
    "common": 1,  # what every result uses: simulation, LQR and balanced truncation
}


def solver_revisions(method: str | None, *schemes: str | None) -> dict[str, int]:
    names = ["common", method, "algorithm 3.2" if "paper" in schemes else None]
    return {name: number for name, number in REVISIONS.items() if name in names}


def revisions(case: Case, result: dict[str, Any]) -> dict[str, int]:
    """Today's revisions of all that went into this result of `case`."""
    schemes = case.inputs.get("scheme"), result.get("scheme_used")
    found = solver_revisions(case.inputs.get("method"), *schemes)
    return found | {"experiment": case.declaration.revision}


class Standing(NamedTuple):
    state: str  # "stored", "stale" or "unchecked"
    why: str = ""


def standing(case: Case, record: Record) -> Standing:
    made, faults = record["provenance"], []
    for name, number in revisions(case, record["result"]).items():
        if (then := made.get("revisions", {}).get(name, 1)) != number:
            faults.append(f"made by revision {then} of {name!r}, which is now at {number}")
    known = made.get("fingerprint")
    if known is not None and (changed := fingerprint.differences(known, case.fingerprint)):
        faults.append(f"its problem has changed in {', '.join(changed)}")
    if faults:
        return Standing("stale", "; ".join(faults))
    if known is None:
        return Standing("unchecked", "a result of version 1 does not record its problem")
    if not hasattr(case.experiment, "declaration"):
        return Standing(
            "unchecked", "its experiment has no Declaration, so a change to it cannot be seen"
        )
    return Standing("stored")
