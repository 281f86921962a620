"""The closed loop of a large sparse plant in time."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import KroghInterpolator

from ...arguments import checks
from ...paper.equation import Batched
from ...simulation.approach import Approach
from ...simulation.endings import (
    BEYOND_RETURN,
    FAR,
    MAX_STEPS,
    PROVEN,
    escaped,
    left_box,
)
from ...simulation.run import Run
from ...simulation.times import Times
from ...standard.problem import Standard
from ...standard.sparse import SparsePlant
from ...tensor.linalg import Array
from .stepper import Control, SparsePoint, Stepper

_RESTING = 500  # steps at the equilibrium, after which a run is taken to stay there
KEPT_ENTRIES = 2**25  # the most numbers in a run's states. A longer run keeps only some times


def integrate_sparse(
    problem: Standard, plant: SparsePlant, law: Batched, x0: Array, times: Times, tol: float
) -> Run:
    """`law`, `x0` and `times` are in the user's units. Between steps, states are interpolated."""
    units, wanted = problem.units, times.wanted
    centre = units.equilibrium
    if wanted is not None:  # the states are held twice
        checks.require_room(f"{len(wanted)} times", 2 * len(wanted) * problem.dim)

    def with_cost(u: Array) -> tuple[Array, Array]:
        return u - units.trim, units.cost * problem.control_cost(units.standard_input(u))

    def feedback(y: Array) -> tuple[Array, Array]:
        return with_cost(law(centre + y))

    stepper = Stepper(plant, problem.discount / units.time, tol, plant.rate, units.scale)
    held, sample = _holding(feedback(y0 := (x0 - centre)[None])), 0
    record = _Record(stepper, stepper.begin(y0, held), units.scale, times)

    def reach(until: float, control: Control, before: float = np.inf) -> str:
        """Step up to this time, and say what stopped the run if anything did."""
        for count, point in enumerate(stepper.steps(record.recent[-1], control, until), 1):
            record.add(point, control, before)
            if control is feedback and count % _RESTING == 0 and record.resting():
                record.rest(until)  # explicit feedback would keep the steps short
                break
            if count > MAX_STEPS or record.escaped(BEYOND_RETURN):
                break
        if record.recent[-1].t >= until * (1 - 1e-9):
            return ""
        return "unsettled" if len(record.t) > MAX_STEPS and not record.escaped(FAR) else "blew_up"

    def reach_by_samples(end: float) -> str:
        nonlocal held, sample
        for k, until in times.holds(record.recent[-1].t, end):
            if k > sample:
                last = record.recent[-1]
                held, sample = _holding(feedback(last.y)), k
                record.corner(stepper.begin(last.y, held, last.t, last.accrued))
            # A time that is the next sample instant has the next control.
            if trouble := reach(until, held, np.inf if until == end else until * (1 - 1e-9)):
                return trouble
        return ""

    while True:
        end = record.approach.final
        trouble = reach_by_samples(end) if times.period else reach(end, feedback)
        verdict = trouble or record.approach.outcome(tol, tol * min(max(record.distance), 1))
        if trouble or not record.approach.lengthen(verdict, lambda: 1 / plant.rate):
            break
    point = record.recent[-1]
    plant.release()
    kept, distance = record.kept, np.array(record.distance)
    if wanted is None and kept[-1] is not point:
        kept.append(point)
    x = np.reshape([p.y[0] for p in kept], (-1, problem.dim))
    x += centre
    return Run(
        np.array([p.t for p in kept]),
        x,
        units.trim + np.reshape([p.v for p in kept], (-1, problem.inputs)),
        np.ravel([p.running for p in kept]),
        record.approach.trusted_cost if verdict == "blew_up" else float(point.accrued[0]),
        verdict,
        left_box(distance),
        distance=float(distance[-1]),
        t_end=point.t,
    )


class _Record:
    """The distance from the equilibrium at every step, and whole points at some.

    Those are at the `wanted` times, or else at steps that thin out as the run grows.
    """

    def __init__(self, stepper: Stepper, first: SparsePoint, domain: Array, times: Times) -> None:
        self.stepper, self.domain, self.wanted = stepper, domain, (wanted := times.wanted)
        self.approach = Approach(self._joined(first), times, np.asarray, stepper.discount)
        self.recent = [first]
        self.kept = [first] if wanted is None else []
        self.stride = 1
        self.t, self.distance = [0.0], [np.abs(first.y / domain).max()]

    def _joined(self, point: SparsePoint) -> Array:
        return np.append(point.y / self.domain, point.accrued)

    def _between(self, t: float) -> Array:
        return KroghInterpolator([p.t for p in self.recent], [*map(self._joined, self.recent)])(t)

    def corner(self, point: SparsePoint) -> None:
        """The control jumps at `point`, so nothing is interpolated across it."""
        self.recent = [point]
        if self.kept and self.kept[-1].t == point.t:
            self.kept[-1] = point

    def add(self, point: SparsePoint, control: Control, before: float) -> None:
        self.recent = [*self.recent[-2:], point]
        self.approach.add(point.t, self._joined(point), self._between)
        self.t.append(point.t)
        self.distance.append(np.abs(point.y / self.domain).max())
        if self.wanted is not None:
            reached = self.wanted.searchsorted(point.t * (1 + 1e-9), "right")
            due = self.wanted[len(self.kept) : min(reached, self.wanted.searchsorted(before))]
            if len(due):  # on the polynomial through the recent points
                path = KroghInterpolator([p.t for p in self.recent], [p.y for p in self.recent])
                self.kept += [self.stepper.begin(path(s), control, s) for s in due]
        elif (len(self.t) - 1) % self.stride == 0:
            self.kept.append(point)
            if len(self.kept) * point.y.size > KEPT_ENTRIES and len(self.kept) > 16:
                self.kept, self.stride = self.kept[::2], 2 * self.stride

    def escaped(self, factor: float) -> bool:
        return bool(escaped(self.distance[-1], self.distance[0], factor))

    def resting(self) -> bool:
        """Whether the last steps were well within the tolerance of arrival, and did not grow."""
        earlier, later = np.reshape(self.distance[-_RESTING:], (2, -1)).max(axis=1)
        return bool(later <= earlier <= PROVEN.of_run / 10 * min(max(self.distance), 1))

    def rest(self, until: float) -> None:
        """Stay at the last point up to the time `until`."""
        point = replace(self.recent[-1], t=until)
        self.approach.add(until, self._joined(point), lambda t: self._joined(point))
        self.t.append(until)
        self.distance.append(self.distance[-1])
        if self.wanted is not None:
            self.kept += [replace(point, t=s) for s in self.wanted[len(self.kept) :]]
        self.recent = [point]


def _holding(control: tuple[Array, Array]) -> Control:
    return lambda y: control
