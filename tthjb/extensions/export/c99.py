"""A law as one C99 function. It mirrors law.py and the forms that a law can hold."""

import re
import textwrap
from collections.abc import Callable
from string import Template
from typing import Any

import numpy as np

from ...arguments.matrices import ROUNDING
from ...law.anchored import Anchored
from ...law.forms import LQR_ALONE, Continued, Polynomial, Quadratic, Stabilised
from ...law.law import Law
from ...law.network import SHARPNESS, Branches
from ...law.report import Report
from ...law.schedule import Schedule, Scheduled
from ...law.slices import NODES, Slices
from ...storage import archive
from ...tensor.linalg import Array
from ...tensor.train import TT

Code = tuple[dict[str, Array], str]  # constants by name, and the statements that use them
_NOT_IN_A_COMMENT = re.compile(r"[^ -~]|[*?\\]")  # which could end it, or is not ASCII

_PREAMBLE = """\
#include <math.h>

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || \\
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "This file relies on NaN and infinity. Compile it with -fno-fast-math after any other flag."
#endif
"""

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
$demand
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

_FROM_GRADIENT = Template("""\
    double dv[$d] = {0}; /* the gradient of V */
$gradient
    for (int j = 0; j < $m; j++) {
        v[j] = 0;
        for (int i = 0; i < $d; i++) {
$entry
            v[j] -= gij * dv[i] / 2;
        }
    }""")

_HALF = Template("""\
    double half[$d] = {0}; /* P x */
    for (int i = 0; i < $d; i++)
        for (int j = 0; j < $d; j++) half[j] += x[i] * P[i * $d + j];
""")

# The train's value t and gradient dt at y. Cores have legs (rank, degree, rank).
_TRAIN = Template("""\
    double phi[$k][$n], slopes[$k][$r], left[$r] = {1}, right[$r] = {1}, dt[$k];
    const double *core = cores;
    for (int k = 0; k < $k; k++) {
        double dphi[$n] = {0}, next[$r] = {0}, *f = phi[k];
        f[0] = 1, f[1] = y[k] / beta[1], dphi[1] = 1 / beta[1];
        for (int j = 1; j + 1 < $n; j++) { /* Legendre's recurrence, and its derivative */
            f[j + 1] = (y[k] * f[j] - beta[j] * f[j - 1]) / beta[j + 1];
            dphi[j + 1] = (f[j] + y[k] * dphi[j] - beta[j] * dphi[j - 1]) / beta[j + 1];
        }
        for (int b = 0; b < $r; b++) slopes[k][b] = 0;
        for (int a = 0; a < ranks[k]; a++)
            for (int j = 0; j < $n; j++, core += ranks[k + 1])
                for (int b = 0; b < ranks[k + 1]; b++) {
                    next[b] += left[a] * f[j] * core[b];
                    slopes[k][b] += left[a] * dphi[j] * core[b];
                }
        for (int b = 0; b < $r; b++) left[b] = next[b];
    }
    for (int k = $k - 1; k >= 0; k--) {
        double next[$r] = {0};
        dt[k] = 0;
        for (int b = 0; b < ranks[k + 1]; b++) dt[k] += slopes[k][b] * right[b];
        for (int a = ranks[k] - 1; a >= 0; a--)
            for (int j = $n - 1; j >= 0; j--) {
                double sum = 0;
                core -= ranks[k + 1];
                for (int b = 0; b < ranks[k + 1]; b++) sum += core[b] * right[b];
                next[a] += sum * phi[k][j];
            }
        for (int b = 0; b < $r; b++) right[b] = next[b];
    }
""")

_POLYNOMIAL = Template("""\
    double y[$d], s = 1;
$continuation    for (int k = 0; k < $d; k++) y[k] = x[order[k]] / s / domain[order[k]];
$train
    for (int k = 0; k < $d; k++) dv[order[k]] = s * dt[k] / domain[order[k]];
""")

_CONTINUATION = Template("""\
    for (int i = 0; i < $d; i++) s = fmax(s, fabs(x[i])); /* x / s lies in the box */
""")

_STABILISED = Template("""\
$polynomial$half
    double beyond = -$alone; /* the distance from the region where LQR acts alone */
    for (int i = 0; i < $d; i++)
        for (int j = 0; j < $d; j++) beyond += x[i] * M[i * $d + j] * x[j];
    const double weight = beyond > 0 ? 1 / (1 + beyond * beyond) : 1;
    for (int i = 0; i < $d; i++) dv[i] = 2 * weight * half[i] + (1 - weight) * dv[i];
""")

