"""What a controller file holds of a law. `storage/controller.py` reads it."""

from dataclasses import asdict, fields
from typing import Any

from ..standard.actuator import Actuator
from ..standard.units import Units
from ..storage.archive import Content
from ..tensor.train import TT
from .forms import Form
from .report import Report

FORMAT, VERSION = "tthjb controller", 6


def content_of(form: Form, g: Actuator, constraint: str, units: Units, report: Report) -> Content:
    actuator = {"offset": g.offset, "slope": g.slope, "general": g.function is not None}
    return {
        "value": _flatten(form),
        "actuator": actuator | ({} if g.samples is None else {"samples": g.samples}),
        "constraint": constraint,
        "units": asdict(units),
        "report": report.stored(),
    }


def _flatten(value: Any) -> object:
    if hasattr(value, "kind"):
        parts = {f.name: _flatten(getattr(value, f.name)) for f in fields(value)}
        return {"kind": value.kind} | {name: p for name, p in parts.items() if p is not None}
    if isinstance(value, tuple | list):
        return {"kind": "list", "items": [*map(_flatten, value)]}
    return value.cores if isinstance(value, TT) else value
