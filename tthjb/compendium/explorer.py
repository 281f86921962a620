"""Widgets that compare feedback laws on the paper's models.

Every change of a widget starts the work anew, in a thread, so the widgets stay alive during a
solve. Laws and runs are cached, and a solve that is stopped keeps a checkpoint.
"""

from __future__ import annotations

import io
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from html import escape
from pathlib import Path
from threading import Event, Thread
from typing import Any, NamedTuple

import ipywidgets as widgets
import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from .. import display, models, resources
from ..evaluate import simulate
from ..law.law import Law
from ..laws import lqr
from ..problem.problem import Problem
from ..simulation.run import Run
from ..solve import request_of, solved_by
from ..tensor.linalg import Array
from . import figures
from .case import file_key
from .experiments.fokker_planck import box
from .tables import Table

NONE, LQR, GALERKIN = "no control", "LQR", "Galerkin law"
_SOLVERS = {
    GALERKIN: "galerkin",
    "stabilised Galerkin law": "stabilised",
    "trajectory law": "trajectory",
}
_GRID = 63  # points of the full Fokker-Planck model
_VERDICTS = {
    "converged": "The state reaches the target.",
    "stalled": "The state comes to rest away from the target, so the cost grows for ever.",
    "unsettled": "The state has not reached the target by then. The running cost is still {:.1g}.",
    "blew_up": "The state escapes before then.",
}
_TABLE_STYLE = """<style>.tthjb-costs :is(th, td, p) {
  text-align: left; vertical-align: top; line-height: 1.4; padding: 2px 12px 2px 0
}</style>"""


class Design(NamedTuple):
    """The settings that a law depends on. A `u_max` of 0 stands for no bound."""

    model: str
    d: int
    n: int
    tol: float
    gamma: float
    u_max: float

    def __str__(self) -> str:
        bound = f"|u| ≤ {self.u_max:g}" if self.u_max else "no bound on u"
        numbers = f"d = {self.d}, n = {self.n}, δ = {self.tol:g}, γ = {self.gamma:g}"
        return f"{self.model}, {numbers}, {bound}"


class Trial(NamedTuple):
    """The further settings that a run depends on."""

    design: Design
    plant: str
    start: str
    size: float


@dataclass(frozen=True)
class Scene:
    """A model at one size: what its laws are designed for, and what they drive."""

    problem: Problem
    plants: dict[str, Problem]
    starts: dict[str, Array]
    nodes: Array
    observe: Array  # from a plant's state to that of `problem`
    profile: Callable[[Array], Array]  # from a plant's state to its values at the nodes


@cache
def _allen_cahn(d: int, gamma: float, u_max: float) -> Scene:
    problem = models.allen_cahn(d, gamma=gamma, u_max=u_max or None)
    xi = problem.nodes
    plants = {"u at every node": problem.everywhere(), "the stated actuator": problem}
    starts = {"the paper's": problem.x0, "front": np.tanh(4 * xi)}
    starts["bump"] = 2 * np.exp(-8 * (xi - 0.6) ** 2)
    return Scene(problem, plants, starts, xi, np.eye(d), lambda x: x)


@cache
def _fokker_planck(d: int, gamma: float, u_max: float) -> Scene:
    model = models.fokker_planck(_GRID)
    reduction = model.reduce(d)
    options: dict[str, Any] = {"gamma": gamma, "u_max": u_max or None}
    problem = model.reduced_problem(reduction, domain=box(_GRID), **options)
    plants = {"the full model": model.problem(**options)}
    starts = {"right-sided": model.right_sided, "uniform": model.uniform}
    return Scene(problem, plants, starts, model.nodes, reduction.project, model.density)


class Model(NamedTuple):
    """`limits` are those of the four panels, which stay as they are whatever is drawn."""

    scene: Callable[[int, float, float], Scene]
    span: float  # the time over which the paper measures costs
    limits: list[tuple[float, float]]
    note: str


