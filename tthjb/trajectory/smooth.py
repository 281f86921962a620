"""The tensor train: simulate, fit V to the costates, and keep the step if it lowers the cost."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arguments import checks
from ..check.check import Check
from ..check.comparison import improvement
from ..check.states import SET_ASIDE
from ..checkpoint import STATE_FIELDS, Packed, Tag
from ..driver import Solver, State
from ..law.law import Law
from ..law.report import Report
from ..open_loop.flow import OptimiserFlow
from ..simulation.batch import Paths, follow
from ..streams import stream
from ..tensor.linalg import Array, Indices, svd
from ..tensor.train import TT
from . import anchored, fit, stored
from .anchored import Anchored
from .fit import Samples, evaluate
from .options import Options

_MEMORY = 8  # a fit reuses the samples from this many earlier laws
_STALE = 0.03  # it drops them after a step that lowers the mean log cost by this much
_MAX_DAMPING = 0.8  # the largest θ of fit.py
_TRIAL_STATES = 24  # the number of initial states from which the bases are tried
# A law is worst from its costliest initial states, of which a random draw holds few. So this share
# of the training states are those with the highest V, among so many times as many in all.
_COSTLY, _CANDIDATES = 0.25, 4
# Where runs have failed, the last gains lie at the edge of the basin, which few states reach. So
# they are summed over this many steps.
_PATIENCE_AT_EDGE = 10
# The fit is given up if, after so many steps, one initial state in ten has a gap over this.
_HOPELESS = {2: 2.0, 4: 0.5, 8: 0.2}


class NoTrajectory(ValueError):
    """No run has converged, so there is nothing to fit."""


@dataclass(frozen=True, kw_only=True)
class TrajectoryState(State):
    value: Anchored
    costs: Array  # of the first validation states
    samples: list[Samples]  # of the last few evaluations
    gains: list[float]  # the falls of the mean log cost in the steps of this stage
    stage: int = 0
    damping: float = 0.5


class TensorTrainFit(Solver):
    """Policy iteration along trajectories."""

    name = "tensor train"
    shown = {"cost": ".4g", "lost": "d", "rank": "d"}
    checks_clock = True
    tags = {
        "TT": Tag(TT, "cores"),
        "TrajectoryState": Tag(
            TrajectoryState,
            f"{STATE_FIELDS} value costs samples gains stage damping",
            retired=("finished", "optima", "shown"),
        ),
        "Anchored": Tag(Anchored, "matrix profile coordinates scales train"),
        "Samples": Tag(Samples, "x cost gradient weight fold"),
    }

    def __init__(self, check: Check, chosen: Options) -> None:
        self.check, self.problem = check, check.problem
        self.chosen, self.options = chosen, chosen.stored
        self.validation = check.states.validation[:SET_ASIDE]
        self.flow = check.flow.private().as_chosen(chosen.horizon, chosen.time_step)
        checks.require_room(
            "the trajectories",
            self.flow.max_steps * (SET_ASIDE + chosen.trajectories) * self.problem.dim,
            "Use fewer trajectories, a longer time_step or a shorter horizon",
        )

    def migrated(self, state: Packed, version: int) -> Packed | None:
        return stored.migrated_fit(state, version, self.problem.units)

    def _rng(self, *place: int | str) -> np.random.Generator:
        return stream(self.check.seed, "training", *place)

    def start(self) -> TrajectoryState:
        rng, chosen = self._rng("first law"), self.chosen
        base = anchored.best_base(self.flow, self.check.states.draw(rng, _TRIAL_STATES))
        costs, samples = self._evaluated(base, rng)
        value = choose_coordinates(base, samples, chosen.coordinates, chosen.scales)
        value = enlarge(value, *chosen.sizes[0], rng)
        return TrajectoryState(value=value, costs=costs, samples=[samples], gains=[])

    def resume(self, state: TrajectoryState) -> TrajectoryState:
        """What an earlier format lacks is computed again."""
        if state.outcome or (state.samples and len(state.costs)):
            return state
        costs, samples = self._evaluated(state.value, self._rng("resume"))
        return replace(state, costs=costs, samples=state.samples or [samples])

    def phase(self, state: TrajectoryState) -> str:
        return "fitting along trajectories"

    def law(self, state: TrajectoryState) -> Law:
        train = state.value.train
        report = Report("trajectory", ranks=train.ranks[1:-1] or (1,))
        report.residual = state.history[-1]["residual"] if state.history else 1.0
        report.details = {"n": train.shape[0], "coordinates": len(train), "tol": self.chosen.tol}
        return Law.of(self.problem, state.value, report)

    def _evaluated(self, value: Anchored, rng: np.random.Generator) -> tuple[Array, Samples]:
        initial_states = self.check.states.draw(rng, self.chosen.trajectories)
        costs, paths, rows = self._trial(value, initial_states)
        return costs, collect(self.flow, value, paths, rows)

    def _training_states(self, value: Anchored, rng: np.random.Generator) -> Array:
        count, draw = self.chosen.trajectories, self.check.states.draw
        many = draw(rng, _CANDIDATES * count)
        costliest = np.argsort(-value(self.problem.wrap(many))[0])[: int(_COSTLY * count)]
        return np.vstack([draw(rng, count - len(costliest)), many[costliest]])

    def _trial(self, value: Anchored, initial_states: Array) -> tuple[Array, Paths, Indices]:
        """The validation costs, and a batch that also ran the `initial_states`, in these rows."""
        paths = runs_under(self.flow, value, np.vstack([self.validation, initial_states]))
        return paths.cost[:SET_ASIDE], paths, np.arange(SET_ASIDE, len(paths.cost))

    def _hopeless(self, state: TrajectoryState) -> bool:
        """A user who chose the law's size gets every step of it, if it can be of use at all."""
        limits = [gap for after, gap in _HOPELESS.items() if len(state.history) >= after]
        if not limits:
            return False
        limit = min(limits) if self.chosen.size_is_free else max(limits)
        return self.check.rough_comparison(state.costs).quantile(0.9) > limit

    def step(self, state: TrajectoryState) -> TrajectoryState:
        if self.chosen.audit and self._hopeless(state):
            return replace(state, outcome="stalled")
        flow, samples = self.flow, Samples.join(state.samples)
        rng = self._rng("step", len(state.history))
        value, residual = fit.improve(flow.problem, state.value, samples, state.damping, rng)
        initial_states = self._training_states(state.value, rng)
        costs, paths, rows = self._trial(value, initial_states)
        gain = improvement(state.costs, costs)
        record = {"cost": self.problem.mean_cost(costs), "lost": int(np.isinf(costs).sum())}
        record |= {"gain": gain, "residual": residual, "damping": state.damping}
        record |= {"accepted": gain > 0, "rank": max(value.train.ranks)}
        if gain > 0:
            state = replace(state, value=value, costs=costs)
        else:  # more data for the law that stays
            paths = runs_under(flow, state.value, initial_states)
            rows = np.arange(len(initial_states))
        samples = collect(flow, state.value, paths, rows)
        state = replace(
            state,
            history=[*state.history, record],
            gains=[*state.gains, max(gain, 0)],
            samples=[samples, *state.samples[: _MEMORY if gain < _STALE else 0]],
            damping=min(1.5 * state.damping, _MAX_DAMPING) if gain > 0 else state.damping / 2,
        )
        return self._grow(state, rng)

    def _grow(self, state: TrajectoryState, rng: np.random.Generator) -> TrajectoryState:
        """When several steps together gain little, enlarge the train or else finish."""
        sizes, tol = self.chosen.sizes, self.chosen.tol
        last = state.stage + 1 >= len(sizes)
        patience, enough = (4, tol) if last else (3, 10 * tol)
        if last and any(step["lost"] for step in state.history):
            patience = _PATIENCE_AT_EDGE
        if len(state.gains) < patience or sum(state.gains[-patience:]) > enough:
            return state
        if last:
            return replace(state, outcome="converged")
        value = enlarge(state.value, *sizes[state.stage + 1], rng)
        damping = max(state.damping, 0.3)
        return replace(state, value=value, stage=state.stage + 1, gains=[], damping=damping)


