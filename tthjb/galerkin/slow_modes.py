"""A watch on the control along the plant's slowest modes, for the error that the L² norm misses.

Closed loops spend their time near those modes. In many dimensions they have next to no weight in
the L² norm, so terms of high total degree can grow there while every increment is small. A V that
is still settling moves the control there smoothly, and truncation error makes it jitter.
"""

import numpy as np

from ..paper import basis
from ..tensor.linalg import Array
from ..tensor.train import TT
from .task import Task

_MANY_STATES = 16  # with fewer, the norm sees the whole box well enough
_MODES, _WATCHED_STEPS = 3, 6  # the modes that are watched, and the last steps that are kept
_SMALL_CONTROL = 0.1  # jitter is measured against at least this, in standard units
_EXPLAINED = 12  # how many times the increment the control there may jitter
# Relative jitters: one that does not matter in the final law, whatever the increment; and one so
# large that the attempt is not worth finishing.
_HARMLESS, _HOPELESS = 0.025, 0.15


def watched_controls(task: Task, earlier: list[Array], legendre: TT) -> list[Array]:
    """The w of the last few V along the slow modes, halfway to the edge of the box."""
    if task.problem.dim < _MANY_STATES:
        return []
    modes = task.problem.modes[:_MODES]
    x = np.vstack([modes, -modes]) / 2
    return [*earlier, task.problem.demand(x, basis.evaluate(legendre, x)[1])][-_WATCHED_STEPS:]


def jitters(controls: list[Array], increments: list[float], final: bool) -> bool:
    """Whether the watched controls have second differences far above what increments explain."""
    if len(controls) < _WATCHED_STEPS:
        return False
    size = max(float(np.linalg.norm(controls[-1])), _SMALL_CONTROL)
    jitter = np.mean([np.linalg.norm(j) for j in np.diff(controls, 2, axis=0)]) / size
    explained = _EXPLAINED * np.mean(increments[2 - _WATCHED_STEPS :])
    return bool(jitter > max(explained, _HARMLESS if final else _HOPELESS))
