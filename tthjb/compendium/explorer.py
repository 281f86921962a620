"""Widgets that compare feedback laws on the paper's models.

Every change of a widget starts the work anew, in a thread, so the widgets stay alive during a
solve. Laws and runs are cached, and a solve that is stopped keeps a checkpoint.
"""

from __future__ import annotations

import io
from html import escape
from math import floor, log10
from threading import Event, Thread
from typing import ClassVar, NamedTuple

import ipywidgets as widgets
import matplotlib as mpl
from matplotlib.figure import Figure
from traitlets.utils.bunch import Bunch

from .. import display, resources
from ..simulation.run import Run
from ..tensor.linalg import Array
from . import figures
from .scenes import (
    GALERKIN,
    LQR,
    MODELS,
    NONE,
    SOLVERS,
    Design,
    Experiments,
    Scenario,
    scene_of,
)
from .tables import Table

_TABLE_STYLE = """<style>.tthjb-costs :is(th, td, p) {
  text-align: left; vertical-align: top; line-height: 1.4; padding: 2px 12px 2px 0
}</style>"""


class Settings(NamedTuple):
    """What the widgets ask for: the laws by their `names`, and the time t of the third panel."""

    scenario: Scenario
    names: list[str]
    t: float


class _Progress(io.StringIO):
    """Takes the place of a terminal, and shows the last line of progress in a widget."""

    def __init__(self, widget: widgets.HTML) -> None:
        super().__init__()
        self.widget = widget

    def write(self, text: str) -> int:
        if text.strip():
            self.widget.value = escape(text.strip())
        return len(text)


def _suit_arrows(change: Bunch) -> None:
    """The arrows of a box change the second digit of its number."""
    if change.new > 0:
        change.owner.step = float(f"1e{floor(log10(change.new)) - 1}")