_ANCHORED = Template("""\
$half
    double q = 0, y[$k], dy[$k];
    for (int i = 0; i < $d; i++) q += half[i] * x[i];
    q = fabs(q);
    for (int k = 0; k < $k; k++) {
        double z = 0, s2 = scales[k] * scales[k];
        for (int i = 0; i < $d; i++) z += C[k * $d + i] * x[i];
        const double inverse = 1 / sqrt(z * z + s2);
        y[k] = z * inverse, dy[k] = s2 * inverse * inverse * inverse;
    }
$train
    const double p = profile[0], q0 = profile[1], q1 = profile[2];
    const double power = exp(p * log1p(q / q0)), share = q / (q + q1);
    const double outer = q0 * power * sqrt(share);
    const double widening = outer * (p * share / (q + q0) + 1.5 * q1 / ((q + q1) * (q + q1)));
    for (int i = 0; i < $d; i++) {
        dv[i] = 2 * (power * q0 / (q + q0) + widening * left[0]) * half[i];
        for (int k = 0; k < $k; k++) dv[i] += outer * share * dt[k] * dy[k] * C[k * $d + i];
    }
""")

_SLICES = Template("""\
    double y[$d]; /* the nearest point of the box */
    for (int i = 0; i < $d; i++) y[i] = x[i] < -1 ? -1 : x[i] > 1 ? 1 : x[i];
    const double to_go = fmin(fmax($to_go, 0), times[$count - 1]);
    int first = 0;
    while (first + $nodes < $count && times[first + 1] < to_go) first++;
    for (int s = first; s < first + $nodes; s++) { /* Lagrange's interpolation in time */
        const double *cores = all_cores + starts[s], *hessian = hessians + (long)s * $d * $d;
        const int *ranks = all_ranks + s * ($d + 1);
        double weight = 1;
        for (int o = first; o < first + $nodes; o++)
            if (o != s) weight *= (to_go - times[o]) / (times[s] - times[o]);
$train
        for (int i = 0; i < $d; i++) {
            dv[i] += weight * dt[i];
            if (x[i] != y[i])
                for (int j = 0; j < $d; j++) dv[j] += weight * (x[i] - y[i]) * hessian[i * $d + j];
        }
    }
""")

_BRANCHES = Template("""\
    double xi[$size] = {0}, y[$width], next[$width], q = 0;
    for (int i = 0, extra = $d; i < $d; i++) {
        xi[i] = radians[i] != 0 ? sin(radians[i] * x[i]) / radians[i] : x[i];
        if (radians[i] != 0) xi[extra++] = (1 - cos(radians[i] * x[i])) / radians[i];
    }
    for (int i = 0; i < $size; i++)
        for (int j = 0; j < $size; j++) q += xi[i] * P[i * $size + j] * xi[j];
    q = fabs(q);
    for (int k = 0; k < $far + $near; k++) { /* the features */
        double z = 0;
        for (int i = 0; i < $size; i++) z += axes[k * $size + i] * xi[i];
        y[k] = k < $far ? asinh(z) : z / sqrt(q + onset[0]);
    }
    y[$far + $near] = log(1 + q / onset[0]) / 4;
    const double *weight = weights;
    for (int k = 0; k < $layers; k++) { /* the network */
        for (int j = 0; j < widths[k + 1]; j++) next[j] = 0;
        for (int i = 0; i <= widths[k]; i++, weight += widths[k + 1])
            for (int j = 0; j < widths[k + 1]; j++)
                next[j] += (i < widths[k] ? y[i] : 1) * weight[j];
        for (int j = 0; j < widths[k + 1]; j++)
            y[j] = k + 1 < $layers ? next[j] * (0.5 + 0.5 * tanh(0.5 * next[j])) : next[j];
    }
    double top = y[0], total = 0; /* y holds the branches' scores, and then their controls */
    for (int k = 1; k < $branches; k++) top = fmax(top, y[k]);
    for (int k = 0; k < $branches; k++) total += y[k] = exp($sharpness * (y[k] - top));
    const double a = 1 / (1 + q * q / (onset[0] * onset[0]));
    const double size = (1 - a) * profile[0] * sqrt(q / (q + profile[1]));
    for (int j = 0; j < $m; j++) {
        v[j] = 0;
        for (int i = 0; i < $d; i++) v[j] += a * xi[i] * gain[i * $m + j];
        for (int k = 0; k < $branches; k++) v[j] += size * y[k] / total * y[$branches + k * $m + j];
    }""")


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
        source = _of_schedule(law, None, name)
    elif isinstance(law, Scheduled):
        source = _of_schedule(law.schedule, law.s, name)
    else:
        source = _of_law(law, name)
    if path is not None:
        with archive.atomic(path) as partial:
            partial.write_text(source)
    return source


