"""Steps from the content of an earlier controller file to today's.

Versions 3 to 6 only added kinds of value function, so they need no step of their own.
"""

from dataclasses import asdict

import numpy as np

from ..arguments import checks
from ..standard.units import Units
from .archive import Content


def from_version_1(content: Content) -> Content:
    """Version 1 has V in the user's coordinates and one γ, which becomes the input's scale."""
    g, penalty, value = content["actuator"], content["penalty"], content["value"]
    # It does not record shapes, so a train of one core shows no cut in its degree but here.
    degree = content["report"]["details"].get("n")
    for part, n in ((value, degree), (value.get("steering"), degree), (value.get("rest"), 7)):
        if part and n and "train" in part and part["train"][0].shape[1] != n:
            raise ValueError(f"a train lacks some of its {n} polynomials")
    d, m = g["offset"].shape
    size = checks.positive("gamma", penalty["gamma"]) ** -0.5
    bound = np.full(m, np.inf) if penalty["u_max"] is None else penalty["u_max"]
    none = np.zeros(0, dtype=np.intp)
    units = Units(np.zeros(d), np.ones(d), none, np.zeros(m), size * np.eye(m), -bound, bound, 1, 1)
    scaled = {name: None if g[name] is None else size * g[name] for name in ("offset", "slope")}
    changes = {"actuator": g | scaled, "constraint": penalty["constraint"], "units": asdict(units)}
    return content | changes


def with_listed_layers(value: Content) -> Content:
    """tthjb 0.2.0 wrote the layers of a network that came from a checkpoint as a bare list."""
    if isinstance(layers := value.get("layers"), list):
        return value | {"layers": {"kind": "list", "items": layers}}
    parts = {name: part for name, part in value.items() if isinstance(part, dict)}
    return value | {name: with_listed_layers(part) for name, part in parts.items()}
