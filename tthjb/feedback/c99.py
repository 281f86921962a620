"""A law as one C99 function. It mirrors core/values.py, core/anchored.py and core/law.py."""

import re
import textwrap
from string import Template
from typing import Any

import numpy as np

from ..core import archive, basis
from ..core.anchored import Anchored
from ..core.law import Law
from ..core.values import Polynomial
from ..tensor.train import TT

_FUNCTION = Template("""\
/* A feedback law made by tthjb ($method). It needs only the C maths library, allocates
 * nothing and keeps no state.
 *   x: the $d states
 *   u: receives the $m controls$note
 */
#include <math.h>

void $name(const double *x, ${extra}double *u)
{
$tables
    double dv[$d] = {0}; /* the gradient of V */
$gradient
    for (int j = 0; j < $m; j++) {
        double w = 0;
        for (int i = 0; i < $d; i++) {
$entry
            w += gij * dv[i];
        }
        w /= $factor;
        u[j] = $control;
    }
}
""")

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
    double y[$d];
    for (int i = 0; i < $d; i++) y[i] = x[i] / domain[i];
$train
    for (int i = 0; i < $d; i++) dv[i] = dt[i] / domain[i];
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

_RESERVED = """auto break case char const continue default do double else enum extern float for
goto if inline int long main register restrict return short signed sizeof static struct switch
typedef union unsigned void volatile while exp fabs fmax fmin log1p sqrt tanh"""


def to_c(law: Law, path: archive.PathLike | None = None, name: str = "tthjb_control") -> str:
    """The source of `void name(const double *x, double *u)`, also written to `path` if given.

    If g is neither constant nor affine, the function is `name(x, g, u)`, and the caller passes
    g(x) as d rows of m numbers.
    """
    if not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII) or name in _RESERVED.split():
        raise ValueError(f"name must be a C identifier that is not reserved, not {name!r}")
    d, m, g, penalty = law.dim, law.inputs, law._g, law._penalty
    tables, gradient = _gradient(law)
    general, entry = g.function is not None, [f"double gij = g[i * {m} + j];"]
    if not general:
        tables["g"] = g.offset
    if g.slope is not None:
        tables["dg"] = g.slope.transpose(1, 2, 0)
        entry.append(f"for (int k = 0; k < {d}; k++) gij += dg[(i * {m} + j) * {d} + k] * x[k];")
    control = "w"
    if penalty.u_max is not None:
        tables["bound"], clipped = penalty.u_max, penalty.constraint == "clip"
        control = (
            "fmax(-bound[j], fmin(w, bound[j]))" if clipped else "bound[j] * tanh(w / bound[j])"
        )
    source = _FUNCTION.substitute(
        name=name,
        method=re.sub(r"\W", "", str(law.report.method)),
        d=d,
        m=m,
        note=f"\n *   g: the actuator at x, as {d} rows of {m}" if general else "",
        extra="const double *g, " if general else "",
        tables="\n".join(_table(*item) for item in tables.items()),
        gradient=gradient,
        entry=textwrap.indent("\n".join(entry), 12 * " "),
        factor=repr(-2 * penalty.gamma),
        control=control,
    )
    if path is not None:
        with archive.atomic(path) as partial:
            partial.write_text(source)
    return source


def _gradient(law: Law) -> tuple[dict[str, Any], str]:
    """The constants that DV needs, and the statements that compute it."""
    value, d = law._steering, law.dim
    if isinstance(value, Polynomial):
        tables, train = _train(value.train)
        return tables | {"domain": value.domain}, _POLYNOMIAL.substitute(d=d, train=train)
    half = _HALF.substitute(d=d)
    if isinstance(value, Anchored):
        tables, train = _train(value.train)
        tables |= {"P": value.matrix, "C": value.coordinates}
        tables |= {"scales": value.scales, "profile": value.profile}
        return tables, _ANCHORED.substitute(d=d, k=len(value.train), half=half, train=train)
    return {"P": value.matrix}, f"{half}    for (int i = 0; i < {d}; i++) dv[i] = 2 * half[i];\n"


def _train(train: TT) -> tuple[dict[str, Any], str]:
    n, cores = train.shape[0], np.concatenate([core.ravel() for core in train.cores])
    tables = {"ranks": np.array(train.ranks), "beta": basis.recurrence(n), "cores": cores}
    return tables, _TRAIN.substitute(k=len(train), n=n, r=max(train.ranks))


def _table(name: str, values: Any) -> str:
    kind, items = "int" if values.dtype.kind == "i" else "double", values.ravel().tolist()
    rows = (", ".join(map(repr, items[i : i + 4])) for i in range(0, len(items), 4))
    body = ",\n        ".join(rows)
    return f"    static const {kind} {name}[{len(items)}] = {{\n        {body}\n    }};"
