"""`tthjb.plot`: a quick look at a run, a law, a report or an assessment."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import checks
from ..check.assessment import Assessment
from ..law.law import Law
from ..law.report import Report
from ..simulation.run import Run
from ..standard.units import wrap
from ..tensor.linalg import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 8  # states that get a line each; of more, the range is drawn
_PIXELS = 161  # the number of points along each side of a law's slice
_BAND = (0.1, 0.9)  # quantiles of the paths of a noisy run
_HISTORY = {"error": "error", "shift": "shift μ", "cost": "held-out cost", "residual": "residual"}


def plot(
    x: Run | Sequence[Run] | Mapping[str, Run] | Law | Report | Assessment,
    ax: Any = None,
    *,
    states: Sequence[int] | None = None,
    through: ArrayLike | None = None,
    t: float | None = None,
) -> Any:
    """Draw a simulation, a law, a report or an assessment with Matplotlib, and return the axes.

    - For a run, it draws the states and the controls. With noise, it draws their means, in bands
      that hold 80% of the sample paths.
    - For a list or dict of runs, it draws their running costs and their first controls.
    - For a law, it draws the first control on a slice of the box.
    - For `law.report`, it draws the history of the iteration.
    - For an assessment, it draws the law's costs beside those of LQR, and the optimality gaps.

    Args:
        x: What to draw.
        ax: One or two axes to draw in. By default a new figure is made.
        states: The indices of the states to show of a run, or of the one or two states that span
            the slice of a law.
        through: A state that the slice passes through, by default the equilibrium.
        t: The time of the slice for a law with a horizon, by default 0.
    """
    runs = dict(enumerate(x)) if isinstance(x, list | tuple) else x
    if isinstance(x, Run):
        panels = [lambda a: _states(a, x, states), lambda a: _controls(a, x)]
    elif isinstance(runs, Mapping) and runs and all(isinstance(r, Run) for r in runs.values()):
        panels = [lambda a: _running_costs(a, runs), lambda a: _first_controls(a, runs)]
    elif isinstance(x, Law):
        panels = [lambda a: _slice(a, x, states, through, t)]
    elif isinstance(x, Report):
        panels = [lambda a: _history(a, x)]
    elif isinstance(x, Assessment):
        panels = [lambda a: _against_lqr(a, x), lambda a: _gaps(a, x)]
        panels = panels if x.cost_errors is None else panels[:1]  # under noise there are no gaps
    else:
        raise ValueError(
            "plot takes a run, a list or dict of runs, a law, a report or an assessment, not "
            f"{type(x)}"
        )
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise ImportError("plot needs Matplotlib: pip install matplotlib") from None
        ax = plt.subplots(1, len(panels), figsize=(4.4 * len(panels), 3.3), layout="constrained")[1]
    for axes, draw in zip(np.ravel(ax), panels, strict=False):
        draw(axes)
        if axes.get_legend_handles_labels()[0]:
            axes.legend()
    return ax


def _states(ax: Axes, run: Run, states: Sequence[int] | None) -> None:
    d = run.x.shape[1]
    if states is None and d > _MOST_LINES:
        for extreme, label in ((np.max, "largest"), (np.min, "smallest")):
            _band(ax, run.t, extreme(run.paths, axis=2), f"{label} of {d} states")
    else:
        for i in range(d) if states is None else checks.indices("states", states, d):
            _band(ax, run.t, run.paths[..., i], f"x[{i}]")
    ax.set(xlabel="t", ylabel="state", title=_verdict(run))


def _controls(ax: Axes, run: Run) -> None:
    m = run.u.shape[1]
    for j in range(m):
        _band(ax, run.t, run.controls[..., j], f"u[{j}]" if 1 < m <= _MOST_LINES else None)
    ax.set(xlabel="t", ylabel="control u")


def _band(ax: Axes, t: Array, values: Array, label: str | None) -> None:
    """The mean of `values` (path, time), and with several paths the band that holds most."""
    (line,) = ax.plot(t, values.mean(axis=0), label=label)
    if len(values) > 1:
        edges = np.quantile(values, _BAND, axis=0)
        ax.fill_between(t, *edges, color=line.get_color(), alpha=0.2, linewidth=0)


def _verdict(run: Run) -> str:
    if not np.isfinite(run.cost):
        return run.outcome.replace("_", " ")
    return f"cost {run.cost:.4g}" + (f" ± {run.cost_error:.2g}" if run.cost_error else "")


def _label(name: object) -> str:
    """Matplotlib hides a label that begins with _, and fails on a formula that it cannot read."""
    from matplotlib.mathtext import MathTextParser

    text = re.sub("^_", " _", str(name))
    try:
        for line in text.splitlines():
            MathTextParser("path").parse(line)
    except ValueError:
        return re.sub(r"(?<!\\)\$", r"\\$", text)
    return text


def _running_costs(ax: Axes, runs: Mapping[Any, Run]) -> None:
    for name, run in runs.items():
        ax.plot(run.t, run.running_cost, label=f"{_label(name)}: {_verdict(run)}")
    ax.set(xlabel="t", ylabel="running cost")
    costs = np.concatenate([run.running_cost for run in runs.values()])
    if top := costs[np.isfinite(costs)].max(initial=0):
        ax.set(yscale="log", ylim=(max(1e-7 * top, np.nanmin(costs) / 2), 2 * top))


def _first_controls(ax: Axes, runs: Mapping[Any, Run]) -> None:
    for name, run in runs.items():
        _band(ax, run.t, run.controls[..., 0], _label(name))
    ax.set(xlabel="t", ylabel="control u")


def _slice(
    ax: Axes, law: Law, states: Sequence[int] | None, through: ArrayLike | None, t: float | None
) -> None:
    units, count = law.units, len(law.units.scale)
    chosen = [
        int(checks.indices("states", [i], count)[0])
        for i in np.ravel(range(min(count, 2)) if states is None else states)
    ]
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
        raise ValueError(f"states must be one or two different indices, not {states!r}")
    z = units.standard_state(
        units.equilibrium if through is None else checks.state("through", through, law.dim)
    )
    when = 0.0 if t is None else float(law._times(checks.number("t", t)))
    line = np.linspace(-1, 1, _PIXELS)
    grid = np.tile(z, (_PIXELS ** len(chosen), 1))
    grid[:, chosen] = np.stack(np.meshgrid(*[line] * len(chosen)), -1).reshape(len(grid), -1)
    grid = wrap(grid, units.angles, 2 * np.pi / units.scale[units.angles])
    u = units.user_input(law.standard_control(grid, when))[:, 0]
    reduced = units.projection is not None  # its slice is in the coordinates of its model
    ticks = [line * units.scale[i] + (0 if reduced else units.equilibrium[i]) for i in chosen]
    names = [f"reduced state {i}" if reduced else f"x[{i}]" for i in chosen]
    if len(chosen) == 1:
        ax.plot(ticks[0], u)
        ax.set(xlabel=names[0], ylabel="control u")
        return
    reach = float(np.abs(u - units.trim[0]).max()) or 1.0
    colours = {"cmap": "RdBu_r", "vmin": units.trim[0] - reach, "vmax": units.trim[0] + reach}
    mesh = ax.pcolormesh(
        *ticks, u.reshape(_PIXELS, -1), shading="gouraud", rasterized=True, **colours
    )
    ax.figure.colorbar(mesh, ax=ax, label="control u")
    ax.set(xlabel=names[0], ylabel=names[1])


def _history(ax: Axes, report: Report) -> None:
    for key, label in _HISTORY.items():
        kept = [
            (i, s[key])
            for i, s in enumerate(report.history, 1)
            if s["accepted"] and s.get(key, 0) > 0
        ]
        if kept:
            ax.semilogy(*zip(*kept, strict=True), marker=".", label=label)
    ax.set(xlabel="step", title=f"{report.method}: {report.outcome}")


def _against_lqr(ax: Axes, assessment: Assessment) -> None:
    order = np.argsort(assessment.costs)
    for label, costs, errors, marker in (
        ("law", assessment.costs, assessment.cost_errors, "o"),
        ("LQR", assessment.lqr_costs, assessment.lqr_cost_errors, "x"),
    ):
        if not np.isnan(costs).all():
            counted = f"{label}: {np.isfinite(costs).sum()} of {len(costs)} succeed"
            place = np.arange(len(costs)) + 1
            (line,) = ax.plot(place, costs[order], marker, linestyle="", label=counted)
            if errors is not None:
                ax.errorbar(place, costs[order], errors[order], fmt="none", color=line.get_color())
    ax.set(xlabel="initial state, in the order of the law's cost", ylabel="cost")


def _gaps(ax: Axes, assessment: Assessment) -> None:
    gaps = 100 * np.sort(assessment.gaps)
    ax.plot(
        gaps, np.arange(1, len(gaps) + 1) / max(len(gaps), 1), marker=".", drawstyle="steps-post"
    )
    ax.set(xlabel="optimality gap (%)", ylabel="fraction of states within it", ylim=(0, 1.03))
