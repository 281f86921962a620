"""A law as one C99 function. It mirrors law/law.py."""

import re
from string import Template

import numpy as np

from ...law.law import Law
from .c_forms import CONTROLS
from .c_text import PREAMBLE, number, table, verdicts

_FUNCTION = Template("""\
/* A feedback law made by tthjb ($method). It needs only the C maths library, allocates
 * nothing and keeps no state.
 *   state: the $states states$time
 *   u: receives the $m controls, which are NaN if a state is NaN or infinite$note
$verdicts */
$preamble
void $name(const double *state, ${extra}double *u)
{
$tables
    double x[$d] = {0}, v[$m]; /* the state and the controls in standard coordinates */
    double poison = 0;
    for (long i = 0; i < $states; i++)
        if (!isfinite(state[i])) poison = NAN;
$offset$wrap    for (int i = 0; i < $d; i++) x[i] /= scale[i];
$unconstrained
    for (int j = 0; j < $m; j++) {
$saturate    }
    for (int j = 0; j < $m; j++) {
        u[j] = 0;
        for (int k = 0; k < $m; k++) u[j] += mixing[j * $m + k] * v[k];
        u[j] += trim[j] + poison;
        u[j] = u[j] < u_min[j] ? u_min[j] : u[j] > u_max[j] ? u_max[j] : u[j]; /* keeps a NaN */
    }
}
""")

_OFFSET = Template("    for (int i = 0; i < $states; i++) x[i] = state[i] - equilibrium[i];\n")

_PROJECTED = Template("""\
    for (long k = 0; k < $d; k++) /* onto the reduced model's coordinates */
        for (long i = 0; i < $states; i++)
            x[k] += projection[k * $states + i] * (state[i] - equilibrium[i]);
""")

_WRAP = Template("""\
    for (int k = 0; k < $count; k++) /* to within half a turn */
        x[angles[k]] -= $turn * floor(x[angles[k]] / $turn + 0.5);
""")

_SATURATE = {
    "clip": "        v[j] = v[j] < lower[j] ? lower[j] : v[j] > upper[j] ? upper[j] : v[j];\n",
    "tanh": """\
        const double reach = v[j] < 0 ? -lower[j] : upper[j];
        if (isfinite(reach)) v[j] = reach > 0 ? reach * tanh(v[j] / reach) : 0 * v[j];
""",
}


def of_law(law: Law, name: str) -> str:
    m, units, penalty = law.inputs, law.units, law.penalty
    tables, unconstrained = CONTROLS[law.steering.kind](law, law.steering)
    for part in ("equilibrium", "scale", "mixing", "trim", "u_min", "u_max"):
        tables[part] = getattr(units, part)
    tables |= {"lower": penalty.lower, "upper": penalty.upper}
    wrap = ""
    if len(units.angles):
        tables["angles"] = units.angles
        wrap = _WRAP.substitute(count=len(units.angles), turn=number(2 * np.pi))
    sizes = {"states": law.dim, "d": len(units.scale)}
    if units.projection is not None:
        tables["projection"] = units.projection
    general = law.actuator.function is not None
    return _FUNCTION.substitute(
        name=name,
        verdicts=verdicts(law.report),
        preamble=PREAMBLE,
        method=re.sub(r"\W", "", str(law.report.method)),
        offset=(_OFFSET if units.projection is None else _PROJECTED).substitute(sizes),
        m=m,
        note=f"\n *   g: the actuator at that state, as {law.dim} rows of {m}" if general else "",
        time=f"\n *   t: the time, from 0 to {law.horizon:g}; u is NaN at any other"
        if law.horizon
        else "",
        extra=("double t, " if law.horizon else "") + ("const double *g, " if general else ""),
        tables="\n".join(table(*item) for item in tables.items()),
        wrap=wrap,
        unconstrained=unconstrained,
        saturate=_SATURATE[penalty.constraint if penalty.bounded else "clip"],
        **sizes,
    )