# Training data for the smooth law: samples of the runs that converged, and from near the others.


# If the law fails from an initial state, it is tried from these multiples of that state.
_NEAR = np.array([0.96, 0.9, 0.8, 0.6])
_FAR = 0.6 ** np.arange(2, 30, 3)  # and from these, if there is still no data at all
_RETRIED_ONE_IN = 8  # at most one unstabilised initial state in so many runs is tried again


def collect(flow: OptimiserFlow, value: Anchored, paths: Paths, rows: Indices) -> Samples:
    """Samples from the trajectories `rows`, which followed `value`.

    An unstabilised initial state is drawn towards the origin until it is stabilised. The fit then
    sees the edge of the basin, and pushes it outward.
    """
    stabilised = rows[paths.usable[rows]]
    most = max(len(rows) // _RETRIED_ONE_IN, 1)
    unstabilised = paths.x[0, rows[np.isinf(paths.cost[rows])]][:most]
    parts = [evaluate(flow, value, paths, stabilised)] if len(stabilised) else []
    for shares in (_NEAR, _FAR):
        if len(unstabilised) and (shares is _NEAR or not parts):
            nearer = runs_under(flow, value, np.concatenate(shares[:, None, None] * unstabilised))
            ok = nearer.usable.reshape(len(shares), -1)
            if ok.any():  # for each initial state, the two outermost
                outermost = np.flatnonzero(ok & (ok.cumsum(0) <= 2))
                parts.append(evaluate(flow, value, nearer, outermost))
    if not parts:
        raise NoTrajectory(
            f"no trajectory reached {flow.problem.target} at a positive cost, not even from very "
            "near it. Check state_cost, and any horizon or time_step that you gave"
        )
    return Samples.join(parts)


def runs_under(flow: OptimiserFlow, value: Anchored, initial_states: Array) -> Paths:
    return follow(flow, lambda x: value.demand(x, flow.problem.actuator), initial_states)


# Choosing the coordinates and the scales of `Anchored` from the states that runs visit.


_MAX_COORDINATES = 10  # the most coordinates that are chosen by default
_NEGLIGIBLE = 5e-3  # a direction is left out below this importance, relative to the first one's
_RESOLVED = 0.93  # the scale of a coordinate follows this quantile of its size along the runs
_WIDER = 1.3  # the scale is this multiple of that quantile
_ONSET = 0.15  # the share of the visits that lie nearer the origin than q₁


def choose_coordinates(
    base: Anchored,
    samples: Samples,
    coordinates: int | Array | None,
    scales: Array | None,
) -> Anchored:
    """`base` with coordinates and scales that suit the states it visits."""
    mass = samples.weight * samples.cost
    mass /= mass.sum()
    c = (
        coordinates
        if isinstance(coordinates, np.ndarray)
        else _balanced(base.matrix, samples, coordinates)
    )
    if scales is None:
        scales = np.array([_quantile(np.abs(z), mass, _RESOLVED) for z in c @ samples.x.T])
        scales = _WIDER * scales + 1e-12
    power, knee, _ = base.profile
    onset = _quantile(np.vecdot(samples.x @ base.matrix, samples.x), mass, _ONSET)
    knee = onset if power == 1 else knee
    zero = TT([np.zeros((1, 2, 1))] * len(c))
    return replace(
        base, profile=np.array([power, knee, onset]), coordinates=c, scales=scales, train=zero
    )


def _balanced(matrix: Array, samples: Samples, k: int | None) -> Array:
    """The directions in which the state moves most and the cost is most sensitive.

    They are rotated to the axes of the Riccati form, so that its valley lies along them.
    """
    d, root = len(matrix), np.sqrt(samples.weight)[:, None]
    x, p = root * samples.x, root * samples.gradient
    size = np.abs(np.vecdot(samples.x, samples.gradient)) / samples.cost
    p /= np.maximum(1, size / np.quantile(size, 0.9))[:, None]  # a few gradients are huge
    reach, sense = _root(x), _root(p)
    left, values, right = svd(sense.T @ reach)
    if k is None:
        needed = np.count_nonzero(values > _NEGLIGIBLE * values[0])
        k = d if d <= 4 else int(np.clip(needed, 4, _MAX_COORDINATES))
    lift, project = reach @ right[:k].T, (sense @ left[:, :k] / values[:k]).T
    axes = np.linalg.eigh(lift.T @ matrix @ lift)[1][:, ::-1]
    return axes.T @ project


def _root(rows: Array) -> Array:
    """A definite L with L L' nearly rows' rows."""
    gram = rows.T @ rows
    return np.linalg.cholesky(gram + 1e-8 * (np.trace(gram) or 1) * np.eye(len(gram)))


def _quantile(values: Array, mass: Array, level: float) -> float:
    return float(np.quantile(values, level, weights=mass, method="inverted_cdf"))


def enlarge(value: Anchored, n: int, rank: int, rng: np.random.Generator) -> Anchored:
    """The same function, in a train of degree n - 1 with room up to `rank`."""
    k, train = len(value.train), value.train
    train = train.map_modes([np.eye(n, train.shape[0])] * k)
    extra = rank - max(train.ranks) + (train.dot(train) == 0)
    if extra > 0 and k > 1:
        # New directions are of low total degree, and have no weight until they are fitted.
        cores = (
            TT.random(train.shape, extra, rng).map_modes([np.diag(0.3 ** np.arange(n))] * k).cores
        )
        for core in cores:
            core[:, 0] = np.eye(*core.shape[::2])
        train = TT(cores) * 0.0 if train.dot(train) == 0 else train + TT(cores) * 0.0
    return replace(value, train=train)
