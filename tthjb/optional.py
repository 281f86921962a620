"""The only place where the core names its extensions. Each is imported when it is first needed.

An entry reads "module:name", with a module of `tthjb.extensions`.
"""

from collections.abc import Iterable, Iterator
from importlib import import_module
from typing import Any

# Functions that `tthjb` offers as its own.
PUBLIC = {
    "assess": "open_loop.assess:assess",
    "open_loop": "open_loop:open_loop",
    "plot": "plot:plot",
    "schedule": "setpoints:schedule",
    "to_c": "export.c99:to_c",
    "to_control": "export:to_control",
}
# What takes over from the core when an argument asks for it. The key appears in the error message.
REQUESTS = {
    'method="trajectory"': "trajectory:Trajectory",
    "noise": "stochastic:NoisyDynamics",
    "a horizon": "stochastic:FiniteObjective",
    "a run with noise or a horizon": "stochastic.finite:FinitePlant",
    "a solve with noise or a horizon": "stochastic.marching:Marching",
    "an assessment under noise": "stochastic.noisy:assessment",
    "a Galerkin matrix with noise": "stochastic.horizon:with_diffusion",
    "tthjb.paper.horizon": "stochastic.horizon:",
    "a state constraint": "constraints:constrained",
    "a batch of runs with state constraints": "constraints.region:ConstrainedBatch",
    "a sparse linear or bilinear problem": "large:from_bilinear",
    "a semilinear problem": "large:from_semilinear",
    "a reduced model": "large.plant:reducible",
    "a setpoint": "setpoints.tracking:simulate",
    "a stored schedule": "setpoints.laws:rebuild",
    "a python-control system": "export:from_control",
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
    "slices": "stochastic.slices:Slices",
}
# Functions that revise the table of a report, by its method or by a key of its details.
REPORTS = {
    "trajectory": "trajectory.audit:report_rows",
    "schedule": "trajectory.audit:report_rows",
    "setting": "stochastic.self_check:report_rows",
    "reduced_order": "large.plant:report_rows",
}


def public(name: str) -> Any:
    return _imported(PUBLIC[name], f"tthjb.{name}")


def get(request: str) -> Any:
    return _imported(REQUESTS[request], request)


def form(kind: str) -> Any:
    return _imported(FORMS[kind], f"a law of the kind {kind!r}")


def report_rows(keys: Iterable[str]) -> Iterator[Any]:
    return (_imported(REPORTS[key], "this report") for key in keys if key in REPORTS)


def _imported(entry: str, request: str) -> Any:
    path, name = entry.split(":")
    package = f"{__package__}.extensions"
    try:
        module = import_module(f"{package}.{path}")
    except ModuleNotFoundError as error:
        if not str(error.name).startswith(package):
            raise
        missing = f"{package}.{path.split('.')[0]}" if error.name == package else error.name
        raise ImportError(
            f"{request} needs the extension {missing}, which this copy of tthjb does not have. "
            "Install the whole package"
        ) from None
    return getattr(module, name) if name else module
