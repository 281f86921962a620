"""Reading a controller file, which docs/reference/formats.md describes."""

from typing import Any

import numpy as np

from ..arguments import checks, matrices
from ..law.anchored import Anchored, Completed
from ..law.content import FORMAT, VERSION
from ..law.forms import Continued, Polynomial, Quadratic, Stabilised
from ..law.law import Law
from ..law.network import Branches, CostToGo, Estimated, Features, Network
from ..law.report import Report
from ..law.schedule import Schedule
from ..law.slices import Slices
from ..law.track import Track
from ..standard.actuator import Actuator
from ..standard.units import Units
from ..tensor.linalg import Array
from ..tensor.train import TT
from .archive import Content, PathLike, read_archive
from .controller_versions import from_version_1, with_listed_layers

_FORMS = Quadratic, Polynomial, Continued, Stabilised, Anchored, Completed, Slices
_NETWORKS = Estimated, Branches, CostToGo, Features, Network
_KINDS: dict[str, type] = {part.kind: part for part in (*_FORMS, *_NETWORKS)}


def read(path: PathLike) -> Law | Schedule:
    stored = read_archive(path, FORMAT, VERSION)
    try:
        if "schedule" in stored:
            return _schedule(stored["schedule"])
        return _law(from_version_1(stored) if stored["version"] == 1 else stored)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise ValueError(f"{path} is a damaged {FORMAT} file: {error!r}") from None


def _unflatten(part: Any) -> Any:
    if isinstance(part, dict) and part["kind"] == "list":
        return tuple(map(_unflatten, part["items"]))
    if isinstance(part, dict):
        kind = _KINDS[part["kind"]]
        return kind(**{name: _unflatten(item) for name, item in part.items() if name != "kind"})
    if isinstance(part, list):
        return TT([checks.array("train", core) for core in part])
    return checks.array("value", part)


def _law(content: Content) -> Law:
    g = content["actuator"]
    stored = content["units"]
    form = _unflatten(with_listed_layers(content["value"]))
    offset = checks.array("actuator", g["offset"])
    (d, m), projection = offset.shape, stored.get("projection")
    states = d if projection is None else len(stored["equilibrium"])
    slope = None if g["slope"] is None else checks.shaped("slope", g["slope"], (d, d, m))
    if (samples := g.get("samples")) is not None:
        x = checks.states("samples", samples[0], d)
        samples = x, checks.shaped("samples", samples[1], (len(x), d, m))
    form.check(d)
    ends = [checks.shaped(name, stored[name], (m,), infinite=True) for name in ("u_min", "u_max")]
    units = Units(
        checks.shaped("equilibrium", stored["equilibrium"], (states,)),
        checks.positives("scale", stored["scale"], d, "state"),
        checks.indices("angles", stored["angles"], states),
        checks.shaped("trim", stored["trim"], (m,)),
        checks.shaped("mixing", stored["mixing"], (m, m)),
        *matrices.input_bounds(ends[0], ends[1], m),
        checks.positive("time", stored["time"]),
        checks.positive("cost", stored["cost"]),
        None if projection is None else checks.shaped("projection", projection, (d, states)),
    )
    return Law(
        form,
        Actuator(offset, slope, _missing_actuator if g["general"] else None, samples),
        checks.choice("constraint", content["constraint"], ("tanh", "clip")),
        units,
        Report.from_stored(content["report"]),
    )


def _missing_actuator(x: Array) -> Array:
    raise ValueError(
        "this law's actuator g(x) is neither constant nor affine, so its file does not hold it. "
        "Use tthjb.load(path, problem)"
    )


def _schedule(content: Content) -> Schedule | Law:
    laws = [_law(part) for part in content["laws"]]
    values = checks.shaped("values", content["values"], (len(laws),))
    track = Track(**content["track"])
    if len(laws) < 2 or (np.diff(values) <= 0).any() or len({(a.dim, a.inputs) for a in laws}) > 1:
        raise ValueError("its laws do not fit together")
    track.check(3 * (laws[0].dim + laws[0].inputs))
    schedule = Schedule(values, laws, track, Report.from_stored(content["report"]))
    return schedule if content["at"] is None else schedule.at(content["at"])
