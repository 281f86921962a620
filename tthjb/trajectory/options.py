"""The options of the trajectory method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import checks
from ..standard.problem import Standard
from ..storage.archive import Content
from ..tensor.linalg import Array
from .thresholds import TrajectoryThresholds

FIT_DEGREE = 16  # the largest n, since the law is evaluated in monomials
FIT_UNKNOWNS = 4096  # the largest n·rank², which is the size of one core's least-squares problem
TRAJECTORIES = 8192  # the largest value of the option `trajectories`

_SIZES = ((5, 3), (7, 5), (9, 7))  # n and rank: each takes over when the last stops gaining


@dataclass(frozen=True)
class TrajectoryOptions:
    """As the user gives them. `tthjb.solve` documents each."""

    n: int | None = None
    tol: float = 1e-3
    coordinates: int | ArrayLike | None = None
    scales: ArrayLike | None = None
    rank: int | None = None
    horizon: float | None = None
    time_step: float | None = None
    trajectories: int = 128
    audit: bool = True
    fit_value: bool = True
    workers: int = 1
    thresholds: TrajectoryThresholds = TrajectoryThresholds()  # for tests and benchmarks


class Options(NamedTuple):
    """In standard units. `stored` has them as they were given, for a checkpoint to agree on."""

    sizes: list[tuple[int, int]]
    size_is_free: bool
    coordinates: int | Array | None
    scales: Array | None
    trajectories: int
    tol: float
    horizon: float | None
    time_step: float | None
    audit: bool
    fit_value: bool
    workers: int
    thresholds: TrajectoryThresholds
    stored: Content


def read(problem: Standard, seed: int, given: TrajectoryOptions) -> Options:
    units, audit = problem.units, checks.flag("audit", given.audit)
    if problem.region is not None and not audit:
        raise ValueError(
            "a law learns its state constraints from optimal trajectories, so it needs audit=True"
        )
    tol = checks.positive("tol", given.tol, below=1)
    sizes = _sizes(given.n, given.rank)
    trajectories = checks.integer("trajectories", given.trajectories, 8, TRAJECTORIES)
    axes, widths = _axes(problem.dim, given.coordinates, given.scales)
    horizon, time_step = (
        None if length is None else checks.positive(name, length)
        for name, length in (("horizon", given.horizon), ("time_step", given.time_step))
    )
    arrays = {"sizes": sizes, "coordinates": axes, "scales": widths}
    stored: Content = {name: np.asarray(part).tolist() for name, part in arrays.items()}
    stored |= {"tol": tol, "seed": seed, "trajectories": trajectories}
    stored |= {"horizon": horizon, "time_step": time_step, "audit": audit}
    if isinstance(axes, np.ndarray):
        axes = axes * units.scale
    elif widths is not None:  # chosen coordinates are measured in √(running cost)
        widths = widths / np.sqrt(units.cost)
    return Options(
        sizes=sizes,
        size_is_free=given.n is None and given.rank is None,
        coordinates=axes,
        scales=widths,
        trajectories=trajectories,
        tol=tol,
        horizon=horizon and horizon / units.time,
        time_step=time_step and time_step / units.time,
        audit=audit,
        fit_value=checks.flag("fit_value", given.fit_value),
        workers=checks.integer("workers", given.workers, 1),
        thresholds=given.thresholds,
        stored=stored,
    )


def _sizes(n: int | None, rank: int | None) -> list[tuple[int, int]]:
    """The stages that lead up to the degree and rank asked for."""
    n = _SIZES[-1][0] if n is None else checks.integer("n", n, 3, FIT_DEGREE)
    rank = _SIZES[-1][1] if rank is None else checks.integer("rank", rank, 1)
    checks.integer("n·rank²", n * rank**2, 1, FIT_UNKNOWNS)
    return list(dict.fromkeys([*((min(m, n), min(r, rank)) for m, r in _SIZES), (n, rank)]))


def _axes(
    d: int, coordinates: ArrayLike | None, scales: ArrayLike | None
) -> tuple[int | Array | None, Array | None]:
    if coordinates is None:
        if scales is not None:
            raise ValueError("scales belong to coordinates: give those too, or their number")
        return None, None
    if checks.is_count(coordinates, d):
        coordinates = k = checks.integer("coordinates", coordinates, 1, d)
    else:
        coordinates = checks.states("coordinates", coordinates, d)
        k = checks.integer("the number of coordinates", len(coordinates), 1, d)
    return coordinates, None if scales is None else checks.positives("scales", scales, k, "axis")


def on_model(given: TrajectoryOptions, lift: Array) -> TrajectoryOptions:
    """The options for a reduced model. Only a matrix of coordinates refers to the full states."""
    if given.coordinates is None or checks.is_count(given.coordinates, lift.shape[1]):
        return given
    axes = checks.states("coordinates", given.coordinates, lift.shape[1])
    return replace(given, coordinates=axes @ lift.T)
