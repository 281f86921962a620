"""The states of the trajectory method in earlier formats of a checkpoint."""

import numpy as np

from ..checkpoint import Packed
from ..standard.units import Units


def _from_version_1(state: Packed, units: Units) -> Packed:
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


def _without_costs(state: Packed) -> Packed:
    """Before version 6 they are from other validation states, so they are computed again."""
    return state | {"costs": np.zeros(0)}


def migrated_fit(state: Packed, version: int, units: Units) -> Packed | None:
    """The stored state of the tensor train, as it is kept today. None if it had not begun."""
    if state["$class"] == "State":
        return None
    if version == 1:
        state = _from_version_1(state, units)
    if version <= 2:
        # A law that was fitted under wider bounds is kept, and run again on resuming.
        stale: Packed = {"samples": [], "gains": []} if state["relaxation"] else {}
        state = {name: part for name, part in state.items() if name != "relaxation"} | stale
    if version <= 5:
        state = _without_costs(state) | ({"outcome": "converged"} if state.get("finished") else {})
    return state


def migrated_network(state: Packed, version: int) -> Packed:
    return _without_costs(state) if version <= 5 else state
