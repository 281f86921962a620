"""What a trajectory solve works with: its options, initial states and candidate controls."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ...arguments import checks
from ...law.forms import Quadratic
from ...paper.equation import Batched
from ...standard.actuator import Actuator
from ...standard.problem import Standard
from ...standard.regulator import Regulator
from ...streams import stream
from ...tensor.linalg import Array
from ..open_loop.multistart import FEW_STATES, MANY_STATES
from .anchored import Anchored
from .network import Branches

FIT_DEGREE = 16  # the largest n, since the law is evaluated in monomials
FIT_UNKNOWNS = 4096  # the largest n·rank², which is the size of one core's least-squares problem
TRAJECTORIES = 8192  # the largest value of the option `trajectories`

_SIZES = ((5, 3), (7, 5), (9, 7))  # n and rank: each takes over when the last stops gaining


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
    stored: dict[str, Any]


def read(problem: Standard, seed: int, given: dict[str, Any]) -> Options:
    units, audit = problem.units, checks.flag("audit", given["audit"])
    if problem.region is not None and not audit:
        raise ValueError(
            "a law learns its state constraints from optimal trajectories, so it needs audit=True"
        )
    tol = checks.positive("tol", given["tol"], below=1)
    sizes = _sizes(given["n"], given["rank"])
    trajectories = checks.integer("trajectories", given["trajectories"], 8, TRAJECTORIES)
    axes, widths = _axes(problem.dim, given["coordinates"], given["scales"])
    horizon, time_step = (
        None if given[name] is None else checks.positive(name, given[name])
        for name in ("horizon", "time_step")
    )
    arrays = {"sizes": sizes, "coordinates": axes, "scales": widths}
    stored: dict[str, Any] = {name: np.asarray(part).tolist() for name, part in arrays.items()}
    stored |= {"tol": tol, "seed": seed, "trajectories": trajectories}
    stored |= {"horizon": horizon, "time_step": time_step, "audit": audit}
    if isinstance(axes, np.ndarray):
        axes = axes * units.scale
    elif widths is not None:  # chosen coordinates are measured in √(running cost)
        widths = widths / np.sqrt(units.cost)
    return Options(
        sizes=sizes,
        size_is_free=given["n"] is None and given["rank"] is None,
        coordinates=axes,
        scales=widths,
        trajectories=trajectories,
        tol=tol,
        horizon=horizon and horizon / units.time,
        time_step=time_step and time_step / units.time,
        audit=audit,
        fit_value=checks.flag("fit_value", given["fit_value"]),
        stored=stored,
    )


def _sizes(n: int | None, rank: int | None) -> list[tuple[int, int]]:
    """The stages that lead up to the degree and rank asked for."""
    n = _SIZES[-1][0] if n is None else checks.integer("n", n, 3, FIT_DEGREE)
    rank = _SIZES[-1][1] if rank is None else checks.integer("rank", rank, 1)
    checks.integer("n·rank²", n * rank**2, 1, FIT_UNKNOWNS)
    return list(dict.fromkeys([*((min(m, n), min(r, rank)) for m, r in _SIZES), (n, rank)]))


def _axes(d: int, coordinates: Any, scales: Any) -> tuple[int | Array | None, Array | None]:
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


def on_model(options: dict[str, Any], lift: Array | None) -> dict[str, Any]:
    """The options for a reduced model. Only a matrix of coordinates refers to the full states."""
    if lift is None or checks.is_count(options.get("coordinates", 0), lift.shape[1]):
        return options
    axes = checks.states("coordinates", options["coordinates"], lift.shape[1])
    return options | {"coordinates": axes @ lift.T}


class Effort(NamedTuple):
    """The numbers of initial states that training and the audit spend on a plant."""

    first: int  # in the first search
    searches: int  # in each half of a training round
    runs: int  # likewise, of the law alone
    audited: int  # of the auditor's states. The others are added if the law fails from them
    guesses: int  # for each of those
    screened: int  # further runs of an audit, of which
    suspects: int  # so many of each kind are searched from

    @staticmethod
    def of(problem: Standard) -> Effort:
        return next(effort for most, effort in _EFFORT.items() if problem.dim <= most)


# By the most states that a plant may have.
_EFFORT = {
    FEW_STATES: Effort(48, 208, 384, 64, 4, 1536, 6),
    MANY_STATES: Effort(48, 96, 256, 40, 3, 384, 3),
    np.inf: Effort(24, 48, 96, 20, 2, 96, 1),
}


# Initial states: to train on, to choose between laws by, and to report on.


_SET_ASIDE = 128  # the number of validation states, and also that of held-out states
_ENOUGH = 64  # from this many given states on, a sixth of them goes to each of those two sets


class InitialStates:
    """A sampler gives fresh states for ever. A finite array is split, and its states are jittered.

    The jitter stays in the span of the given states, so smooth PDE states stay smooth.

    Attributes:
        validation: the states by which a solve accepts steps, compares laws and stops.
        held_out: those of the report. Nothing depends on them but the choice of `law.value`.
    """

    def __init__(self, problem: Standard, seed: int) -> None:
        self.problem, self.effort = problem, Effort.of(problem)
        self.pool: Array | None = None
        rngs = stream(seed, "validation"), stream(seed, "held out")
        if problem.pool is None:
            self.validation, self.held_out = (problem.draw(rng, _SET_ASIDE) for rng in rngs)
        else:
            given = rngs[0].permutation(problem.pool)
            spare = min(len(given) // 6, _SET_ASIDE) if len(given) >= _ENOUGH else 0
            first, second, self.pool = np.split(given, [spare, 2 * spare])
            self.validation, self.held_out = (
                self.admitted(
                    np.vstack([own, _jittered(own if spare else given, _SET_ASIDE - spare, rng)])
                )
                for own, rng in zip((first, second), rngs, strict=True)
            )
        if not self.validation.any():
            raise ValueError("initial_states must not all be the origin, or the equilibrium")

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        if self.pool is None:
            return self.problem.draw(rng, count)
        return self.admitted(_jittered(self.pool, count, rng))

    def admitted(self, x: Array) -> Array:
        """With states that keep the constraints in place of any that do not."""
        region = self.problem.region
        return (
            x if region is None else np.where(region.holds(x)[:, None], x, region.make_feasible(x))
        )


def _jittered(pool: Array, count: int, rng: np.random.Generator) -> Array:
    picked = pool[rng.integers(len(pool), size=(count, 5))]
    noise = np.einsum("pj,pjd->pd", rng.standard_normal((count, 4)) / 2, picked[:, 1:])
    return picked[:, 0] + 0.2 * len(pool) ** -0.2 * noise


# The things that can steer a trajectory law.


@dataclass(frozen=True, eq=False)
class Steering:
    """A form, the actuator that its law keeps, and its w at any state, wrapped or not."""

    name: Literal["exact Riccati solution", "lqr", "smooth", "switching"]
    form: Any
    actuator: Actuator
    demand: Batched

    @classmethod
    def lqr(cls, regulator: Regulator) -> Steering:
        at_origin = Actuator(regulator.problem.actuator.offset)
        return cls("lqr", Quadratic(regulator.matrix), at_origin, regulator)

    @classmethod
    def riccati(cls, regulator: Regulator) -> Steering:
        """LQR's V, with the plant's own g."""
        problem, value = regulator.problem, Quadratic(regulator.matrix)
        g = problem.actuator
        return cls("exact Riccati solution", value, g, lambda x: value.demand(problem.wrap(x), g))

    @classmethod
    def smooth(cls, problem: Standard, value: Anchored) -> Steering:
        g = problem.actuator
        return cls("smooth", value, g, lambda x: g.demand(x, value(problem.wrap(x))[1]))

    @classmethod
    def switching(cls, problem: Standard, branches: Branches) -> Steering:
        return cls("switching", branches, Actuator(problem.actuator.offset), branches.quick())
