"""The controller file, which docs/formats.md describes."""

from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from .. import optional
from ..arguments import checks, pricing
from ..standard.actuator import Actuator
from ..standard.units import Units
from ..tensor.linalg import Array
from ..tensor.train import TT
from . import archive
from .form import Form
from .forms import Polynomial, Quadratic, Stabilised
from .report import Report

FORMAT, VERSION = "tthjb controller", 5
Parts = tuple[Form, Actuator, str, Units, Report]
_FORMS = {form.kind: form for form in (Quadratic, Polynomial, Stabilised)}


def content(
    form: Form, g: Actuator, constraint: str, units: Units, report: Report
) -> dict[str, Any]:
    actuator = {"offset": g.offset, "slope": g.slope, "general": g.function is not None}
    return {
        "value": _flatten(form),
        "actuator": actuator | ({} if g.samples is None else {"samples": g.samples}),
        "constraint": constraint,
        "units": asdict(units),
        "report": asdict(report),
    }


def write(path: archive.PathLike, parts: Parts) -> None:
    """A law is written in the first version that can hold it, so older releases read it too."""
    archive.write(path, FORMAT, parts[0].version, content(*parts))


def read(path: archive.PathLike, as_law: Callable[..., Any]) -> Any:
    """The schedule in the file, or what `as_law` makes of its `Parts`."""
    stored = archive.read(path, FORMAT, VERSION)
    try:
        if "schedule" in stored:
            return optional.get("a stored schedule")(stored["schedule"])
        return as_law(*rebuild(_from_version_1(stored) if stored["version"] == 1 else stored))
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise ValueError(f"{path} is a damaged {FORMAT} file: {error!r}") from None


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has V in the user's coordinates and one γ, which becomes the input's scale."""
    g, penalty, value = content["actuator"], content["penalty"], content["value"]
    # It does not record shapes, so a train of one core shows no cut in its degree but here.
    degree = content["report"]["details"].get("n")
    for part, n in ((value, degree), (value.get("steering"), degree), (value.get("rest"), 7)):
        if part and n and "train" in part and part["train"][0].shape[1] != n:
            raise ValueError(f"a train lacks some of its {n} polynomials")
    (d, m), size = g["offset"].shape, checks.positive("gamma", penalty["gamma"]) ** -0.5
    bound = np.full(m, np.inf) if penalty["u_max"] is None else penalty["u_max"]
    none = np.zeros(0, dtype=np.intp)
    units = Units(np.zeros(d), np.ones(d), none, np.zeros(m), size * np.eye(m), -bound, bound, 1, 1)
    scaled = {name: None if g[name] is None else size * g[name] for name in ("offset", "slope")}
    changes = {"actuator": g | scaled, "constraint": penalty["constraint"], "units": asdict(units)}
    return content | changes


def _flatten(value: Any) -> Any:
    if hasattr(value, "kind"):
        parts = {f.name: _flatten(getattr(value, f.name)) for f in fields(value)}
        return {"kind": value.kind} | {name: p for name, p in parts.items() if p is not None}
    if isinstance(value, tuple):
        return {"kind": "list", "items": [*map(_flatten, value)]}
    return value.cores if isinstance(value, TT) else value


def _unflatten(part: Any) -> Any:
    if isinstance(part, dict) and part["kind"] == "list":
        return tuple(map(_unflatten, part["items"]))
    if isinstance(part, dict):
        kind = _FORMS.get(part["kind"]) or optional.form(part["kind"])
        return kind(**{name: _unflatten(item) for name, item in part.items() if name != "kind"})
    if isinstance(part, list):
        return TT([checks.array("train", core) for core in part])
    return checks.array("value", part)


def rebuild(content: dict[str, Any]) -> Parts:
    g, stored, form = content["actuator"], content["units"], _unflatten(content["value"])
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
        *pricing.bounds(ends[0], ends[1], m),
        checks.positive("time", stored["time"]),
        checks.positive("cost", stored["cost"]),
        None if projection is None else checks.shaped("projection", projection, (d, states)),
    )
    return (
        form,
        Actuator(offset, slope, _missing_actuator if g["general"] else None, samples),
        checks.choice("constraint", content["constraint"], ("tanh", "clip")),
        units,
        report(content["report"]),
    )


def report(stored: dict[str, Any]) -> Report:
    return Report(**{**stored, "ranks": tuple(stored["ranks"])})


def _missing_actuator(x: Array) -> Array:
    raise ValueError(
        "this law's actuator g(x) is neither constant nor affine, so its file does not hold it. "
        "Use tthjb.load(path, problem)"
    )
