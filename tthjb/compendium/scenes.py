"""What the explorer shows: the paper's two models, their laws, and runs under those."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import models
from ..arguments.checks import Keywords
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
SOLVERS = {
    GALERKIN: "galerkin",
    "stabilised Galerkin law": "stabilised",
    "trajectory law": "trajectory",
}
_GRID = 63  # points of the full Fokker-Planck model
_MARGIN = 1.2  # the axis of a bounded control ends at this multiple of the bound
_VERDICTS = {
    "converged": "The state reaches the target.",
    "stalled": "The state comes to rest away from the target, so the cost grows for ever.",
    "unsettled": "The state has not reached the target by then. The running cost is still {:.1g}.",
    "blew_up": "The state escapes before then.",
}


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


class Scenario(NamedTuple):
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
    options: Keywords = {"gamma": gamma, "u_max": u_max or None}
    problem = model.reduced_problem(reduction, domain=box(_GRID), **options)
    plants = {"the full model": model.problem(**options)}
    starts = {"right-sided": model.right_sided, "uniform": model.uniform}
    return Scene(problem, plants, starts, model.nodes, reduction.project, model.density)


class PaperModel(NamedTuple):
    """`limits` are those of the four panels, which do not depend on the laws that are drawn."""

    scene: Callable[[int, float, float], Scene]
    span: float  # the time over which the paper measures costs
    limits: list[tuple[float, float]]
    note: str


MODELS = {
    "Allen-Cahn": PaperModel(
        _allen_cahn,
        30,
        [(1e-4, 1e5), (-12, 12), (-3.5, 3.5), (-0.5, 12)],
        "Every law is designed for the stated actuator. The published HJB costs appear on the "
        "plant that adds u at every node.",
    ),
    "Fokker-Planck": PaperModel(
        _fokker_planck,
        20,
        [(1e-3, 1e3), (-20, 20), (-0.1, 0.9), (-0.5, 12)],
        "The laws are designed for a model that is reduced to d states and shifted by 0.2, and "
        f"they drive the unshifted model on {_GRID} points. The shift asks for faster decay, so "
        "a law can cost more than no control.",
    ),
}


def scene_of(design: Design) -> Scene:
    return MODELS[design.model].scene(design.d, design.gamma, design.u_max)


class Experiments:
    """Laws and their runs. Only what has been finished is cached."""

    def __init__(self, seed: int) -> None:
        self.seed, self.checkpoints = seed, tempfile.TemporaryDirectory()
        self._law = cache(self._solve)
        self.runs: dict[tuple[str, Scenario], Run] = {}

    def run(self, name: str, scenario: Scenario) -> Run:
        if (name, scenario) not in self.runs:
            self.runs[name, scenario] = self._run(name, scenario)
        return self.runs[name, scenario]

    def law(self, name: str, design: Design) -> Law | None:
        takes_degree = GALERKIN in name  # the other laws do not depend on n and δ
        return self._law(name, design if takes_degree else design._replace(n=0, tol=0))

    def _solve(self, name: str, design: Design) -> Law | None:
        problem = scene_of(design).problem
        if name not in SOLVERS:
            return lqr(problem) if name == LQR else None
        options = {"n": design.n, "tol": design.tol} if GALERKIN in name else {}
        checkpoint = Path(self.checkpoints.name, file_key(name, design._asdict()))
        law, _ = solved_by(SOLVERS[name], problem, options, request_of(self.seed, True, checkpoint))
        if law.report.outcome == "interrupted":
            raise KeyboardInterrupt
        return law

    def _run(self, name: str, scenario: Scenario) -> Run:
        scene, law = scene_of(scenario.design), self.law(name, scenario.design)
        span = MODELS[scenario.design.model].span
        x0 = scenario.size * scene.starts[scenario.start]
        feedback = None if law is None else lambda x: law(x @ scene.observe.T)
        times = span * np.linspace(0, 1, 400) ** 2
        return simulate(scene.plants[scenario.plant], feedback, x0, span, times=times)

    def draw(self, axes: Array, scenario: Scenario, names: list[str], t: float) -> None:
        """The running cost, the control, the state at the time t and a slice of V, in four axes."""
        scene, model = scene_of(scenario.design), MODELS[scenario.design.model]
        cost, control, state, value = axes.flat
        sizes = np.linspace(-1.5, 1.5, 121)
        line = np.outer(sizes, scene.observe @ scene.starts[scenario.start])
        for name in names:
            run, law = self.run(name, scenario), self.law(name, scenario.design)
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
        if bound := scenario.design.u_max:
            control.set_ylim(np.clip(model.limits[1], -_MARGIN * bound, _MARGIN * bound))
        if names:
            cost.legend(loc="upper right")
        started = f"initial state: {scenario.start}, times {scenario.size:g}"
        cost.figure.suptitle(f"{scenario.design}\nplant: {scenario.plant}; {started}", fontsize=10)

    def table(self, scenario: Scenario, names: list[str]) -> Table:
        runs = [self.run(name, scenario) for name in names]
        laws = [self.law(name, scenario.design) for name in names]
        costs = ["" if run.outcome == "blew_up" else f"{run.accrued:.4g}" for run in runs]
        verdicts = list(map(_verdict, runs, laws))
        span = MODELS[scenario.design.model].span
        return Table({"law": names, f"cost up to t = {span}": costs, "verdict": verdicts})


def _verdict(run: Run, law: Law | None) -> str:
    text = _VERDICTS[run.outcome].format(run.running_cost[-1])
    if law is None or not law.report.message:
        return text
    return f"{text} The solve ended as {law.report.outcome}: {law.report.message}."
