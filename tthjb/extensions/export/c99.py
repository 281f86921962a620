"""`to_c`: a law or a schedule as C99 source."""

import re

from ...law.law import Law
from ...law.schedule import Schedule, Scheduled
from ...storage import archive
from .c_law import of_law
from .c_schedule import of_schedule


def to_c(
    law: Law | Schedule, path: archive.PathLike | None = None, name: str = "tthjb_control"
) -> str:
    """Return the source of a C99 function that evaluates the law, and write it to `path` if given.

    The function is `void name(const double *x, double *u)`, with x and u in the coordinates of the
    problem. If g is neither constant nor affine, it is `name(x, g, u)`, and the caller passes g(x)
    as d rows of m numbers. It is `name(x, t, u)` for a law with a horizon, and `name(x, s, u)` for
    a schedule. The `name` must be one that neither C nor its library uses.

    The file's first comment gives the verdicts of the law's report. It refuses to compile with
    `-ffast-math`, under which a compiler drops the tests for NaN.
    """
    if not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII):
        raise ValueError(f"name must be a C identifier, not {name!r}")
    if isinstance(law, Schedule):
        source = of_schedule(law, None, name)
    elif isinstance(law, Scheduled):
        source = of_schedule(law.schedule, law.s, name)
    else:
        source = of_law(law, name)
    if path is not None:
        with archive.atomic(path) as partial:
            partial.write_text(source)
    return source