_MODELS = {
    "Allen-Cahn": Model(
        _allen_cahn,
        30,
        [(1e-4, 1e5), (-12, 12), (-3.5, 3.5), (-0.5, 12)],
        "Every law is designed for the stated actuator. The published HJB costs appear on the "
        "plant that adds u at every node.",
    ),
    "Fokker-Planck": Model(
        _fokker_planck,
        20,
        [(1e-3, 1e3), (-20, 20), (-0.1, 0.9), (-0.5, 12)],
        "The laws are designed for a model that is reduced to d states and shifted by 0.2, and "
        f"they drive the unshifted model on {_GRID} points. The shift asks for faster decay, so "
        "a law can cost more than no control.",
    ),
}


def _scene(design: Design) -> Scene:
    return _MODELS[design.model].scene(design.d, design.gamma, design.u_max)


class Experiments:
    """Laws and their runs. Only what has been finished is cached."""

    def __init__(self, seed: int) -> None:
        self.seed, self.checkpoints = seed, tempfile.TemporaryDirectory()
        self._law, self.run = cache(self._solve), cache(self._run)

    def law(self, name: str, design: Design) -> Law | None:
        takes_degree = GALERKIN in name  # the other laws do not depend on n and δ
        return self._law(name, design if takes_degree else design._replace(n=0, tol=0))

    def _solve(self, name: str, design: Design) -> Law | None:
        problem = _scene(design).problem
        if name not in _SOLVERS:
            return lqr(problem) if name == LQR else None
        options = {"n": design.n, "tol": design.tol} if GALERKIN in name else {}
        checkpoint = Path(self.checkpoints.name, file_key(name, design._asdict()))
        law, _ = solved_by(
            _SOLVERS[name], problem, options, request_of(self.seed, True, checkpoint)
        )
        if law.report.outcome == "interrupted":
            raise KeyboardInterrupt
        return law

    def _run(self, name: str, trial: Trial) -> Run:
        scene, law = _scene(trial.design), self.law(name, trial.design)
        span = _MODELS[trial.design.model].span
        x0 = trial.size * scene.starts[trial.start]
        feedback = None if law is None else lambda x: law(x @ scene.observe.T)
        times = span * np.linspace(0, 1, 400) ** 2
        return simulate(scene.plants[trial.plant], feedback, x0, span, times=times)

    def draw(self, axes: Any, trial: Trial, names: list[str], t: float) -> None:
        """The running cost, the control, the state at the time t and a slice of V, in four axes."""
        scene, model = _scene(trial.design), _MODELS[trial.design.model]
        cost, control, state, value = axes.flat
        sizes = np.linspace(-1.5, 1.5, 121)
        line = np.outer(sizes, scene.observe @ scene.starts[trial.start])
        for name in names:
            run, law = self.run(name, trial), self.law(name, trial.design)
            style = figures.look(name)
            cost.plot(run.t, run.running_cost, label=name, **style)
            control.plot(run.t, run.u, **style)
            if len(run.t) and t <= run.t[-1]:
                now = [np.interp(t, run.t, entry) for entry in run.x.T]
                state.plot(scene.nodes, scene.profile(np.array(now)), **style)
            if law is not None:
                value.plot(sizes, law.value(line), **style)
        cost.set(xlabel="t", ylabel="running cost", yscale="log", xlim=(0, model.span / 3))
        control.set(xlabel="t", ylabel="control u", xlim=(0, model.span / 3))
        state.set(xlabel="ξ", ylabel=f"x at t = {t:g}", xlim=scene.nodes[[0, -1]].round())
        value.set(xlabel="amplitude of the initial state", ylabel="V", xlim=sizes[[0, -1]])
        for ax, limits in zip(axes.flat, model.limits, strict=True):
            ax.set_ylim(limits)
        if names:
            cost.legend(loc="upper right")
        started = f"initial state: {trial.start}, times {trial.size:g}"
        cost.figure.suptitle(f"{trial.design}\nplant: {trial.plant}; {started}", fontsize=10)

    def table(self, trial: Trial, names: list[str]) -> Table:
        runs = [self.run(name, trial) for name in names]
        laws = [self.law(name, trial.design) for name in names]
        costs = ["" if run.outcome == "blew_up" else f"{run.accrued:.4g}" for run in runs]
        verdicts = list(map(_verdict, runs, laws))
        span = _MODELS[trial.design.model].span
        return Table({"law": names, f"cost up to t = {span}": costs, "verdict": verdicts})


