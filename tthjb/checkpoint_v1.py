"""Checkpoints of version 1, whose states are in the user's units and not in standard ones."""

import warnings
from typing import Any

import numpy as np

from .galerkin.spaces import MONOMIAL_LIMIT, monomials
from .paper.assembly import SolverWarning
from .paper.penalty import Penalty
from .problem.problem import Problem
from .standard.units import Units
from .tensor.linalg import Array
from .tensor.train import TT

Packed = dict[str, Any]


def belongs(content: Packed, problem: Problem, options: dict[str, Any]) -> bool:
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


def migrate(state: Packed, units: Units) -> Packed:
    """The packed state, as the present solvers keep it."""
    convert = {"GalerkinState": _galerkin, "TrajectoryState": _trajectory}.get(state["$class"])
    return state if convert is None else convert(state, units)


def _galerkin(state: Packed, units: Units) -> Packed:
    """Besides the units: Algorithm 3.2 ran in monomials, and has replaced the scheme "cautious"."""
    x = TT(state["iterate"]["x"]["cores"])
    if state["scheme"] == "paper" and (n := x.shape[0]) <= MONOMIAL_LIMIT:
        x = x.map_modes([np.linalg.inv(monomials(n))] * len(x)).orthogonalise()

    def train(cores: list[Array]) -> Packed:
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


def _trajectory(state: Packed, units: Units) -> Packed:
    value, scale = state["value"], units.scale

    def samples(part: Packed) -> Packed:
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
    return {name: part for name, part in state.items() if name not in ("slack", "hard")} | {
        "relaxation": state["slack"],
        "value": value | changes,
        "costs": state["costs"] / units.value,
        "samples": [samples(part) for part in state["samples"]],
    }
