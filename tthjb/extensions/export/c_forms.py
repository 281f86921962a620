"""The unconstrained control of each form in `law/`, as C99 statements."""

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
from ...law.slices import NODES, Slices
from ...tensor.linalg import Array
from ...tensor.train import TT
from .c_text import number

Code = tuple[dict[str, Array], str]  # constants by name, and the statements that use them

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
        if (extra < $size && radians[i] != 0)
            xi[extra++] = (1 - cos(radians[i] * x[i])) / radians[i];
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


def _from_gradient(law: Law, tables: dict[str, Array], gradient: str) -> Code:
    """v = -g'DV / 2, given the constants and the statements for DV."""
    g, (d, m) = law.actuator, law.actuator.offset.shape
    if g.function is not None:
        entry = [
            "double gij = 0;",
            f"for (int k = 0; k < {m}; k++) gij += g[i * {m} + k] * mixing[k * {m} + j];",
            f"gij *= {number(law.units.time)} / scale[i];",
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
        to_go = f"{number(form.horizon)} - t / {number(law.units.time)}"
        inside = f"fabs(t / {number(law.horizon)} - 0.5) <= {number(0.5 + ROUNDING)}"
        guard = f"    if (!({inside})) poison = NAN;\n"
    gradient = _SLICES.substitute(sizes, to_go=to_go, train=textwrap.indent(train, "    "))
    return _from_gradient(law, tables, guard + gradient)


CONTROLS: dict[str, Callable[[Law, Any], Code]] = {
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
