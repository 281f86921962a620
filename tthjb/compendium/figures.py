"""One style for every figure, and the three files that each becomes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter, StrMethodFormatter
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from ..arguments.checks import Keywords
from ..storage.archive import atomic
from ..tensor.linalg import Array
from .tables import Result, Results, Table

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes double the cue.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_DASHES = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 3)), (0, (1, 3))]
STYLE: Any = {
    "axes.prop_cycle": mpl.cycler(color=_COLOURS, linestyle=_DASHES),  # type: ignore[attr-defined]
    "axes.formatter.min_exponent": 3,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "grid.alpha": 0.25,
    "image.cmap": "cividis",
    "legend.fontsize": 8,
    "legend.edgecolor": "none",
    "lines.markersize": 5,
}
# A line whose label holds one of these has the same look in every figure. The first match counts.
_LOOKS = {
    "stabilised Galerkin": ("#E69F00", "-", "D"),
    "Galerkin law": ("#0072B2", "-", "o"),
    "clipped LQR": ("#56B4E9", "--", "v"),
    "μ = 100": ("#56B4E9", "-.", "D"),
    "Algorithm 3.2": ("#0072B2", "-", "o"),
    "default scheme": ("#D55E00", "--", "s"),
    "trajectory law": ("#CC79A7", "-", "^"),
    "optimum": ("#000000", ":", "o"),
    "LQR": ("#009E73", "-.", "v"),
    "no control": ("0.5", (0, (7, 3)), "x"),
}
FOR_PRINT: Any = {"pdf.fonttype": 42}  # journals ask for TrueType, which is slow to embed
_ABOVE, _PLACED = "legend above", "legend placed"  # marks of axes, for `finish`
PLANTS = {"everywhere": "u at every node", "stated": "the stated actuator B"}


def panels(columns: int, rows: int, size: tuple[float, float] | None) -> tuple[Figure, Any]:
    figure = Figure(figsize=size or (3.7 * columns + 0.4, 2.9 * rows + 0.2), layout="constrained")
    return figure, figure.subplots(rows, columns)


def scheme_label(scheme: str, subject: str = "tthjb") -> str:
    return f"{subject}, " + ("Algorithm 3.2" if scheme == "paper" else "default scheme")


def look(label: str, marked: bool = False) -> Keywords:
    """How to plot the scheme or law that `label` names. Any other line takes the next colour."""
    matching = next((style for name, style in _LOOKS.items() if name in label), ())
    keys = ("color", "linestyle", "marker") if marked else ("color", "linestyle")
    return dict(zip(keys, matching, strict=False))


def restyle(axes: Sequence[Axes] | Array) -> None:
    """Give each line that `tthjb.plot` drew the look of its label."""
    for ax in axes:
        for line in ax.lines:
            line.set(**look(str(line.get_label())))
        ax.legend()


def ours(ax: Axes, x: ArrayLike, y: ArrayLike, label: str = "tthjb") -> None:
    style: Keywords = {"marker": "osD^v"[len(ax.lines) % 5]}
    ax.plot(x, y, label=label, **style | look(label, True))


def theirs(ax: Axes, x: ArrayLike, y: ArrayLike, label: str = "published") -> None:
    """Published numbers are always open grey markers."""
    style: Keywords = {"color": "0.35", "linestyle": "none", "fillstyle": "none", "markersize": 9}
    if np.size(x):
        ax.plot(x, y, marker="o", label=label, **style)


def guide(ax: Axes, x: ArrayLike, y: ArrayLike, label: str) -> None:
    ax.plot(x, y, color="0.5", linestyle=":", linewidth=1, label=label)


def errors(ax: Axes, x: ArrayLike, error: ArrayLike, names: Any, label: str) -> None:
    """The sizes of errors on log axes. Each point bears its name, and a minus if it is negative."""
    size = np.where(np.equal(error, 0), np.nan, np.abs(error))  # the reference has no error to draw
    (theirs if label == "published" else ours)(ax, x, size, label)
    style: Keywords = {
        "xytext": (-4, -9),
        "ha": "right",
        "textcoords": "offset points",
        "fontsize": 7,
    }
    if label == "published":  # on the other side, since the two points often coincide
        style |= {"xytext": (5, 5), "ha": "left", "color": "0.35"}
    for at, value, name in zip(np.ravel(x), np.ravel(error), names, strict=False):
        if np.isfinite(at * value) and value:
            ax.annotate(f"{name:g}" + (" (−)" if value < 0 else ""), (at, abs(value)), **style)
    ax.set(xscale="log", yscale="log")
    ax.margins(0.15)


def legend_above(ax: Axes) -> None:
    """Make the legend of `ax` that of the whole figure, where it covers nothing."""
    ax.set_gid(_ABOVE)


def field(
    ax: Axes,
    x: ArrayLike,
    y: ArrayLike,
    z: ArrayLike,
    label: str,
    signed: bool,
    top: float = 0.0,
    bar: bool = True,
) -> None:
    """z[i, j] at (x[i], y[j]). The colours reach `top`, from its negative if `signed`.

    Panels that share their `top` need one colour `bar` between them.
    """
    if np.ndim(z) < 2:  # a missing result
        return
    colours: Keywords = {"vmin": 0, "vmax": top} if top else {}
    if signed:
        top = top or float(np.abs(z).max()) or 1.0
        colours = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    mesh = ax.pcolormesh(x, y, np.transpose(z), shading="gouraud", rasterized=True, **colours)
    if bar:
        ax.figure.colorbar(mesh, ax=ax, label=label)
    mesh.set_gid(label)
    ax.grid(False)


def field_on_triangles(
    ax: Axes, nodes: ArrayLike, triangles: ArrayLike, z: ArrayLike, label: str, top: float
) -> Any:
    """z at the `nodes` (N, 2), with colours that span ±`top`. The result can make a colour bar."""
    colours: Keywords = {"cmap": "RdBu_r", "vmin": -top, "vmax": top, "rasterized": True}
    x, y = np.transpose(nodes)
    grid = Triangulation(x, y, triangles)
    mesh = ax.tripcolor(grid, z, shading="gouraud", gid=label, **colours)
    # For `save`, since the mesh keeps them private. Four digits are more than a colour shows.
    vars(mesh)["points"] = np.column_stack([nodes, z]).round(4)
    return mesh


def sweep(axes: Array, name: str, label: str, fast: Results, paper: Results, known: Table) -> None:
    """Iterations, ranks, costs and times against the input `name`, for both schemes."""
    titles = ["iterations", "largest TT rank", "cost to t = 10, u at every node", "time (s)"]
    keys = ["iterations", "rank", "cost_by_10", "seconds"]
    for ax, title, key in zip(axes.flat, titles, keys, strict=True):
        ours(ax, fast[name], fast[key], scheme_label("auto"))
        ours(ax, paper[name], paper[key], scheme_label("paper"))
        theirs(ax, known[name], known.get(key, known["cost"]))
        ax.set(xlabel=label, ylabel=title, yscale="log" if key == "seconds" else "linear")


def closed_loops(axes: Array, runs: dict[str, Result], until: float) -> None:
    """Running costs above controls, with a column for each plant."""
    for (plant, title), (top, bottom) in zip(PLANTS.items(), axes.T, strict=True):
        for label, result in runs.items():
            signals(top, bottom, result, plant, label, until)
        top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), title=f"Plant with {title}")
        top.set_gid(_PLACED)
        bottom.set_gid(_PLACED)


def signals(
    costs: Axes, controls: Axes, result: Result, run: str, label: str, until: float
) -> None:
    """One run's running cost, labelled with its total, and its first control."""
    style = look(label)
    if not result:
        costs.plot(np.nan, np.nan, label=f"{label}: missing", **style)
        controls.plot([], [], **style)
        return
    t, total = result[f"{run}.t"], result[f"{run}.cost"]
    shown = t <= until
    verdict = f"cost {total:.4g}" if np.isfinite(total) else "not stabilised"
    costs.plot(t[shown], result[f"{run}.running_cost"][shown], label=f"{label}: {verdict}", **style)
    controls.plot(t[shown], result[f"{run}.u"][shown, 0], label=label, **style)
    costs.set(xlabel="t", ylabel="running cost", yscale="log")
    controls.set(xlabel="t", ylabel="control u")