def _of_law(law: Law, name: str) -> str:
    m, units, penalty = law.inputs, law.units, law.penalty
    tables, demand = _DEMANDS[law.steering.kind](law, law.steering)
    for part in ("equilibrium", "scale", "mixing", "trim", "u_min", "u_max"):
        tables[part] = getattr(units, part)
    tables |= {"lower": penalty.lower, "upper": penalty.upper}
    wrap = ""
    if len(units.angles):
        tables["angles"] = units.angles
        wrap = _WRAP.substitute(count=len(units.angles), turn=_number(2 * np.pi))
    sizes = {"states": law.dim, "d": len(units.scale)}
    if units.projection is not None:
        tables["projection"] = units.projection
    general = law.actuator.function is not None
    return _FUNCTION.substitute(
        name=name,
        verdicts=_verdicts(law.report),
        preamble=_PREAMBLE,
        method=re.sub(r"\W", "", str(law.report.method)),
        offset=(_OFFSET if units.projection is None else _PROJECTED).substitute(sizes),
        m=m,
        note=f"\n *   g: the actuator at that state, as {law.dim} rows of {m}" if general else "",
        time=f"\n *   t: the time, from 0 to {law.horizon:g}; u is NaN at any other"
        if law.horizon
        else "",
        extra=("double t, " if law.horizon else "") + ("const double *g, " if general else ""),
        tables="\n".join(_table(*item) for item in tables.items()),
        wrap=wrap,
        demand=demand,
        saturate=_SATURATE[penalty.constraint if penalty.bounded else "clip"],
        **sizes,
    )


def _from_gradient(law: Law, tables: dict[str, Array], gradient: str) -> Code:
    """v = -g'DV / 2, given the constants and the statements for DV."""
    g, (d, m) = law.actuator, law.actuator.offset.shape
    if g.function is not None:
        entry = [
            "double gij = 0;",
            f"for (int k = 0; k < {m}; k++) gij += g[i * {m} + k] * mixing[k * {m} + j];",
            f"gij *= {_number(law.units.time)} / scale[i];",
        ]
    else:
        tables["g"], entry = g.offset, [f"double gij = g[i * {m} + j];"]
    if g.slope is not None:
        tables["dg"] = g.slope.transpose(1, 2, 0)
        entry.append(f"for (int k = 0; k < {d}; k++) gij += dg[(i * {m} + j) * {d} + k] * x[k];")
    lines = textwrap.indent("\n".join(entry), 12 * " ")
    return tables, _FROM_GRADIENT.substitute(d=d, m=m, gradient=gradient, entry=lines)


def _branches(law: Law, form: Branches) -> Code:
    features, layers, (d, m) = form.features, form.network.layers, form.gain.shape
    widths = np.array([features.count, *(layer.shape[1] for layer in layers)])
    tables = {"radians": features.radians, "P": features.matrix, "onset": features.onset}
    tables |= {"axes": np.vstack([features.far, features.near]), "widths": widths}
    tables |= {"weights": np.concatenate([layer.ravel() for layer in layers])}
    tables |= {"gain": form.gain, "profile": form.profile}
    sizes = {"size": len(features.matrix), "far": len(features.far), "near": len(features.near)}
    sizes |= {"layers": len(layers), "width": widths.max(), "branches": form.count}
    return tables, _BRANCHES.substitute(sizes, d=d, m=m, sharpness=SHARPNESS)


def _quadratic(law: Law, form: Quadratic) -> Code:
    d = len(form.matrix)
    gradient = f"{_HALF.substitute(d=d)}    for (int i = 0; i < {d}; i++) dv[i] = 2 * half[i];\n"
    return _from_gradient(law, {"P": form.matrix}, gradient)


def _polynomial_gradient(form: Polynomial) -> Code:
    tables, train = _train(form.train)
    tables |= {"domain": form.domain, "order": form.states}
    d = len(form.train)
    continuation = _CONTINUATION.substitute(d=d) if isinstance(form, Continued) else ""
    return tables, _POLYNOMIAL.substitute(d=d, train=train, continuation=continuation)


def _polynomial(law: Law, form: Polynomial) -> Code:
    return _from_gradient(law, *_polynomial_gradient(form))


def _stabilised(law: Law, form: Stabilised) -> Code:
    tables, polynomial = _polynomial_gradient(form.galerkin)
    d = len(form.matrix)
    half = _HALF.substitute(d=d)
    gradient = _STABILISED.substitute(d=d, polynomial=polynomial, half=half, alone=LQR_ALONE)
    return _from_gradient(law, tables | {"P": form.matrix, "M": form.region}, gradient)


def _anchored(law: Law, form: Anchored) -> Code:
    (tables, train), d = _train(form.train), len(form.matrix)
    tables |= {"P": form.matrix, "C": form.coordinates}
    tables |= {"scales": form.scales, "profile": form.profile}
    gradient = _ANCHORED.substitute(d=d, k=len(form.train), half=_HALF.substitute(d=d), train=train)
    return _from_gradient(law, tables, gradient)


