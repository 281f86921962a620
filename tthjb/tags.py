"""The names under which a checkpoint stores a solver's state.

They belong to the file format, so they stay when a class or a field is renamed.
"""

from dataclasses import dataclass, field
from typing import Any

from .extensions.stochastic.horizon import March
from .extensions.stochastic.marching import MarchingState
from .extensions.trajectory.adjoint import Samples
from .extensions.trajectory.anchored import Anchored
from .extensions.trajectory.demonstrations import Demonstrations
from .extensions.trajectory.exploration import Faults
from .extensions.trajectory.network import Branches, CostToGo, Features, Network
from .extensions.trajectory.smooth import TrajectoryState
from .extensions.trajectory.switching import SwitchingState
from .galerkin.state import Choice, GalerkinState
from .paper.system import PolicyState
from .state import State
from .tensor.amen import Iterate
from .tensor.cross import Pivots
from .tensor.train import TT


@dataclass(frozen=True)
class Tag:
    """A class, the stored names of its fields, and today's names for those that have changed."""

    kind: type
    stored: str
    renamed: dict[str, str] = field(default_factory=dict)

    @property
    def fields(self) -> dict[str, str]:
        return {name: self.renamed.get(name, name) for name in self.stored.split()}


_STATE = "history outcome message"
TAGS = {
    "TT": Tag(TT, "cores"),
    "State": Tag(State, _STATE),
    # The Galerkin method.
    "GalerkinState": Tag(
        GalerkinState,
        f"{_STATE} attempt scheme iterate shift best best_error mark waited rejections recent "
        "increment defect pivots speed accuracy margin floor change probed order fittest "
        "rank_limit choice",
        renamed={
            "mark": "milestone",
            "waited": "idle",
            "margin": "tightening",
            "floor": "least_shift",
            "probed": "slow_controls",
        },
    ),
    "Choice": Tag(Choice, "iterate step radius score scored"),
    "Iterate": Tag(Iterate, "x z backward krylov unsolved residual"),
    "Pivots": Tag(Pivots, "rows inverses backward"),
    # Noise and a horizon.
    "MarchingState": Tag(MarchingState, f"{_STATE} march attempt least idle"),
    "March": Tag(March, "times trains constants length policy"),
    "PolicyState": Tag(PolicyState, "iterate shift increment defect pivots"),
    # The smooth law.
    "TrajectoryState": Tag(
        TrajectoryState, f"{_STATE} value costs samples gains stage damping finished optima shown"
    ),
    "Anchored": Tag(Anchored, "matrix profile coordinates scales train"),
    "Samples": Tag(Samples, "x cost gradient weight fold"),
    # The switching law.
    "SwitchingState": Tag(
        SwitchingState,
        f"{_STATE} smooth latest best costs data rounds idle estimate faults margin finished "
        "audited",
    ),
    "Branches": Tag(Branches, "features network gain profile"),
    "CostToGo": Tag(CostToGo, "features network"),
    "Features": Tag(Features, "radians matrix far near onset"),
    "Network": Tag(Network, "layers"),
    "Faults": Tag(Faults, "starts optima"),
    "Demonstrations": Tag(Demonstrations, "x w size weight"),
}
_NAMES = {tag.kind: name for name, tag in TAGS.items()}


def pack(value: Any) -> Any:
    """A state as nested dicts, lists and arrays."""
    if (name := _NAMES.get(type(value))) is not None:
        parts = {stored: pack(getattr(value, now)) for stored, now in TAGS[name].fields.items()}
        return {"$class": name, **parts}
    return [pack(item) for item in value] if isinstance(value, list) else value


def unpack(value: Any) -> Any:
    if isinstance(value, dict) and "$class" in value:
        tag = TAGS[value["$class"]]
        return tag.kind(**{tag.fields[k]: unpack(v) for k, v in value.items() if k != "$class"})
    return [unpack(item) for item in value] if isinstance(value, list) else value
