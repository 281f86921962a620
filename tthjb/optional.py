"""The only place where the core names its extensions. Each is imported when it is first needed.

An entry reads "module:name", with a module of `tthjb`.
"""

from collections.abc import Iterable, Iterator
from pkgutil import resolve_name
from typing import Any

# Functions and classes that `tthjb` offers as its own.
PUBLIC = {
    "plot": "extensions.plot:plot",
    "Schedule": "extensions.setpoints.laws:Schedule",
    "NoisyRun": "extensions.stochastic.noisy:NoisyRun",
    "schedule": "extensions.setpoints:schedule",
    "to_c": "extensions.export.c99:to_c",
    "to_control": "extensions.export:to_control",
}
# What takes over from the core when an argument asks for it.
REQUESTS = {
    "noise": "extensions.stochastic:NoisyDynamics",
    "a horizon": "extensions.stochastic:FiniteObjective",
    "a run with noise or a horizon": "extensions.stochastic.finite:FinitePlant",
    "a solve with noise or a horizon": "extensions.stochastic.marching:Marching",
    "a rising degree": "extensions.stochastic.degrees:law_of_rising_degree",
    "an assessment under noise": "extensions.stochastic.noisy:assessment",
    "a Galerkin matrix with noise": "extensions.stochastic.horizon:with_diffusion",
    "a state constraint": "extensions.constraints:constrained",
    "a batch of runs with state constraints": "extensions.constraints.region:ConstrainedBatch",
    "a sparse linear or bilinear problem": "extensions.large:from_bilinear",
    "a semilinear problem": "extensions.large:from_semilinear",
    "a reduced model": "extensions.large.plant:reducible",
    "a setpoint": "extensions.setpoints.tracking:simulate",
    "a stored schedule": "extensions.setpoints.laws:rebuild",
    "a python-control system": "extensions.export:from_control",
}
# The parts of a law, by their `kind` in a controller file.
FORMS = {
    "anchored": "trajectory.anchored:Anchored",
    "completed": "trajectory.anchored:Completed",
    "estimated": "trajectory.network:Estimated",
    "branches": "trajectory.network:Branches",
    "cost_to_go": "trajectory.network:CostToGo",
    "features": "trajectory.network:Features",
    "network": "trajectory.network:Network",
    "slices": "extensions.stochastic.slices:Slices",
}
# Functions and classes that revise the table of a report, by a key of its details.
REPORTS = {
    "setting": "extensions.stochastic.self_check:report_rows",
    "reduced_order": "extensions.large.plant:report_rows",
}


def public(name: str) -> Any:
    return _imported(PUBLIC[name])


def get(request: str) -> Any:
    return _imported(REQUESTS[request])


def form(kind: str) -> Any:
    return _imported(FORMS[kind])


def report_rows(keys: Iterable[str]) -> Iterator[Any]:
    return (_imported(REPORTS[key]) for key in keys if key in REPORTS)


def _imported(entry: str) -> Any:
    return resolve_name(f"{__package__}.{entry}")
