"""Laws for a range of setpoints or parameters, blended from those that were solved for a few."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import checks, labels
from ..arguments.callbacks import in_batches
from ..arguments.matrices import ROUNDING
from ..display import Tabular
from ..standard.actuator import Actuator
from ..standard.units import Units
from ..storage.archive import Content, PathLike, write_archive
from ..tensor.linalg import Array, Indices
from ..values import Value
from .content import FORMAT, VERSION
from .forms import Form
from .law import Law
from .report import Report
from .track import Track, locate


class OperatingPoint(NamedTuple):
    """What a schedule follows exactly. `below` and `above` are the room to x_min and to x_max."""

    equilibrium: Array
    below: Array
    above: Array
    trim: Array
    u_min: Array
    u_max: Array

    @classmethod
    def split(cls, entries: Array, d: int) -> OperatingPoint:
        return cls(*np.split(entries[..., : 3 * d], 3, -1), *np.split(entries[..., 3 * d :], 3, -1))


class Member(NamedTuple):
    """A solved law, made to give its unsaturated u - trim from x - equilibrium."""

    law: Law
    point: OperatingPoint

    @classmethod
    def of(cls, law: Law, point: OperatingPoint) -> Member:
        free, units = np.full(law.inputs, np.inf), law.units
        units = replace(units, equilibrium=np.zeros(law.dim), trim=np.zeros(law.inputs))
        units = replace(units, mixing=np.diag(units.input_scale), u_min=-free, u_max=free)
        return cls(Law(law.form, law.actuator, "clip", units, law.report), point)

    def seen(self, offset: Array, point: OperatingPoint) -> tuple[Array, Array]:
        """An offset from `point`, as this law must see it to find each limit where it is.

        Also the derivative of each entry. Near the equilibrium, nothing changes.
        """
        room, own = (np.where(offset < 0, -p.below, p.above) for p in (point, self.point))
        limited = np.isfinite(room) & (room != 0)
        room, own = np.where(limited, room, 1), np.where(limited, own, 1)
        share = np.minimum(offset / room, 1)
        return offset + (own - room) * share**2, 1 + 2 * (own / room - 1) * share * (share < 1)


@dataclass(frozen=True)
class Blend(Form):
    """The weighted mean of two members, at one operating point. It is stored as its schedule."""

    kind: ClassVar[str] = "blend"
    members: Sequence[Member]
    weights: tuple[Array, Array]
    point: OperatingPoint
    units: Units

    def _parts(self, x: Array) -> list[tuple[Array, Law, Array, Array]]:
        return [
            (weight, member.law, *member.seen(x * self.units.scale, self.point))
            for weight, member in zip(self.weights, self.members, strict=True)
            if weight.any()
        ]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        parts = self._parts(x)
        value = np.sum([weight[..., 0] * law.value(y) for weight, law, y, _ in parts], axis=0)
        gradient = sum(weight * law.gradient(y) * slope for weight, law, y, slope in parts)
        return value, gradient * self.units.scale

    def unconstrained(self, x: Array, actuator: Actuator) -> Array:
        total = sum(
            weight * law.units.user_input(law.standard_control(law.units.standard_state(y)))
            for weight, law, y, _ in self._parts(x)
        )
        return total / self.units.input_scale


class Schedule(Value, Tabular):
    """A feedback u(x, s) for every setpoint or parameter s in a range.

    `tthjb.schedule` and `tthjb.load` return schedules.

    Attributes:
        values: The values of s at which the problem was solved, in increasing order.
        laws: The law for each of them.
        report: The `Report` on the whole range. `report.details["checks"]` holds the checks that
            were made between those values.
    """

    # Its second argument would otherwise pass for the time.
    _not_a_feedback = (
        "law is a schedule, and a schedule needs a setpoint. Pass the law for one value, "
        "laws.at(s), or give simulate the setpoint"
    )
    _remedy = "Compute another schedule"
    values: Array
    laws: tuple[Law, ...]
    track: Track
    report: Report
    dim: int
    inputs: int
    members: tuple[Member, ...]
    _labels: labels.Orders

    def __init__(self, values: Array, laws: Sequence[Law], track: Track, report: Report) -> None:
        self._set(values=values, laws=tuple(laws), track=track, report=report)
        self._set(dim=laws[0].dim, inputs=laws[0].inputs, _labels=laws[0]._labels)
        points = map(self._point, values)
        self._set(members=tuple(map(Member.of, laws, points)))

    def _point(self, s: Array | float) -> OperatingPoint:
        return OperatingPoint.split(self.track(s), self.dim)

    def __call__(self, x: ArrayLike, s: ArrayLike) -> Array:
        """Return the control, with the shape (m,) for one state and (N, m) for a batch.

        `s` is one number, or one for each state.
        """
        labels.read_labels(self._labels, {"x": x})
        each, states = checks.vector("s", s), checks.states("x", x, self.dim)
        if not each.ndim:
            return self.at(float(each))(x)
        if each.ndim > 1 or (not checks.is_one_state(x, self.dim) and len(each) != len(states)):
            raise ValueError(f"s must be one number, or one for each state, not {each.shape}")
        states = np.broadcast_to(states, (len(each), self.dim))
        if len(each):
            each = np.clip(each, self.within(each.min()), self.within(each.max()))

        def control(rows: Indices) -> Array:
            return Law(*_blended(self, each[rows]))(states[rows])

        u, intervals = np.empty((len(each), self.inputs)), locate(self.values, each)[0]
        for k in np.unique(intervals):
            u[intervals == k] = in_batches(control, np.flatnonzero(intervals == k))
        return u

    def within(self, s: ArrayLike) -> float:
        """The checked s."""
        s, (low, high) = checks.number("s", s), self.values[[0, -1]]
        if abs(s - (low + high) / 2) > (0.5 + ROUNDING) * (high - low):
            raise ValueError(f"s = {s:g} is outside the schedule, which is for {low:g} to {high:g}")
        return float(np.clip(s, low, high))

    def at(self, s: float) -> Law:
        """Return the law for one value of s. It can be used, saved and exported like any other."""
        return Scheduled(self, self.within(s))

    def save(self, path: PathLike) -> None:
        """Write the schedule to one file, which `tthjb.load` reads."""
        write_archive(path, FORMAT, VERSION, self._content(None))

    def _content(self, s: float | None) -> Content:
        whole = {"values": self.values, "laws": [law._content() for law in self.laws]}
        return {
            "schedule": whole
            | {"track": asdict(self.track), "at": s, "report": self.report.stored()}
        }

    def _rows(self) -> dict[str, object]:
        rows = self.report._rows() | {"solved for s": checks.show(self.values)}
        return rows | {"states": self.dim, "inputs": self.inputs}


def _blended(schedule: Schedule, s: Array) -> tuple[Form, Actuator, str, Units, Report]:
    """A law's parts for one s, or for an s for each state, between the same two solved values."""
    (intervals, shares), point = locate(schedule.values, s), schedule._point(s)
    k, share = intervals.flat[0], shares[..., None]
    first, second = (law.units for law in schedule.laws[k : k + 2])
    scale = np.ones(schedule.dim)
    if first.projection is None and second.projection is None:
        scale = first.scale + share * (second.scale - first.scale)
    units = Units(
        equilibrium=point.equilibrium,
        scale=scale,
        angles=first.angles,
        trim=np.clip(point.trim, point.u_min, point.u_max),
        mixing=first.mixing + share[..., None] * (second.mixing - first.mixing),
        u_min=point.u_min,
        u_max=point.u_max,
        time=1,
        cost=1,
    )
    form = Blend(schedule.members[k : k + 2], (1 - share, share), point, units)
    unused = Actuator(np.zeros((schedule.dim, schedule.inputs)))
    return form, unused, schedule.laws[k].penalty.constraint, units, schedule.report


class Scheduled(Law):
    """A schedule's law for one value s."""

    schedule: Schedule
    s: float

    def __init__(self, schedule: Schedule, s: float) -> None:
        self._set(schedule=schedule, s=s)
        super().__init__(*_blended(schedule, np.asarray(s)))

    @property
    def _labels(self) -> labels.Orders:
        return self.schedule._labels

    def _content(self) -> Content:
        return self.schedule._content(self.s)

    def _rows(self) -> dict[str, object]:
        return {"s": self.s} | self.schedule._rows()
