"""`tthjb verify`: whether today's code still gives the stored numbers."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .case import Case, Tolerance
from .scheduling import local
from .staleness import Record, standing
from .status import REMEDY
from .store import Store
from .study import Study
from .tables import Result


def verify(studies: list[Study], seed: int = 0, workers: int | None = None) -> int:
    """Compute the cheapest stored case of each experiment and scheme again, with `seed` added.

    The exit status is 1 if one differs from its record, or if any stored result is stale.
    """
    cases = {key: (study, case) for study in studies for key, case in study.cases.items()}
    stored_results = [Result(case, study.store.read(case)) for study, case in cases.values()]
    stored = [result for result in stored_results if result]
    chosen = cheapest([result for result in stored if result.case.compared])
    if not chosen:
        raise ValueError("these notebooks have no stored result to compare. See `tthjb status`")
    states = _report_stale(stored)
    stale = states["stale"]
    mismatches = _compute_and_compare(chosen, seed, workers)
    skipped = {r.case.tag for r in stored if not r.case.compared}
    if skipped:
        print(f"Not computed, as they name nothing to compare: {', '.join(sorted(skipped))}")
    print(
        f"{len(chosen) - mismatches} of {len(chosen)} cases agree with their records. "
        f"Of {len(stored_results)} results, {stale} are stale, {states['unchecked']} unchecked and "
        f"{len(stored_results) - len(stored)} missing."
    )
    if stale:
        print(f"Stale results belong to another problem or revision. {REMEDY}")
    elif mismatches:
        print(
            "If the numbers have changed on purpose, raise the revision of their method in "
            f"tthjb/compendium/staleness.py, which makes its results stale. {REMEDY}"
        )
    return int(bool(stale or mismatches))


def cheapest(stored: list[Result]) -> list[Result]:
    """One result for each experiment and scheme, by the recorded time, the longest first."""
    chosen: dict[tuple[object, ...], Result] = {}
    for result in sorted(stored, key=lambda result: result["provenance.seconds"]):
        case = result.case
        kind = case.experiment, case.inputs.get("method"), case.inputs.get("scheme")
        chosen.setdefault(kind, result)
    return list(chosen.values())[::-1]


def _report_stale(stored: list[Result]) -> Counter[str]:
    """Name each stale result, and count all by their state."""
    states: Counter[str] = Counter()
    for result in stored:
        assert result.record is not None
        state, why = standing(result.case, result.record)
        if state == "stale":
            print(f"stale     {result.case}: {why}")
        states[state] += 1
    return states


def _compute_and_compare(chosen: list[Result], seed: int, workers: int | None) -> int:
    """In an empty store, so that no cached law is used and no record is touched."""
    cases = [result.case.shifted(seed) for result in chosen]
    records = {case.key: result for case, result in zip(cases, chosen, strict=True)}
    mismatches = 0
    with tempfile.TemporaryDirectory() as folder:
        empty = Store(Path(folder) / "results", Path(folder) / "cache")
        for case, outcome in local(empty, cases, workers):
            agrees, evidence = _judge(records[case.key], case, outcome)
            print(f"{'agrees' if agrees else 'MISMATCH':10}{case}", flush=True)
            print("\n".join(" " * 12 + line for line in evidence), flush=True)
            mismatches += not agrees
    return mismatches


def _judge(old: Result, case: Case, outcome: Record | BaseException) -> tuple[bool, list[str]]:
    if isinstance(outcome, BaseException):
        return False, [f"it failed: {outcome!r}"]
    new, compared = Result(case, outcome), case.compared
    names = [name for name in compared if name in old]  # which may depend on the method
    if not names:
        return False, [f"its record holds none of {', '.join(compared)}"]
    comparisons = [compare(name, old[name], new[name], compared[name]) for name in names]
    return all(agrees for agrees, _ in comparisons), [line for _, line in comparisons]


def compare(name: str, old: Any, new: Any, tolerance: Tolerance) -> tuple[bool, str]:
    """Whether every entry is within the tolerance, and a line on the one that is furthest out.

    An infinite number agrees only with itself, and a missing one with nothing.
    """
    if isinstance(old, str) or isinstance(new, str):
        return old == new, f"{name}: {new}, stored {old}"
    old, new = np.ravel(old).astype(float), np.ravel(new).astype(float)
    if old.shape != new.shape:
        return False, f"{name}: {len(new)} numbers, stored {len(old)}"
    relative, absolute = tolerance
    within = np.isclose(new, old, rtol=relative, atol=absolute)
    with np.errstate(all="ignore"):
        used = np.nan_to_num(np.abs(new - old) / (absolute + relative * np.abs(old)))
    at = np.argmax(np.where(within, used, np.inf))
    allowed = [
        text
        for size, text in ((relative, f"{100 * relative:g}%"), (absolute, f"{absolute:g}"))
        if size
    ]
    verdict = ("within " if within.all() else "NOT within ") + (" + ".join(allowed) or "0")
    return bool(within.all()), f"{name}: {new[at]:.6g}, stored {old[at]:.6g}, {verdict}"