def flowchart(
    ax: Axes, boxes: dict[str, tuple[int, int, str]], arrows: list[tuple[str, str, str]]
) -> None:
    """Boxes with their column, row and text, and labelled arrows from one title to another."""
    frame = {"boxstyle": "round,pad=0.6", "facecolor": "#E3F0F8", "edgecolor": _COLOURS[0]}
    drawn = {
        title: ax.text(column, -row, f"{title}\n{text}", ha="center", va="center", bbox=frame)
        for title, (column, row, text) in boxes.items()
    }
    for source, target, label in arrows:
        start, end = (np.array(drawn[title].get_position()) for title in (source, target))
        ends = {"patchA": drawn[source].get_bbox_patch(), "patchB": drawn[target].get_bbox_patch()}
        ax.annotate("", tuple(end), tuple(start), arrowprops={"arrowstyle": "-|>"} | ends)
        beside: Keywords = {"xytext": (0, 5), "ha": "center", "va": "bottom"}
        if start[0] == end[0]:
            beside = {"xytext": (5, 0), "va": "center"}
        middle = tuple((start + end) / 2)
        ax.annotate(label, middle, textcoords="offset points", fontsize=8, color="0.3", **beside)
    columns, rows = np.max([place[:2] for place in boxes.values()], axis=0)
    ax.set(xlim=(-0.35, columns + 0.45), ylim=(-rows - 0.35, 0.35))
    ax.axis("off")


