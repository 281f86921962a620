"""`tthjb status`: what the store holds for each case of each notebook."""

from collections import Counter

from .case import Case
from .runner import Plan
from .staleness import standing
from .store import Store

REMEDY = "`tthjb reproduce`, with the same profile and parameters, computes them again."


def status(planned: list[Plan]) -> int:
    """The exit status is 1 if a result is damaged."""
    counts: Counter[str] = Counter()
    for path, _, study in planned:
        print(path.stem)
        for case in study.cases.values():
            state, note = _describe(study.store, case)
            counts[state] += 1
            print(f"  {state:10}{case}  {note}".rstrip())
    print(", ".join(f"{count} {state}" for state, count in sorted(counts.items())) or "no cases")
    if counts["stale"] or counts["unchecked"]:
        print(f"Some results are stale or unchecked. {REMEDY}")
    return int(counts["damaged"] > 0)


def _describe(store: Store, case: Case) -> tuple[str, str]:
    try:
        record = store.read(case)
    except ValueError as error:
        return "damaged", str(error)
    if record is None:
        return "missing", ""
    state, why = standing(case, record)
    return state, ": ".join(filter(None, [record["provenance"]["date"][:10], why]))