class Explorer:
    """Display it for the widgets, or call `draw` for a still figure of the same choices."""

    _latest: ClassVar[Explorer | None] = None
    _stop: Event

    def __init__(self, d: int = 14, seed: int = 0) -> None:
        if Explorer._latest is not None:  # whose widgets are gone, if its cell is being run again
            Explorer._latest._stop.set()
        Explorer._latest = self
        self.experiments = Experiments(seed)
        self.defaults = {
            "Allen-Cahn": Design("Allen-Cahn", d, 5, 1e-3, 0.1, 0.0),
            "Fokker-Planck": Design("Fokker-Planck", 6, 5, 1e-4, 0.01, 0.0),
        }
        narrow = {"layout": {"width": "170px"}, "style": {"description_width": "initial"}}
        wide = narrow | {"layout": {"width": "250px"}}
        self.model = widgets.Dropdown(options=list(MODELS), description="model", **wide)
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
            for name in (NONE, LQR, *SOLVERS)
        }
        self.button = widgets.Button(description="Stop", disabled=True)
        self.status = widgets.HTML()
        self.progress = widgets.HTML()
        self.costs = widgets.HTML()
        self.picture = widgets.Image(layout={"width": "100%", "max_width": "720px", "margin": "0"})
        self._worker: Thread | None = None
        self._shown: Settings | None = None  # in the picture
        self._stop, self._switching = Event(), False
        for name in ("tol", "gamma"):
            self.boxes[name].observe(_suit_arrows, "value")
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
        scene = scene_of(design)
        for control, options in ((self.plant, scene.plants), (self.start, scene.starts)):
            control.options = list(options)
            control.index = 0
        self._switching = False

    def _switch(self, change: Bunch) -> None:
        self._show_defaults()
        self.update()

    def _chosen(self) -> Settings:
        design = Design(self.model.value, *(control.value for control in self.boxes.values()))
        scenario = Scenario(design, self.plant.value, self.start.value, self.size.value)
        names = [name for name, check in self.laws.items() if check.value]
        return Settings(scenario, names, self.time.value)

    def update(self, change: Bunch | None = None) -> None:
        """Stop any work in hand, and begin that which the widgets now ask for."""
        if self._switching:
            return
        self._stop.set()
        self._stop = Event()
        self._blank()
        arguments = self._worker, self._stop, self._chosen()
        self._worker = Thread(target=self._work, args=arguments, daemon=True)
        self._worker.start()

    def _press(self, button: widgets.Button) -> None:
        if button.description == "Stop":
            self._stop.set()
        else:
            self.update()

    @property
    def busy(self) -> bool:
        """Whether there is work in hand."""
        return self._worker is not None and self._worker.is_alive()

    def wait(self) -> None:
        """Return when the work in hand has ended."""
        if self._worker is not None:
            self._worker.join()

    def _work(self, earlier: Thread | None, stop: Event, choice: Settings) -> None:
        if earlier is not None:
            earlier.join()
        resources.STOP.set(stop)
        display.STREAM.set(_Progress(self.progress))
        self.button.description, self.button.disabled = "Stop", False
        status = "Ready." if choice.names else "Tick a law to see it."
        try:
            scene_of(choice.scenario.design)  # which refuses bad settings
            try:
                self._compute(choice)
            except KeyboardInterrupt:
                status = "Stopped before every law was finished. Resume goes on from there."
                self.button.description = "Resume"
            finally:
                self._show(choice)
        except Exception as error:  # which nobody would see, if it ended this thread
            status = f"<b>Error:</b> {escape(str(error))}"
        self.button.disabled = self.button.description == "Stop"
        self.progress.value, self.status.value = "", status

    def _compute(self, choice: Settings) -> None:
        for name in choice.names:
            resources.check_time()
            self.status.value = f"Computing: {name}."
            if name in SOLVERS and name not in self._finished(choice).names:
                self._show(choice)  # so that there is something to see during a solve
            self.experiments.run(name, choice.scenario)

    def _finished(self, choice: Settings) -> Settings:
        """Without the laws whose runs are not known yet."""
        runs = self.experiments.runs
        return choice._replace(
            names=[name for name in choice.names if (name, choice.scenario) in runs]
        )

    def _blank(self) -> None:
        self.picture.layout.visibility, self.costs.value, self._shown = "hidden", "", None

    def _show(self, choice: Settings) -> None:
        """What is finished of it, unless the widgets ask for something else by now."""
        finished, image = self._finished(choice), io.BytesIO()
        if finished == self._shown or choice != self._chosen():
            return
        with mpl.rc_context(figures.STYLE):
            figure = Figure(figsize=(7, 5.2))
            figure.subplots_adjust(0.1, 0.09, 0.98, 0.89, 0.3, 0.3)
            self.experiments.draw(figure.subplots(2, 2), *finished)
            figure.savefig(image, format="png", dpi=110)
        table = self.experiments.table(choice.scenario, finished.names)._repr_html_()
        if choice == self._chosen():
            self.picture.value, self._shown = image.getvalue(), finished
            self.picture.layout.visibility = "visible"
            self.costs.value = (
                f"{_TABLE_STYLE}{table}<p>{MODELS[choice.scenario.design.model].note}</p>"
            )

    def _still(self) -> Settings:
        """Once the widgets have been used, they alone compute, so that Stop is final."""
        self.wait()
        return self._chosen() if self._worker is None else self._finished(self._chosen())

    def draw(self, axes: Array) -> list[Run]:
        """Draw the chosen laws in four axes, and return their runs."""
        choice = self._still()
        self.experiments.draw(axes, *choice)
        return [self.experiments.run(name, choice.scenario) for name in choice.names]

    def table(self) -> Table:
        """The costs of the chosen laws, as the widgets show them."""
        choice = self._still()
        return self.experiments.table(choice.scenario, choice.names)

    def _repr_mimebundle_(self, **options: object) -> dict[str, object]:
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