def _slices(law: Law, form: Slices) -> Code:
    parts, d = [_train(train)[0] for train in form.trains], len(form.trains[0])
    tables = {
        f"all_{name}": np.concatenate([part[name] for part in parts]) for name in ("cores", "ranks")
    }
    tables["starts"] = np.cumsum([0, *(len(part["cores"]) for part in parts[:-1])])
    tables["hessians"] = np.array([form.hessian(k) for k in range(len(parts))])
    tables |= {"beta": parts[0]["beta"], "times": form.times}
    train = _TRAIN.substitute(k=d, n=form.trains[0].shape[0], r=tables["all_ranks"].max())
    sizes = {"d": d, "count": len(parts), "nodes": min(NODES, len(parts))}
    to_go, guard = "0", ""
    if form.horizon and law.horizon:
        to_go = f"{_number(form.horizon)} - t / {_number(law.units.time)}"
        inside = f"fabs(t / {_number(law.horizon)} - 0.5) <= {_number(0.5 + ROUNDING)}"
        guard = f"    if (!({inside})) poison = NAN;\n"
    gradient = _SLICES.substitute(sizes, to_go=to_go, train=textwrap.indent(train, "    "))
    return _from_gradient(law, tables, guard + gradient)


_DEMANDS: dict[str, Callable[[Law, Any], Code]] = {
    Quadratic.kind: _quadratic,
    Polynomial.kind: _polynomial,
    Continued.kind: _polynomial,
    Stabilised.kind: _stabilised,
    Anchored.kind: _anchored,
    Branches.kind: _branches,
    Slices.kind: _slices,
}


def _train(train: TT) -> Code:
    n = train.shape[0]
    cores = np.concatenate([core.ravel() for core in train.cores])
    j = np.arange(1, n)
    beta = np.append(0, j / np.sqrt(4 * j**2 - 1))  # t φ_j = β[j+1] φ_{j+1} + β[j] φ_{j-1}
    tables = {"ranks": np.array(train.ranks), "beta": beta, "cores": cores}
    return tables, _TRAIN.substitute(k=len(train), n=n, r=max(train.ranks))


def _literal(value: float) -> str:
    """The suffix keeps every digit, even under -fsingle-precision-constant."""
    return f"{float(value)!r}L".replace("infL", "HUGE_VAL")


def _number(value: float) -> str:
    """For an expression, which must not be computed in long double."""
    return f"(double){_literal(value)}"


def _verdicts(report: Report) -> str:
    """The report's first rows, as lines of a comment."""
    wrapper = textwrap.TextWrapper(96, initial_indent=" *   ", subsequent_indent=" *     ")
    lines = [
        _NOT_IN_A_COMMENT.sub("_", f"{name}: {text}") for name, text in report.verdicts().items()
    ]
    return "\n".join([" * Its report says:", *map(wrapper.fill, lines), ""])


def _table(name: str, values: Array) -> str:
    kind = "int" if values.dtype.kind == "i" else "double"
    items = [str(value) if kind == "int" else _literal(value) for value in values.ravel().tolist()]
    body = ",\n        ".join(", ".join(items[i : i + 4]) for i in range(0, len(items), 4))
    return f"    static const {kind} {name}[{len(items)}] = {{\n        {body}\n    }};"


# A schedule as C99: a function for each of its members, and one that blends them.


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


def _of_schedule(schedule: Schedule, s: float | None, name: str) -> str:
    """`name(x, s, u)`, or `name(x, u)` for one `s`."""
    track = schedule.track
    names = [f"{name}_member_{k}" for k in range(len(schedule.values))]
    tables = {"values": schedule.values, **vars(track)}
    tables["rooms"] = np.array([[m.point.below, m.point.above] for m in schedule.members])
    tables["mixings"] = np.array([law.units.mixing for law in schedule.laws])
    low, high = schedule.values[[0, -1]]
    members = [
        _of_law(member.law, own).replace(f"\nvoid {own}(", f"\nstatic void {own}(")
        for member, own in zip(schedule.members, names, strict=True)
    ]
    return _SCHEDULE.substitute(
        name=name,
        verdicts=_verdicts(schedule.report),
        functions="\n".join(members),
        d=schedule.dim,
        m=schedule.inputs,
        meaning=f"\n *   s: from {low:g} to {high:g}; u is NaN at any other" if s is None else "",
        argument="double s, " if s is None else "",
        fixed="" if s is None else f"    double s = {_number(s)};\n",
        members=", ".join(names),
        tables="\n".join(_table(*item) for item in tables.items()),
        last=len(names) - 1,
        half=_number(0.5 + ROUNDING),
        pieces=len(track.coefficients),
        terms=track.coefficients.shape[1],
        entries=len(track.constants),
        saturated=_SATURATED[schedule.laws[0].penalty.constraint],
    )
