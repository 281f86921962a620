"""A law from its file."""

from typing import Any

import numpy as np

from ..law import file, schedule
from ..law.archive import PathLike
from ..law.law import Law
from ..problem.problem import Problem
from ..standard.actuator import Actuator
from ..tensor.linalg import Array


def load(path: PathLike, problem: Problem | None = None) -> Any:
    """Read the law or the schedule that `save` wrote.

    A constant or affine g is in the file. Any other g comes from `problem`; without it the law
    gives values and gradients but no controls.
    """
    law: Any = file.read(path, Law, schedule.rebuild)
    if problem is None:
        return law
    given, stored = (problem.dim, problem.inputs), (law.dim, law.inputs)
    if given != stored:
        raise ValueError(f"problem has (states, inputs) = {given}, but {path} has {stored}")
    if isinstance(law, Law) and law.actuator.function is not None:
        offset = law.actuator.offset

        def g(z: Array) -> Array:
            return law.units.standard_actuator(problem.actuator_at(law.units.user_state(z)))

        if np.abs(g(np.zeros((1, law.dim)))[0] - offset).max() > 1e-9 * np.abs(offset).max():
            raise ValueError(f"problem has another actuator than the law in {path} was made for")
        law.actuator = Actuator(offset, None, g)
    return law
