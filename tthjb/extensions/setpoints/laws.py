"""Laws for a range of setpoints or parameters, blended from those that were solved for a few."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from ...arguments import checks
from ...arguments.matrices import ROUNDING
from ...display import Tabular
from ...law import file
from ...law.file import FORMAT, VERSION, PathLike
from ...law.forms import Form
from ...law.law import Law
from ...law.report import Report
from ...standard.actuator import Actuator
from ...standard.units import Units
from ...tensor.linalg import Array
from ...values import Value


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
        return cls(*np.split(entries[: 3 * d], 3), *np.split(entries[3 * d :], 3))


class Member(NamedTuple):
    """A solved law, made to give its unsaturated u - trim from x - equilibrium."""

    law: Law
    point: OperatingPoint

    @classmethod
    def of(cls, law: Law, point: OperatingPoint) -> Member:
        free, units = np.full(law.inputs, np.inf), law.units
        units = replace(units, equilibrium=np.zeros(law.dim), trim=np.zeros(law.inputs))
        units = replace(units, mixing=np.diag(units.mixing.diagonal()), u_min=-free, u_max=free)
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
    weights: tuple[float, float]
    point: OperatingPoint
    units: Units

    def _parts(self, x: Array) -> list[tuple[float, Law, Array, Array]]:
        return [
            (weight, member.law, *member.seen(x * self.units.scale, self.point))
            for weight, member in zip(self.weights, self.members, strict=True)
            if weight
        ]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        parts = self._parts(x)
        value = np.sum([weight * law.value(y) for weight, law, y, _ in parts], axis=0)
        gradient = sum(weight * law.gradient(y) * slope for weight, law, y, slope in parts)
        return value, gradient * self.units.scale

    def demand(self, x: Array, actuator: Actuator) -> Array:
        total = sum(
            weight * law.units.user_input(law.standard_control(law.units.standard_state(y)))
            for weight, law, y, _ in self._parts(x)
        )
        return total / self.units.mixing.diagonal()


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
    _labels: checks.Orders

    def __init__(self, values: Array, laws: Sequence[Law], track: Track, report: Report) -> None:
        self._set(values=values, laws=tuple(laws), track=track, report=report)
        self._set(dim=laws[0].dim, inputs=laws[0].inputs, _labels=laws[0]._labels)
        points = map(self._point, values)
        self._set(members=tuple(map(Member.of, laws, points)))

    def _point(self, s: float) -> OperatingPoint:
        return OperatingPoint.split(self.track(s), self.dim)

    def __call__(self, x: ArrayLike, s: ArrayLike) -> Array:
        """Return the control, with the shape (m,) for one state and (N, m) for a batch.

        `s` is one number, or one for each state.
        """
        checks.read_labels(self._labels, {"x": x})
        each, states = checks.vector("s", s), checks.states("x", x, self.dim)
        if not each.ndim:
            return self.at(float(each))(x)
        if each.ndim > 1 or (not checks.is_one_state(x, self.dim) and len(each) != len(states)):
            raise ValueError(f"s must be one number, or one for each state, not {each.shape}")
        states = np.broadcast_to(states, (len(each), self.dim))
        u = np.empty((len(each), self.inputs))
        for value in np.unique(each):
            u[each == value] = self.at(value)(states[each == value])
        return u

    def within(self, s: Any) -> float:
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
        write_schedule(path, self._content(None))

    def _content(self, s: float | None) -> dict[str, Any]:
        laws = [file.content(*law._parts) for law in self.laws]
        return {"values": self.values, "laws": laws, "track": asdict(self.track), "at": s} | {
            "report": asdict(self.report)
        }

    def _rows(self) -> dict[str, Any]:
        rows = self.report._rows() | {"solved for s": checks.show(self.values)}
        return rows | {"states": self.dim, "inputs": self.inputs}


class Scheduled(Law):
    """A schedule's law for one value s."""

    schedule: Schedule
    s: float

    def __init__(self, schedule: Schedule, s: float) -> None:
        self._set(schedule=schedule, s=s)
        (k, share), point = locate(schedule.values, s), schedule._point(s)
        first, second = (law.units for law in schedule.laws[k : k + 2])
        whole = first.projection is None and second.projection is None
        units = Units(
            equilibrium=point.equilibrium,
            scale=first.scale + share * (second.scale - first.scale)
            if whole
            else np.ones(schedule.dim),
            angles=first.angles,
            trim=np.clip(point.trim, point.u_min, point.u_max),
            mixing=first.mixing + share * (second.mixing - first.mixing),
            u_min=point.u_min,
            u_max=point.u_max,
            time=1,
            cost=1,
        )
        form: Any = Blend(schedule.members[k : k + 2], (1 - share, share), point, units)
        unused = Actuator(np.zeros((schedule.dim, schedule.inputs)))
        super().__init__(form, unused, schedule.laws[k].penalty.constraint, units, schedule.report)

    @property
    def _labels(self) -> checks.Orders:
        return self.schedule._labels

    def save(self, path: PathLike) -> None:
        write_schedule(path, self.schedule._content(self.s))

    def _rows(self) -> dict[str, Any]:
        return {"s": self.s} | self.schedule._rows()


