"""Numbers, tables and comments as C99 text."""

import re
import textwrap

from ...law.report import Report
from ...tensor.linalg import Array

_NOT_IN_A_COMMENT = re.compile(r"[^ -~]|[*?\\]")  # which could end it, or is not ASCII

PREAMBLE = """\
#include <math.h>

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || \\
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "This file relies on NaN and infinity. Compile it with -fno-fast-math after any other flag."
#endif
"""


def literal(value: float) -> str:
    """The suffix keeps every digit, even under -fsingle-precision-constant."""
    return f"{float(value)!r}L".replace("infL", "HUGE_VAL")


def number(value: float) -> str:
    """For an expression, which must not be computed in long double."""
    return f"(double){literal(value)}"


def verdicts(report: Report) -> str:
    """The report's first rows, as lines of a comment."""
    wrapper = textwrap.TextWrapper(96, initial_indent=" *   ", subsequent_indent=" *     ")
    lines = [
        _NOT_IN_A_COMMENT.sub("_", f"{name}: {text}") for name, text in report.verdicts().items()
    ]
    return "\n".join([" * Its report says:", *map(wrapper.fill, lines), ""])


def table(name: str, values: Array) -> str:
    kind = "int" if values.dtype.kind == "i" else "double"
    items = [str(value) if kind == "int" else literal(value) for value in values.ravel().tolist()]
    body = ",\n        ".join(", ".join(items[i : i + 4]) for i in range(0, len(items), 4))
    return f"    static const {kind} {name}[{len(items)}] = {{\n        {body}\n    }};"
