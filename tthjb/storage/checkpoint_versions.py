"""Steps from the content of an earlier checkpoint to today's.

docs/reference/formats.md lists them.
"""

import warnings

import numpy as np

from ..paper.assembly import SolverWarning
from ..paper.penalty import Penalty
from ..paper.space import MONOMIAL_LIMIT, monomials
from ..problem.problem import Problem
from ..standard.units import Units
from ..tensor.linalg import Array
from ..tensor.train import TT
from .archive import Content


def stages_of(content: Content) -> dict[str, Content]:
    """Before version 6 a file held one state, and that of a network held the tensor train's."""
    if content["version"] >= 6:
        return content["stages"]
    state = content["state"]
    if state["$class"] in ("GalerkinState", "MarchingState"):
        states = {"galerkin": state}
    elif state["$class"] == "SwitchingState":
        fitted = len(state["history"]) - state["rounds"]
        train = state["smooth"] | {"history": state["history"][:fitted], "outcome": "converged"}
        states = {"tensor train": train, "network": state | {"history": state["history"][fitted:]}}
    else:
        states = {"tensor train": state}
    return {name: {"options": content["options"], "state": state} for name, state in states.items()}


def migrated(state: Content, version: int, units: Units) -> Content | None:
    """A stage's state as it is stored today. It is None if that stage had not begun."""
    for until, kind, step in _STEPS:
        if version <= until and state["$class"] == kind:
            state = step(state, units)
    return None if version <= 5 and state["$class"] == "State" else state


def belongs_in_version_1(content: Content, problem: Problem, options: Content) -> bool:
    """Whether the file was written for this problem and these options."""
    units, stored = problem.standard.units, content["options"]
    plain = not (units.equilibrium.any() or units.trim.any() or len(units.angles))
    if not plain or np.ndim(problem.gamma) or (units.u_min != -units.u_max).any():
        return False
    x = problem.domain * np.cos(np.arange(2 * problem.dim)).reshape(2, -1)
    penalty = Penalty(units.u_min, units.u_max, problem.constraint)
    parts = [problem.drift(x), problem.actuator_at(x), problem.state_cost(x), problem.sample(2, 0)]
    parts += [penalty.control(np.outer([1e3, 1], np.ones(problem.inputs)))]
    ours = np.concatenate([*map(np.ravel, parts), [problem.gamma, problem.discount]])
    theirs, history = content["problem"], content["state"]["history"]
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-9, atol=1e-12):
        return False
    if options.get("scheme") == "auto":  # the default had the name of its only scheme
        options = options | {"scheme": "implicit"}
    if any(name not in options or options[name] != value for name, value in stored.items()):
        return False
    if options.get("shift") and history and not np.isclose(options["shift"], history[0]["shift"]):
        return False
    if options.get("initial", "auto") != "auto":
        message = "this checkpoint does not record its first guess, so `initial` is not checked"
        warnings.warn(message, SolverWarning, stacklevel=6)
    return True


def _galerkin_from_1(state: Content, units: Units) -> Content:
    """Besides the units: Algorithm 3.2 ran in monomials, and has replaced the scheme "cautious"."""
    x = TT(state["iterate"]["x"]["cores"])
    if state["scheme"] == "paper" and (n := x.shape[0]) <= MONOMIAL_LIMIT:
        x = x.map_modes([np.linalg.inv(monomials(n))] * len(x)).orthogonalise()

    def train(cores: list[Array]) -> Content:
        return {"$class": "TT", "cores": [*cores[:-1], cores[-1] / units.value]}

    return state | {
        "scheme": state["scheme"].replace("cautious", "paper"),
        "iterate": state["iterate"] | {"x": train(x.cores)},
        "shift": state["shift"]["value"] * units.time,
        "floor": state["shift"]["floor"] * units.time,
        "accuracy": state["accuracy"]["level"],
        "margin": state["accuracy"]["margin"],
        "best": train(state["best"]["cores"]),
        "recent": [train(v["cores"]) for v in state["recent"]],
        "change": state["change"] / units.value,
        "defect": state["defect"] / units.cost,
    }


def _train_from_1(state: Content, units: Units) -> Content:
    value, scale = state["value"], units.scale

    def samples(part: Content) -> Content:
        return part | {
            "x": part["x"] / scale,
            "cost": part["cost"] / units.value,
            "gradient": part["gradient"] * scale / units.value,
            "weight": part["weight"] * units.cost,
        }

    changes = {
        "matrix": value["matrix"] * np.outer(scale, scale) / units.value,
        "profile": value["profile"] / [1, units.value, units.value],
        "coordinates": value["coordinates"] * scale,
    }
    return _without(state, "slack", "hard") | {
        "relaxation": state["slack"],
        "value": value | changes,
        "costs": state["costs"] / units.value,
        "samples": [samples(part) for part in state["samples"]],
    }


def _train_from_2(state: Content, units: Units) -> Content:
    """A law that was fitted under wider bounds is kept, and run again on resuming."""
    stale: Content = {"samples": [], "gains": []} if state["relaxation"] else {}
    return _without(state, "relaxation") | stale


# Up to version 5, costs are from other validation states. A solver computes those that it lacks.


def _train_from_5(state: Content, units: Units) -> Content:
    outcome = "converged" if state.get("finished") else state["outcome"]
    return _without(state, "finished", "optima", "shown") | {
        "costs": np.zeros(0),
        "outcome": outcome,
    }


def _network_from_5(state: Content, units: Units) -> Content:
    return _without(state, "smooth", "optima") | {"costs": np.zeros(0)}


def _galerkin_from_5(state: Content, units: Units) -> Content:
    """It may hold other states, as its best iterate and in its choice."""
    state = dict(state)
    if state.get("fittest"):
        state["fittest"] = _galerkin_from_5(state["fittest"], units)
    if choice := state.get("choice"):
        iterate = choice["iterate"] and _galerkin_from_5(choice["iterate"], units)
        state["choice"] = _without(choice, "score", "scored") | {"iterate": iterate}
    return state


def _without(state: Content, *names: str) -> Content:
    return {name: part for name, part in state.items() if name not in names}


# The last version that needs a step, the class of the state, and the step.
_STEPS = [
    (1, "GalerkinState", _galerkin_from_1),
    (1, "TrajectoryState", _train_from_1),
    (2, "TrajectoryState", _train_from_2),
    (5, "GalerkinState", _galerkin_from_5),
    (5, "TrajectoryState", _train_from_5),
    (5, "SwitchingState", _network_from_5),
]
