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
from .thresholds import GalerkinThresholds


def watched_controls(task: Task, earlier: list[Array], legendre: TT) -> list[Array]:
    """The w of the last few V along the slow modes, halfway to the edge of the box."""
    thresholds = task.thresholds
    if task.problem.dim < thresholds.watched_from:
        return []
    modes = task.problem.modes[: thresholds.watched_modes]
    x = np.vstack([modes, -modes]) / 2
    return [*earlier, task.problem.unconstrained(x, basis.evaluate(legendre, x)[1])][
        -thresholds.watched_steps :
    ]


def jitters(
    thresholds: GalerkinThresholds, controls: list[Array], increments: list[float], final: bool
) -> bool:
    """Whether the watched controls have second differences far above what increments explain."""
    if len(controls) < thresholds.watched_steps:
        return False
    size = max(float(np.linalg.norm(controls[-1])), thresholds.small_control)
    jitter = np.mean([np.linalg.norm(j) for j in np.diff(controls, 2, axis=0)]) / size
    explained = thresholds.explained_jitter * np.mean(increments[2 - thresholds.watched_steps :])
    return bool(
        jitter > max(explained, thresholds.harmless_jitter if final else thresholds.hopeless_jitter)
    )
