"""Widgets to try laws on the paper's models."""

import io
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from html import escape
from typing import Any

import ipywidgets as widgets
import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from .. import models
from ..evaluate import simulate
from ..law.law import Law
from ..laws import lqr, solve
from ..paper.assembly import SolverWarning
from ..problem.problem import Problem
from ..resources import limit_threads
from ..simulation.run import Run
from ..tensor.linalg import Array
from . import figures
from .experiments.fokker_planck import box


@dataclass(frozen=True)
class Scene:
    """A model: what laws are designed for, what they drive, and how a state looks."""

    design: Problem
    plants: dict[str, Problem]
    starts: dict[str, Array]
    nodes: Array
    observe: Array  # from a plant's state to the design's
    profile: Callable[[Array], Array]


def _allen_cahn(d: int, **options: Any) -> Scene:
    problem = models.allen_cahn(d, **options)
    xi = problem.nodes
    plants = {"stated": problem, "u at every node": problem.everywhere()}
    starts = {
        "paper": problem.x0,
        "front": np.tanh(4 * xi),
        "bump": 2 * np.exp(-8 * (xi - 0.6) ** 2),
    }
    return Scene(problem, plants, starts, xi, np.eye(d), lambda x: x)


def _fokker_planck(**options: Any) -> Scene:
    model = models.fokker_planck(63)
    reduction = model.reduce(6)
    starts = {"right-sided": model.right_sided, "uniform": model.uniform}
    design, plants = (
        model.reduced_problem(reduction, domain=box(63), **options),
        {"stated": model.problem(**options)},
    )
    return Scene(design, plants, starts, model.nodes, reduction.project, lambda y: y @ model._all.T)


