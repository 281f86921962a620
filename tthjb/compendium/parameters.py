"""Notebook parameters, read as people type them.

papermill hands over `1e-3`, `inf`, `None`, `false` and lists as text or as values, depending on
the flag that carried them.
"""

import ast
import difflib
import math
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..arguments import checks
from ..arguments.checks import Keywords

Reader = Callable[[str, Any], Any]


def absent(value: object) -> bool:
    return value is None or (isinstance(value, str) and _word(value) in ("", "none", "null"))


def _word(value: object) -> str:
    return str(value).strip().strip("'\"").strip().lower()


def number(name: str, value: object) -> float:
    """A positive number, or infinity."""
    try:
        out = float(_word(value).replace(".inf", "inf").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        out = math.nan
    if not out > 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return out


def integer(name: str, value: object) -> int:
    """A whole number from 0 up."""
    if re.fullmatch(r"\+?\d+(\.0*)?(e\+?\d)?", _word(value)) is None:
        raise ValueError(f"{name} must be a whole number from 0 up, not {value!r}")
    return int(float(_word(value)))


def non_negative(name: str, value: object) -> float:
    return 0.0 if re.fullmatch(r"\+?0*\.?0+\.?", _word(value)) else number(name, value)


def interval(name: str, value: Any) -> list[float]:
    """Two numbers, the lower first."""
    text = _word(value if isinstance(value, str) else " ".join(map(str, np.ravel(value))))
    try:
        low, high = map(
            float, re.findall(r"[^\s,;]+", text.strip("[]()").replace("\N{MINUS SIGN}", "-"))
        )
    except ValueError:
        low = high = math.nan
    if not low < high:
        raise ValueError(f"{name} must be two rising numbers, such as -0.5,0.2, not {value!r}")
    return [low, high]


def is_true(value: object) -> bool:
    return _word(value) in ("true", "yes", "on", "1")


def flag(name: str, value: object) -> bool:
    if not is_true(value) and _word(value) not in ("false", "no", "off", "0"):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return is_true(value)


def one_of(*options: str) -> Reader:
    return lambda name, value: checks.choice(name, _word(value), options)


def some_of(*options: str) -> Reader:
    """Several names, in the order of `options`."""
    return lambda name, value: sorted({*_several(one_of(*options), name, value)}, key=options.index)


def optional(name: str, value: object) -> float | None:
    return None if absent(value) else number(name, value)


def _several(read: Reader, name: str, value: Any) -> list[Any]:
    if isinstance(value, str):
        value = re.findall(r"[^\s,;]+", _word(value).strip("[]()"))
    items = list(value) if isinstance(value, Iterable) else [value]
    if not items:
        raise ValueError(f"{name} must hold at least one value")
    return [read(name, item) for item in items]


def sequence(name: str, value: object) -> list[float]:
    """Positive numbers as they were typed, in their order and with any repeats."""
    return _several(number, name, value)


def numbers(name: str, value: object) -> list[float]:
    """The different values of a sweep, in rising order."""
    return sorted(set(sequence(name, value)))


def integers(name: str, value: object) -> list[int]:
    """The same for whole numbers."""
    return sorted(set(_several(integer, name, value)))


def refuse_unknown(namespace: Keywords, known: Iterable[str]) -> None:
    """papermill only warns about a misspelt name, and runs the default."""
    known = sorted(known)
    for cell in namespace.get("In", []):
        if cell.startswith("# Parameters\n"):
            names = {node.id for node in ast.walk(ast.parse(cell)) if _assigned(node)}  # type: ignore[attr-defined]
            for name in sorted(names - set(known)):
                if not name.startswith("PAPERMILL_"):
                    raise ValueError(unknown("parameter", name, known))


def _assigned(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)


def unknown(kind: str, name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name, known, 1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return f"there is no {kind} {name!r}.{hint} The choices are {', '.join(known)}"
