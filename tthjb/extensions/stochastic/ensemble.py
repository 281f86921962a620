"""Many noisy paths at once, in steps that are halved until their bias is within the error bar.

A step is the exponential integrator's, with σ dW / h as a constant force. That has weak order 2
for a constant σ. Otherwise σ is taken where the step begins, as Itô asks, and the order is 1.

The Brownian paths are fixed by the seed, and a finer level only fills them in. So two levels, or
two laws, meet the same noise, and differences between them have small errors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import resources
from ...simulation import exponential
from ...simulation.endings import BEYOND_RETURN, escaped
from ...simulation.exponential import Exponentials
from ...standard.problem import Standard
from ...streams import stream
from ...tensor.linalg import Array

NOISY_STEPS = 2**17  # the most time steps of a sample path

# From states and a time to controls. It may also give DV, which then cancels most of the noise.
Steer = Callable[[Array, float], tuple[Array, Array | None]]

INTERVALS = 16  # the number of intervals of the coarsest time grid
_STIFF = 2  # the linear part is integrated exactly if a mode decays by this exponent in one of them
_BIAS = 0.7  # two levels may differ by this fraction of the error bar, with that difference's error
_SAME_TIME = 0.1  # a blow-up is real if halving the steps moves its time by less than this fraction
_RESOLVED = 16  # and if it comes after at least this many steps


class Recording(NamedTuple):
    """Indexed by (start, path, time)."""

    t: Array
    x: Array
    u: Array
    running: Array
    accrued: Array


@dataclass(frozen=True)
class Sample:
    """One level. Arrays are indexed by (start, path).

    Attributes:
        costs: with the terminal cost, if the run ends at the horizon.
        escapes: for each initial state, when its first path blew up; infinite if none did.
        bias: how far the mean costs are from those of the level before; NaN if that blew up.
        settled: whether that is little enough.
        resolved: whether the escapes stay when the steps are halved.
    """

    costs: Array
    escapes: Array
    left_box: Array
    recording: Recording
    steps: int
    bias: float = np.nan
    settled: bool = False
    resolved: bool = True

    @property
    def outcomes(self) -> tuple[str, ...]:
        failure = "blew_up" if self.resolved else "unsettled"
        return tuple("completed" if np.isinf(t) else failure for t in self.escapes)

    @property
    def means(self) -> Array:
        return np.where(np.isinf(self.escapes), self.costs.mean(axis=1), np.inf)

    @property
    def errors(self) -> Array:
        return np.where(np.isinf(self.escapes), standard_error(self.costs), np.nan)


def standard_error(values: Array) -> Array:
    """Of the mean along the last axis. One value has none."""
    count = values.shape[-1]
    return values.std(axis=-1, ddof=1) / np.sqrt(count) if count > 1 else np.nan * values[..., 0]


@dataclass(frozen=True, eq=False)
class Ensemble:
    """All in standard units.

    Attributes:
        nodes: the times of the coarsest grid.
        recorded: the places of those that are recorded. If None, about `records` steps are.
        sampled: for each node, whether the control is taken there and then held; None if never.
        closing: the cost that follows the last states, if there is no horizon to say.
    """

    problem: Standard
    steer: Steer
    initial_states: Array
    paths: int
    seed: int
    nodes: Array
    recorded: Array | None = None
    records: int = 1
    sampled: Array | None = None
    closing: Callable[[Array], Array] | None = None
    _steps: dict[float, Exponentials] = field(default_factory=dict)

    @np.errstate(all="ignore")
    def settle(self, rtol: float, most_steps: int = NOISY_STEPS, first: int = 0) -> Sample:
        """The coarsest level whose bias is below its error bar, or the share `rtol` of the cost.

        The levels are tried from the `first` on.
        """
        levels, undetected = [self.run(first)], 0
        for level in range(1, max(int(np.log2(most_steps / levels[0].steps)), 1) + 1):
            levels = [*levels[-2:], self.run(first + level)]
            coarse, fine = levels[-2:]
            if not self._escapes_agree(levels):
                levels[-1] = replace(fine, resolved=False)
                continue
            alive = np.isinf(fine.escapes)
            change = (fine.costs - coarse.costs)[alive]
            bias = _rms(change.mean(axis=1))
            doubt = _rms(standard_error(change))
            allowed = max(_BIAS * _rms(fine.errors[alive]), rtol * _rms(fine.means[alive]))
            # Chaos keeps the paths of two levels apart, and only their means can agree.
            undetected = undetected + 1 if bias <= 2 * doubt else 0
            settled = bias + doubt <= allowed or (undetected >= 2 and bias <= 2 * allowed)
            levels[-1] = replace(fine, bias=bias, settled=settled)
            if settled:
                break
        return levels[-1]

    def _escapes_agree(self, levels: list[Sample]) -> bool:
        """Too long a step blows up by itself, but sooner the longer it is."""
        times = np.array([level.escapes for level in levels])
        alive = np.isinf(times[-2:]).all(axis=0)
        steady = np.ptp(times, axis=0) <= _SAME_TIME * times[-1]
        resolved = times[0] * levels[0].steps >= _RESOLVED * self.nodes[-1]
        return bool(
            (alive | (steady & resolved & np.isfinite(times[-1]) & (len(levels) == 3))).all()
        )

    def run(self, level: int) -> Sample:
        """With each interval of the coarsest grid in 2^level steps."""
        problem, shape = self.problem, (len(self.initial_states), self.paths)
        z = self.initial_states.repeat(self.paths, axis=0)
        total = (len(self.nodes) - 1) * 2**level
        first, accrued = np.abs(z).max(axis=1), np.zeros(len(z))
        escapes, furthest = np.full(len(z), np.inf), first.copy()
        due, rows = self._due(level), []
        u, gradient = self.steer(z, 0.0)
        running = problem.running_cost(z, u)
        for count, (t, h, dw) in enumerate(self._grid(level)):
            resources.check_time()
            node, within = divmod(count, 2**level)
            if self.sampled is not None and self.sampled[node] and not within:
                u = self.steer(z, t)[0]
                running = problem.running_cost(z, u)
            rows += [(t, z, u, running, accrued)] * int(due[count])
            kick = self._kick(z, dw)
            if gradient is not None:  # this has the mean zero
                accrued = accrued - problem.discount_factor(t) * np.vecdot(gradient, kick)
            z = self._step(z, u, t, h, kick)
            distance = np.abs(problem.wrap(z)).max(axis=1)
            gone = escaped(distance, first, BEYOND_RETURN) | ~np.isfinite(running)
            escapes[gone], z[gone] = np.minimum(escapes[gone], t + h), 0
            if np.isfinite(escapes.reshape(shape)).any(axis=1).all():
                break
            if self.sampled is None:
                u, gradient = self.steer(z, t + h)
            later = problem.running_cost(z, u)
            furthest = np.fmax(furthest, distance)
            accrued = accrued + h / 2 * (
                problem.discount_factor(t) * running + problem.discount_factor(t + h) * later
            )
            running = later
        else:
            rows += [(self.nodes[-1], z, u, running, accrued)] * int(due[-1])
            if problem.ends_at(self.nodes[-1] * problem.units.time):
                accrued = accrued + problem.final_cost(z)
            elif self.closing is not None:
                accrued = accrued + self.closing(z)
        times, *columns = zip(*rows or [(0.0, z, u, running, accrued)], strict=True)
        stacked = (
            np.stack(c, axis=1).reshape(*shape, len(times), *c[0].shape[1:]) for c in columns
        )
        escapes[~np.isfinite(accrued)] = np.minimum(escapes, self.nodes[-1])[~np.isfinite(accrued)]
        return Sample(
            accrued.reshape(shape),
            escapes.reshape(shape).min(axis=1),
            (furthest > 1).reshape(shape),
            Recording(np.array(times), *stacked),
            total,
        )

    def _due(self, level: int) -> Array:
        """How many times each step's first state is recorded, and then the last state."""
        total = (len(self.nodes) - 1) * 2**level
        if self.recorded is not None:
            return np.bincount(self.recorded * 2**level, minlength=total + 1)
        return np.append(np.arange(total) % -(-total // self.records) == 0, True)

    def _grid(self, level: int) -> Iterator[tuple[float, float, Array]]:
        """Each step's time, length and Brownian increment."""
        noise = self.problem.noise
        sources = 0 if noise is None else self.problem.dim if callable(noise) else noise.shape[1]

        def normal(*place: int) -> Array:
            rng = stream(self.seed, "noise", *place)
            return rng.standard_normal((len(self.initial_states) * self.paths, sources))

        def halves(
            node: int, place: int, t: float, h: float, dw: Array
        ) -> Iterator[tuple[float, float, Array]]:
            if place >= 2**level:  # places number a binary tree, from its root 1
                yield t, h, dw
                return
            first = (dw + np.sqrt(h) * normal(node, place)) / 2  # Brownian bridge
            yield from halves(node, 2 * place, t, h / 2, first)
            yield from halves(node, 2 * place + 1, t + h / 2, h / 2, dw - first)

        for node, (t, h) in enumerate(zip(self.nodes, np.diff(self.nodes), strict=False)):
            yield from halves(node + 1, 1, t, h, np.sqrt(h) * normal(0, node + 1))

    def _kick(self, z: Array, dw: Array) -> Array:
        noise = self.problem.noise
        if noise is None:
            return np.zeros_like(z)
        return noise(z) * dw if callable(noise) else dw @ noise.T

    @cached_property
    def _stiff_part(self) -> Array | None:
        a = self.problem.drift_slope.value
        fastest = -np.linalg.eigvals(a).real.min()
        return a if fastest * self.nodes[-1] / INTERVALS > _STIFF else None

    def _step(self, z: Array, u: Array, t: float, h: float, kick: Array) -> Array:
        a = self._stiff_part

        def rest(y: Array, v: Array) -> Array:
            return self.problem.rate(y, v) + kick / h - (0 if a is None else y @ a.T)

        def later(y: Array) -> Array:
            y = np.where(np.isfinite(y), y, BEYOND_RETURN)
            return rest(y, self.steer(y, t + h)[0] if self.sampled is None else u)

        if a is None:  # Heun's step
            first = rest(z, u)
            return z + h / 2 * (first + later(z + h * first))
        length = float(f"{h:.9e}")  # rounded, so that it recurs
        matrices = self._steps.setdefault(length, Exponentials(a, length))[0]
        return exponential.step(tuple(m.T for m in matrices), z, rest(z, u), later)[0]


def _rms(values: Array) -> float:
    """Of those that are known; 0 if none is."""
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(known**2))) if known.size else 0.0
