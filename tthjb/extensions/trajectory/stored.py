"""How a checkpoint stores the states of the trajectory method, now and in earlier formats."""

from typing import Any

import numpy as np

from ...checkpoint import FORMAT, STATE_FIELDS, VERSION, Packed, Tag
from ...driver import State
from ...law import file
from ...standard.units import Units
from ...tensor.train import TT
from .anchored import Anchored
from .exploration import Faults
from .fit import Samples
from .imitation import Demonstrations
from .network import Branches, CostToGo, Features, Network
from .smooth import TrajectoryState
from .switching import SwitchingState


def is_of_version_1(path: file.PathLike | None) -> bool:
    if path is None or not file.resolved(path).exists():
        return False
    return bool(file.read_archive(path, FORMAT, VERSION)["version"] == 1)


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


def _from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    """A smooth law that was fitted under wider bounds is kept, and run again on resuming."""
    if state["$class"] == "SwitchingState":
        kept = {name: part for name, part in state.items() if name != "optima"}
        return kept | {"smooth": _from_version_2(state["smooth"])}
    if state["$class"] == "TrajectoryState":
        kept = {name: part for name, part in state.items() if name != "relaxation"}
        return kept | ({"samples": [], "gains": []} if state["relaxation"] else {})
    return state


def _from_version_4(state: dict[str, Any]) -> dict[str, Any]:
    """Its costs are from other validation states than today's, so they are computed again."""
    if state["$class"] == "SwitchingState":
        state = state | {"smooth": _from_version_4(state["smooth"])}
    return state | {"costs": np.zeros(0)} if "costs" in state else state


def migrated(state: Packed, version: int, units: Units) -> Packed:
    """The stored state, as the solver keeps it today."""
    if version == 1 and state["$class"] == "TrajectoryState":
        state = _from_version_1(state, units)
    if version <= 2:
        state = _from_version_2(state)
    return _from_version_4(state) if version <= 4 else state


TAGS = {
    "TT": Tag(TT, "cores"),
    "State": Tag(State, STATE_FIELDS),
    # The smooth law.
    "TrajectoryState": Tag(
        TrajectoryState,
        f"{STATE_FIELDS} value costs samples gains stage damping finished optima shown",
    ),
    "Anchored": Tag(Anchored, "matrix profile coordinates scales train"),
    "Samples": Tag(Samples, "x cost gradient weight fold"),
    # The neural-network policy.
    "SwitchingState": Tag(
        SwitchingState,
        f"{STATE_FIELDS} smooth latest best costs data rounds idle estimate faults margin finished "
        "audited",
    ),
    "Branches": Tag(Branches, "features network gain profile"),
    "CostToGo": Tag(CostToGo, "features network"),
    "Features": Tag(Features, "radians matrix far near onset"),
    "Network": Tag(Network, "layers"),
    "Faults": Tag(Faults, "starts optima", renamed={"starts": "initial_states"}),
    "Demonstrations": Tag(Demonstrations, "x w size weight"),
}