def _verdict(run: Run, law: Law | None) -> str:
    text = _VERDICTS[run.outcome].format(run.running_cost[-1])
    if law is None or not law.report.message:
        return text
    return f"{text} The solve ended as {law.report.outcome}: {law.report.message}."


class _Progress(io.StringIO):
    """Takes the place of a terminal, and shows the last line of progress in a widget."""

    def __init__(self, widget: Any) -> None:
        super().__init__()
        self.widget = widget

    def write(self, text: str) -> int:
        if text.strip():
            self.widget.value = escape(text.strip())
        return len(text)


class Explorer:
    """Display it for the widgets, or call `draw` for a still figure of the same choices."""

    def __init__(self, d: int = 14, seed: int = 0) -> None:
        self.experiments = Experiments(seed)
        self.defaults = {
            "Allen-Cahn": Design("Allen-Cahn", d, 5, 1e-3, 0.1, 0.0),
            "Fokker-Planck": Design("Fokker-Planck", 6, 5, 1e-4, 0.01, 0.0),
        }
        narrow = {"layout": {"width": "170px"}, "style": {"description_width": "initial"}}
        wide = narrow | {"layout": {"width": "250px"}}
        self.model = widgets.Dropdown(options=list(_MODELS), description="model", **wide)
        self.boxes = {
            "d": widgets.IntText(description="states d", **narrow),
            "n": widgets.IntText(description="polynomials n", **narrow),
            "tol": widgets.FloatText(description="tolerance δ", **narrow),
            "gamma": widgets.FloatText(description="weight γ", **narrow),
            "u_max": widgets.FloatText(description="u_max (0: none)", **narrow),
        }
        self.plant = widgets.Dropdown(description="plant", **wide)
        self.start = widgets.Dropdown(description="initial state", **wide)
        slider = wide | {"continuous_update": False}
        self.size = widgets.FloatSlider(1, min=-1.5, max=1.5, description="amplitude", **slider)
        self.time = widgets.FloatSlider(0.6, max=10, description="state at t", **slider)
        self.laws = {
            name: widgets.Checkbox(
                name in (NONE, LQR, GALERKIN), description=name, indent=False, **narrow
            )
            for name in (NONE, LQR, *_SOLVERS)
        }
        self.button = widgets.Button(description="Stop", disabled=True)
        self.status = widgets.HTML()
        self.progress = widgets.HTML()
        self.costs = widgets.HTML()
        self.picture = widgets.Image(layout={"width": "100%", "max_width": "720px", "margin": "0"})
        self._worker: Thread | None = None
        self._shown: Design | None = None  # in the picture
        self._stop, self._switching = Event(), False
        self._show_defaults()
        self.model.observe(self._switch, "value")
        choices = self.plant, self.start, self.size, self.time
        for control in (*self.boxes.values(), *choices, *self.laws.values()):
            control.observe(self.update, "value")
        self.button.on_click(self._press)

    def _show_defaults(self) -> None:
        design, self._switching = self.defaults[self.model.value], True
        for name, control in self.boxes.items():
            control.value = getattr(design, name)
        scene = _scene(design)
        for control, options in ((self.plant, scene.plants), (self.start, scene.starts)):
            control.options = list(options)
            control.index = 0
        self._switching = False

    def _switch(self, change: Any) -> None:
        self._show_defaults()
        self.update()

    def _chosen(self) -> tuple[Trial, list[str], float]:
        design = Design(self.model.value, *(control.value for control in self.boxes.values()))
        trial = Trial(design, self.plant.value, self.start.value, self.size.value)
        return trial, [name for name, check in self.laws.items() if check.value], self.time.value

    def update(self, change: Any = None) -> None:
        """Stop any work in hand, and begin that which the widgets now ask for."""
        if self._switching:
            return
        self._stop.set()
        self._stop = Event()
        arguments = self._worker, self._stop, *self._chosen()
        self._worker = Thread(target=self._work, args=arguments, daemon=True)
        self._worker.start()

    def _press(self, button: Any) -> None:
        if button.description == "Stop":
            self._stop.set()
        else:
            self.update()

    def wait(self) -> None:
        """Return when the work in hand has ended."""
        if self._worker is not None:
            self._worker.join()

    def _work(
        self, earlier: Thread | None, stop: Event, trial: Trial, names: list[str], t: float
    ) -> None:
        if earlier is not None:
            earlier.join()
        resources.STOP.set(stop)
        display.STREAM.set(_Progress(self.progress))
        self.button.description, self.button.disabled = "Stop", False
        done: list[str] = []
        status = "Ready."
        try:
            _scene(trial.design)  # which refuses bad settings
            for name in names:
                resources.check_time()
                if name in _SOLVERS and trial.design != self._shown:
                    self._show(trial, done, t)  # so that no old picture stays during a solve
                self.status.value = f"Computing: {name}."
                self.experiments.run(name, trial)
                done.append(name)
        except KeyboardInterrupt:
            status = f"Stopped before this was finished: {name}. Resume goes on from there."
            self.button.description = "Resume"
        except Exception as error:  # which nobody would see, if it ended this thread
            status = f"<b>Error:</b> {escape(str(error))}"
        resources.STOP.set(None)
        if done or status == "Ready.":
            self._show(trial, done, t)
        self.button.disabled = self.button.description == "Stop"
        self.progress.value, self.status.value = "", status

    def _show(self, trial: Trial, names: list[str], t: float) -> None:
        image = io.BytesIO()
        with mpl.rc_context(figures.STYLE):
            figure = Figure(figsize=(7, 5.2))
            figure.subplots_adjust(0.1, 0.09, 0.98, 0.89, 0.3, 0.3)
            self.experiments.draw(figure.subplots(2, 2), trial, names, t)
            figure.savefig(image, format="png", dpi=110)
        table = self.experiments.table(trial, names)._repr_html_()
        self.picture.value, self._shown = image.getvalue(), trial.design
        self.costs.value = f"{_TABLE_STYLE}{table}<p>{_MODELS[trial.design.model].note}</p>"

    def draw(self, axes: Any) -> Run:
        """Draw the chosen laws in four axes, and return the run that costs least."""
        self.wait()
        trial, names, t = self._chosen()
        self.experiments.draw(axes, trial, names, t)
        return min((self.experiments.run(name, trial) for name in names), key=lambda run: run.cost)

    def table(self) -> Table:
        """The costs of the chosen laws, as the widgets show them."""
        self.wait()
        return self.experiments.table(*self._chosen()[:2])

    def _repr_mimebundle_(self, **options: Any) -> Any:
        rows = [
            [self.model, self.plant, self.start, self.size, self.time],
            list(self.boxes.values()),
            list(self.laws.values()),
            [self.button, self.status, self.progress],
        ]
        wrapped = [widgets.HBox(row, layout={"flex_flow": "row wrap"}) for row in rows]
        whole = widgets.VBox([*wrapped, self.costs.add_class("tthjb-costs"), self.picture])
        self.update()
        return whole._repr_mimebundle_() | {"text/plain": "The widgets need a running kernel."}