def finish(figure: Figure) -> None:
    """Legends and ticks. A legend could pass for a published point, so that one goes on top."""
    shared: Keywords = {}
    one_for_all = any(ax.get_gid() == _ABOVE for ax in figure.axes)
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        lines = {k: h for k, h in zip(labels, handles, strict=True) if h in ax.lines}
        if ax.get_legend() and (one_for_all or "published" in lines):
            ax.legend().remove()
        if "published" in lines or ax.get_gid() == _ABOVE:
            shared = lines | shared
        elif lines and not one_for_all and ax.get_gid() != _PLACED:
            ax.legend(lines.values(), lines)
        for i, axis in enumerate((ax.xaxis, ax.yaxis)):
            values = np.concatenate([[], *(np.array(line.get_xydata())[:, i] for line in ax.lines)])
            if axis.get_scale() == "log" and not (values > 0).any():  # all are missing
                (ax.set_yscale if i else ax.set_xscale)("linear")
            elif axis.get_scale() == "log":
                _label_log_axis(axis)
            elif (
                type(axis.get_major_locator()) is AutoLocator
                and len(values)
                and not (values % 1 > 0).any()
            ):
                axis.get_major_locator().set_params(integer=True, steps=[1, 2, 5, 10])  # type: ignore[call-arg]
    if shared:
        figure.legend(
            shared.values(), shared, loc="outside upper center", ncols=3 if len(shared) > 4 else 4
        )


def _label_log_axis(axis: Any) -> None:
    """So that even a short axis has several labelled ticks."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    axis.set_minor_formatter(NullFormatter())
    if decades < 2.5:
        steps = (1, 3) if decades > 1.6 else (1, 2, 5) if decades > 0.8 else (1, 1.5, 2, 3, 5, 7)
        axis.set_major_locator(LogLocator(subs=steps) if decades > 0.35 else AutoLocator())
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))


def description(figure: Figure) -> str:
    """Alternative text: what each panel plots, or else the words that it holds."""
    sentences = []
    for number, ax in enumerate(_panels_of(figure), 1):
        plotted = " against ".join(filter(None, [ax.get_ylabel(), ax.get_xlabel()]))
        series = ", ".join(ax.get_legend_handles_labels()[1])
        parts = [ax.get_title(), plotted, series and f"for {series}"]
        words = filter(None, parts if any(parts) else [text.get_text() for text in ax.texts])
        sentences.append(f"Panel {number}: {', '.join(words)}.")
    return " ".join(sentences).replace("\n", " ")


def _panels_of(figure: Figure) -> list[Axes]:
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def save(figure: Figure, stem: Path) -> None:
    """The PDF, the PNG and every plotted point as CSV."""
    figure.set_dpi(130)
    figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    figure.set_layout_engine(None)  # laying out takes longer than drawing, so it is done once
    box = figure.get_tightbbox().padded(0.1)
    for kind, metadata in (("pdf", {"CreationDate": None}), ("png", {"Software": None})):
        with atomic(f"{stem}.{kind}") as partial:
            figure.savefig(partial, format=kind, metadata=metadata, bbox_inches=box)
    rows: list[tuple[object, ...]] = []
    for i, ax in enumerate(_panels_of(figure)):
        panel = (i + 1, ax.get_xlabel(), ax.get_ylabel())
        for line in ax.lines:
            rows += [(*panel, line.get_label(), *xy, "") for xy in np.array(line.get_xydata())]
        for mesh in ax.findobj(mpl.collections.QuadMesh):
            points = zip(mesh.get_coordinates().reshape(-1, 2), mesh.get_array().flat, strict=True)  # type: ignore[arg-type, union-attr]
            rows += [(*panel, mesh.get_gid(), *xy, z) for xy, z in points]
        for tiles in ax.findobj(mpl.collections.TriMesh):
            rows += [(*panel, tiles.get_gid(), *point) for point in vars(tiles).get("points", [])]
        rows += [(*panel, t.get_text(), *getattr(t, "xy", t.get_position()), "") for t in ax.texts]
    names = ["panel", "x_axis", "y_axis", "series", "x", "y", "z"]
    Table({name: [row[j] for row in rows] for j, name in enumerate(names)}).save(
        Path(f"{stem}.csv")
    )