def rebuild(content: dict[str, Any]) -> Schedule | Law:
    """From what `save` wrote."""
    laws = [Law(*file.rebuild(part)) for part in content["laws"]]
    values = checks.shaped("values", content["values"], (len(laws),))
    track = Track(**content["track"])
    if len(laws) < 2 or (np.diff(values) <= 0).any() or len({(a.dim, a.inputs) for a in laws}) > 1:
        raise ValueError("its laws do not fit together")
    track.check(3 * (laws[0].dim + laws[0].inputs))
    schedule = Schedule(values, laws, track, file.read_report(content["report"]))
    return schedule if content["at"] is None else schedule.at(content["at"])


def write_schedule(path: file.PathLike, schedule: dict[str, Any]) -> None:
    file.write_archive(path, FORMAT, VERSION, {"schedule": schedule})


# A vector that depends on one number, as a piecewise Chebyshev series.


_DEGREE = 10  # the degree of the Chebyshev series on each piece
_ACCURACY = 1e-9  # a piece is halved if its last two coefficients exceed this relative size
_HALVINGS = 5  # the most times that a piece is halved


@dataclass(frozen=True)
class Track:
    """Its value is the series of the piece that holds s, plus the `constants`.

    Attributes:
        breaks: the ends of the pieces, rising.
        coefficients: (piece, degree, entry).
        constants: infinite for an entry that always is, and otherwise 0.
    """

    breaks: Array
    coefficients: Array
    constants: Array

    @classmethod
    def of(
        cls, function: Callable[[float], Array], low: float, high: float, sizes: Array
    ) -> tuple[Track, float]:
        """Also its error, as a share of the entries' `sizes`."""
        nodes, first = chebyshev.chebpts2(_DEGREE + 1), function(low)

        def pieces(a: float, b: float, halvings: int) -> list[tuple[float, Array, float]]:
            values = np.array([function(s) for s in np.interp(nodes, [-1, 1], [a, b]).tolist()])
            found = chebyshev.chebfit(nodes, np.where(np.isinf(first), 0, values), _DEGREE)
            error = float(np.max(np.abs(found[-2:]) / sizes))
            if error <= _ACCURACY or not halvings:
                return [(b, found, error)]
            return pieces(a, (a + b) / 2, halvings - 1) + pieces((a + b) / 2, b, halvings - 1)

        ends, coefficients, errors = zip(*pieces(low, high, _HALVINGS), strict=True)
        constants = np.where(np.isinf(first), first, 0)
        return cls(np.array([low, *ends]), np.array(coefficients), constants), max(errors)

    def check(self, entries: int) -> None:
        checks.shaped("constants", self.constants, (entries,), infinite=True)
        shape = len(checks.array("breaks", self.breaks)) - 1, self.coefficients.shape[1], entries
        checks.shaped("coefficients", self.coefficients, shape)

    def __call__(self, s: float) -> Array:
        k, share = locate(self.breaks, s)
        return chebyshev.chebval(2 * share - 1, self.coefficients[k]) + self.constants


def locate(points: Array, s: float) -> tuple[int, float]:
    """The interval between rising points that holds s, and how far along it s lies."""
    k = int(points[1:-1].searchsorted(s, side="right"))
    return k, float((s - points[k]) / (points[k + 1] - points[k]))
