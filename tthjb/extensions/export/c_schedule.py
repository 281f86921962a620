"""A schedule as C99: a function for each of its members, and one that blends them."""

from string import Template

import numpy as np

from ...arguments.matrices import ROUNDING
from ...law.schedule import Schedule
from .c_law import of_law
from .c_text import number, table, verdicts

_SCHEDULE = Template("""\
/* A schedule of feedback laws made by tthjb. It needs only the C maths library, allocates
 * nothing and keeps no state. The last function of this file is the one to call.
 *   state: the $d states$meaning
 *   u: receives the $m controls, which are NaN if a state is NaN or infinite
$verdicts */

$functions
void $name(const double *state, ${argument}double *u)
{
    static void (*const members[])(const double *, double *) = {$members};
$tables
$fixed    double point[$entries], y[$d], part[$m], v[$m] = {0};
    const double *below = point + $d, *above = below + $d, *trim = above + $d;
    const double *u_min = trim + $m, *u_max = u_min + $m;
    const double along = (s - values[0]) / (values[$last] - values[0]);
    const double poison = fabs(along - 0.5) <= $half ? 0 : NAN;
    s = fmin(fmax(s, values[0]), values[$last]);

    int piece = 0, k = 0;
    while (piece + 1 < $pieces && breaks[piece + 1] <= s) piece++;
    const double t = 2 * (s - breaks[piece]) / (breaks[piece + 1] - breaks[piece]) - 1;
    for (long i = 0; i < $entries; i++) { /* the operating point, by Clenshaw's recurrence */
        double next = 0, after = 0;
        for (int j = $terms - 1; j >= 0; j--) {
            const double now = coefficients[((long)piece * $terms + j) * $entries + i];
            const double sum = now + (j ? 2 : 1) * t * next - after;
            after = next, next = sum;
        }
        point[i] = next + constants[i];
    }

    while (k + 1 < $last && values[k + 1] <= s) k++;
    const double share = (s - values[k]) / (values[k + 1] - values[k]);
    for (int side = 0; side < 2; side++) { /* each neighbour sees the limits where it has them */
        const double *own = rooms + (long)(k + side) * 2 * $d;
        for (long i = 0; i < $d; i++) {
            y[i] = state[i] - point[i];
            const double room = y[i] < 0 ? -below[i] : above[i], r = fmin(y[i] / room, 1);
            if (isfinite(room) && room != 0)
                y[i] += ((y[i] < 0 ? -own[i] : own[$d + i]) - room) * r * r;
        }
        members[k + side](y, part);
        for (int j = 0; j < $m; j++) v[j] += (side ? share : 1 - share) * part[j];
    }

    const double *first = mixings + k * $m * $m, *second = first + $m * $m;
    for (int j = 0; j < $m; j++) {
        const int jj = j * ($m + 1);
        const double bound = v[j] < 0 ? trim[j] - u_min[j] : u_max[j] - trim[j];
        const double reach = fmax(bound, 0);
        if (isfinite(reach)) v[j] = $saturated;
        v[j] /= first[jj] + share * (second[jj] - first[jj]);
    }
    for (int j = 0; j < $m; j++) {
        u[j] = trim[j] + poison;
        for (int i = 0, ji = j * $m; i < $m; i++, ji++)
            u[j] += (first[ji] + share * (second[ji] - first[ji])) * v[i];
        u[j] = u[j] < u_min[j] ? u_min[j] : u[j] > u_max[j] ? u_max[j] : u[j]; /* keeps a NaN */
    }
}
""")

_SATURATED = {
    "clip": "v[j] < -reach ? -reach : v[j] > reach ? reach : v[j]",
    "tanh": "reach > 0 ? reach * tanh(v[j] / reach) : 0 * v[j]",
}


def of_schedule(schedule: Schedule, s: float | None, name: str) -> str:
    """`name(x, s, u)`, or `name(x, u)` for one `s`."""
    track = schedule.track
    names = [f"{name}_member_{k}" for k in range(len(schedule.values))]
    tables = {"values": schedule.values, **vars(track)}
    tables["rooms"] = np.array([[m.point.below, m.point.above] for m in schedule.members])
    tables["mixings"] = np.array([law.units.mixing for law in schedule.laws])
    low, high = schedule.values[[0, -1]]
    members = [
        of_law(member.law, own).replace(f"\nvoid {own}(", f"\nstatic void {own}(")
        for member, own in zip(schedule.members, names, strict=True)
    ]
    return _SCHEDULE.substitute(
        name=name,
        verdicts=verdicts(schedule.report),
        functions="\n".join(members),
        d=schedule.dim,
        m=schedule.inputs,
        meaning=f"\n *   s: from {low:g} to {high:g}; u is NaN at any other" if s is None else "",
        argument="double s, " if s is None else "",
        fixed="" if s is None else f"    double s = {number(s)};\n",
        members=", ".join(names),
        tables="\n".join(table(*item) for item in tables.items()),
        last=len(names) - 1,
        half=number(0.5 + ROUNDING),
        pieces=len(track.coefficients),
        terms=track.coefficients.shape[1],
        entries=len(track.constants),
        saturated=_SATURATED[schedule.laws[0].penalty.constraint],
    )
