"""Time steps for a sparse plant: implicit in its linear part, and explicit in the rest.

The scheme is ARS(4,4,3) of Ascher, Ruuth and Spiteri (1997). It has order 3, damps stiff modes,
and solves four times with one matrix. Steps are powers of `_RATIO`, so few factorisations are
needed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla

from ...simulation.endings import (
    relative_move,
)
from ...standard.sparse import SparsePlant, multiply
from ...tensor.linalg import Array

# For a batch of states: the controls v, and their cost.
Control = Callable[[Array], tuple[Array, Array]]

_RATIO = 3.0  # the ratio of the lengths of two successive levels of steps
_NODES = np.array([0, 1 / 2, 2 / 3, 1 / 2, 1])
_IMPLICIT = np.array(
    [[0, 0, 0, 0], [1 / 6, 0, 0, 0], [-1 / 2, 1 / 2, 0, 0], [3 / 2, -3 / 2, 1 / 2, 0]]
)
_EXPLICIT = np.array(
    [
        [1 / 2, 0, 0, 0],
        [11 / 18, 1 / 18, 0, 0],
        [5 / 6, -5 / 6, 1 / 2, 0],
        [1 / 4, 7 / 4, 3 / 4, -7 / 4],
    ]
)
_STAGES = 3  # a step samples the plant at this many further times, so it may move further
_FINEST = -25  # a run whose steps fall to this level has blown up


def _error_weights() -> Array:
    """The combination of the five stages that cancels all terms up to second order."""
    implicit = np.append(0, (_IMPLICIT + np.eye(4) / 2) @ _NODES[1:])
    weights = sla.null_space([np.ones(5), _NODES, implicit, np.append(0, _EXPLICIT @ _NODES[:4])])
    return weights[:, 0] / np.abs(weights).max()


_ERROR = _error_weights()


def shift_of(plant: SparsePlant, level: int) -> float:
    """That of the matrix which steps of this level solve with."""
    return plant.rate / _RATIO**level


@dataclass(frozen=True)
class SparsePoint:
    """A batch at the time t: its states, controls, running costs and discounted costs so far."""

    t: float
    y: Array
    v: Array
    running: Array
    accrued: Array


class Stepper:
    """Steps a batch with a shared step length, to the relative accuracy `tol`."""

    def __init__(
        self,
        plant: SparsePlant,
        discount: float,
        tol: float,
        rate: float,
        box: Array | float = np.inf,
    ) -> None:
        self.plant, self.discount, self.tol, self.rate = plant, discount, tol, rate
        self.box = box  # its half-widths, if they limit the move of a step
        self.level, self.shift, self.peak = -4, rate, np.zeros(1)

    def begin(
        self, y: Array, control: Control, t: float = 0.0, accrued: Array | float = 0.0
    ) -> SparsePoint:
        v, control_cost = control(y)
        return SparsePoint(
            t, y, v, self.plant.state_cost(y) + control_cost, accrued + np.zeros(len(y))
        )

    def steps(self, point: SparsePoint, control: Control, until: float) -> Iterator[SparsePoint]:
        """The points up to the time `until`. It stops early if the states escape."""
        while point.t < until * (1 - 1e-9) and self.level > _FINEST:
            usual, last = self.rate / _RATIO**self.level, 2 / (until - point.t)
            self.shift = max(usual, float(f"{last:.10e}"))  # rounded, so that it recurs
            new, error_ratio = self.step(point, control, self.shift)
            if not error_ratio <= 2:
                self.level -= 1
                continue
            self.level += int(error_ratio < _RATIO**-3 and self.shift == usual)
            yield (point := new)

    def step(self, point: SparsePoint, control: Control, shift: float) -> tuple[SparsePoint, float]:
        """One step of length 2 / shift, and its error over what is allowed."""
        plant, y, h = self.plant, point.y, 2 / shift
        solve, pushed = plant.resolvent(shift), shift * multiply(plant.mass, y)
        # Stage i solves (2M/h - J) Y = 2M y/h + 2 Σ (implicit · J Y + explicit · rest).
        stage, error = point, _ERROR[0] * y
        rests: list[Array] = []
        linears: list[Array] = []
        runnings = [point.running]
        for i in range(4):
            rests.append(plant.rest(stage.y, stage.v))
            right = pushed.copy()
            for weight, term in (
                *zip(_EXPLICIT[i], rests, strict=False),
                *zip(_IMPLICIT[i], linears, strict=False),
            ):
                right += 2 * weight * term
            stage = self.begin(solve(right), control)
            if i < 3:
                linears.append(multiply(plant.linear, stage.y))
            error += _ERROR[i + 1] * stage.y
            runnings.append(stage.running)
        discount = np.exp(-self.discount * (point.t + h * _NODES[:4]))
        spent = h * (_EXPLICIT[-1] * discount) @ runnings[:4]
        self.peak = np.maximum(self.peak, plant.norm(y))
        # An error counts against the state's size, but no longer once that has become small.
        size = np.maximum(plant.norm(stage.y), 0.1 * self.peak) + 1e-300
        error_ratio = float((plant.norm(error) / size).max() / self.tol)
        move = relative_move(y / self.box, (stage.y - y) / self.box).max() / _STAGES
        error_ratio = max(error_ratio, float(move) ** 3)
        accrued = point.accrued + np.maximum(spent, 0)
        return SparsePoint(point.t + h, stage.y, stage.v, stage.running, accrued), error_ratio
