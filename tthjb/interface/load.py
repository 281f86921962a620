"""A law from its file."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments.checks import show
from ..arguments.matrices import ROUNDING
from ..law import file
from ..law.archive import PathLike
from ..law.law import Law
from ..paper.assembly import SolverWarning
from ..problem.problem import Problem
from ..standard.actuator import Actuator
from ..tensor.linalg import Array


def load(path: PathLike, problem: Problem | None = None) -> Any:
    """Read the law or the schedule that `save` wrote.

    A constant or affine g is in the file. Any other g comes from `problem`; without it the law
    gives values and gradients but no controls. The problem's g must agree with the samples that
    the file holds.
    """
    law: Any = file.read(path, Law)
    if problem is None:
        return law
    given, stored = (problem.dim, problem.inputs), (law.dim, law.inputs)
    if given != stored:
        raise ValueError(f"problem has (states, inputs) = {given}, but {path} has {stored}")
    if isinstance(law, Law) and law.actuator.function is not None:
        law.actuator = _checked_actuator(law, problem, path)
    return law


def _checked_actuator(law: Law, problem: Problem, path: PathLike) -> Actuator:
    """The problem's g in the law's units, if it has the values that the file holds."""
    units, stored = law.units, law.actuator

    def g(z: Array) -> Array:
        return units.standard_actuator(problem.actuator_at(units.user_state(z)))

    z, values = stored.samples or (np.zeros((0, law.dim)), np.zeros((0, *stored.offset.shape)))
    z, values = np.vstack([np.zeros(law.dim), z]), np.concatenate([[stored.offset], values])
    with np.errstate(all="ignore"):
        same = np.abs(g(z) - values) <= ROUNDING * np.abs(values).max(axis=(0, 1))
    for x in units.user_state(z[~same.all(axis=(1, 2))]):
        raise ValueError(
            f"problem has another actuator than the law in {path} was made for: they differ at "
            f"x = {show(x)}"
        )
    if stored.samples is None:
        warnings.warn(
            f"{path} is from an earlier release, and holds g at the equilibrium only. So it could "
            "not be checked that problem has the actuator that the law was made for",
            SolverWarning,
            stacklevel=3,
        )
    return replace(stored, function=g)