class Explorer:
    """Display it for the widgets, or call `draw` for a still figure of the same choices."""

    def __init__(self, d: int = 14, seed: int = 0) -> None:
        self.seed = seed
        self.builders: dict[str, tuple[Callable[..., Scene], float]] = {
            "Allen-Cahn": (lambda **options: _allen_cahn(d, **options), 0.1),
            "Fokker-Planck": (_fokker_planck, 0.01),
        }
        self.designs = {name: (gamma, 0.0, 0) for name, (_, gamma) in self.builders.items()}
        self.scene_for, self.law_for = cache(self._scene), cache(self._law)
        self.model = widgets.Dropdown(options=list(self.builders), description="model")
        self.start = widgets.Dropdown(options=list(self.scene.starts), description="start")
        self.plant = widgets.Dropdown(options=list(self.scene.plants), description="actuator")
        self.law = widgets.Dropdown(
            options=["trajectory", "galerkin", "lqr", "none"], description="law"
        )
        self.size = widgets.FloatSlider(
            1, min=-1.5, max=1.5, description="amplitude", continuous_update=False
        )
        self.gamma = widgets.FloatText(0.1, description="γ", step=0.01)
        self.u_max = widgets.FloatText(
            0, description="u_max (0: off)", style={"description_width": "initial"}
        )
        self.n = widgets.Dropdown(
            options=[("default", 0), *((str(n), n) for n in range(3, 8))], description="n"
        )
        self.button = widgets.Button(description="Solve again")
        self.progress, self.status, self.picture = widgets.Output(), widgets.HTML(), widgets.Image()
        self._switching = False
        self.model.observe(self._switch, "value")
        for control in (self.start, self.plant, self.law, self.size):
            control.observe(self.update, "value")
        self.button.on_click(self._redesign)

    @property
    def scene(self) -> Scene:
        return self.scene_for(self.model.value, *self.designs[self.model.value][:2])

    def _scene(self, model: str, gamma: float, u_max: float) -> Scene:
        return self.builders[model][0](gamma=gamma, u_max=u_max or None)

    def _law(self, model: str, method: str, gamma: float, u_max: float, n: int) -> Law:
        problem = self.scene_for(model, gamma, u_max).design
        if method == "lqr":
            return lqr(problem)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SolverWarning)  # the status line tells
            return solve(problem, n or None, method=method, seed=self.seed)

    def _chosen_law(self) -> Law | None:
        model, method = self.model.value, self.law.value
        return None if method == "none" else self.law_for(model, method, *self.designs[model])

    def draw(self, axes: Any) -> Run:
        """The state, the control, the running cost and a slice of V, in four axes."""
        scene, law = self.scene, self._chosen_law()
        x0, times = self.size.value * scene.starts[self.start.value], np.linspace(0, 3, 90) ** 2
        feedback = None if law is None else lambda x: law(x @ scene.observe.T)
        run = simulate(scene.plants[self.plant.value], feedback, x0, 40, times=times, rtol=1e-4)
        state, control, cost, value = axes.flat
        figures.field(state, run.t, scene.nodes, scene.profile(run.x), "state", signed=True)
        state.set(xlabel="t", ylabel="ξ")
        control.plot(run.t, run.u)
        control.set(xlabel="t", ylabel="control u")
        cost.plot(run.t, np.log10(run.running_cost + 1e-12))
        cost.set(xlabel="t", ylabel="log₁₀ running cost")
        s, direction = np.linspace(-1.5, 1.5, 121), scene.observe @ scene.starts[self.start.value]
        if law is not None:
            value.plot(s, law.value(np.outer(s, direction)))
            value.plot(self.size.value, law.value(self.size.value * direction), "o")
        value.set(xlabel="amplitude of the start", ylabel="V")
        return run

    def update(self, change: Any = None) -> None:
        """Errors in a widget's callback would go unseen, so they go to the status line."""
        if self._switching:
            return
        try:
            self.status.value = "working ..."
            self.progress.clear_output()
            law = self._solve_in_view()
            started, image = time.perf_counter(), io.BytesIO()
            with mpl.rc_context(figures.STYLE), limit_threads(1):
                figure = Figure(figsize=(8, 5))
                figure.subplots_adjust(0.09, 0.09, 0.98, 0.97, 0.3, 0.3)
                run = self.draw(figure.subplots(2, 2))
                figure.savefig(image, format="png", dpi=90)
            self.picture.value = image.getvalue()
            note = escape(law.report.message) if law else ""
            self.status.value = (
                f"<b>{run.outcome}</b>, cost {run.cost:.4g}. "
                f"Redrawn in {time.perf_counter() - started:.2f} s. {note}"
            )
        except ValueError as error:
            self.status.value = f"<b>Error:</b> {escape(str(error))}"

    def _solve_in_view(self) -> Law | None:
        with self.progress:  # which would swallow an error, so the call is repeated outside
            self._chosen_law()
        return self._chosen_law()

    def _switch(self, change: Any) -> None:
        self._switching = True
        self.gamma.value, self.u_max.value, self.n.value = self.designs[self.model.value]
        for control, options in ((self.start, self.scene.starts), (self.plant, self.scene.plants)):
            control.options = list(options)
            control.index = 0
        self._switching = False
        self.update()

    def _redesign(self, button: Any) -> None:
        design = (self.gamma.value, self.u_max.value, self.n.value)
        try:
            self.scene_for(self.model.value, *design[:2])
        except ValueError as error:
            self.status.value = f"<b>Error:</b> {escape(str(error))}"
            return
        self.designs[self.model.value] = design
        self.update()

    def _repr_mimebundle_(self, **options: Any) -> Any:
        self.update()
        choices = [self.model, self.start, self.size, self.law, self.plant]
        columns = [
            widgets.VBox(choices),
            widgets.VBox([self.gamma, self.u_max, self.n, self.button]),
        ]
        self.picture.layout.max_width = "720px"
        whole = widgets.VBox([widgets.HBox(columns), self.progress, self.status, self.picture])
        return whole._repr_mimebundle_() | {"text/plain": "The widgets need a running kernel."}
