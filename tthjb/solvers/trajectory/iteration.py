"""The loop of the trajectory method: simulate, fit, and keep the step if held-out states gain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks, limits
from ...core.actuator import Actuator
from ...core.anchored import Anchored
from ...core.law import Law
from ...core.problem import Problem, States
from ...core.report import Report
from ...core.values import Quadratic, Value
from ...tensor.linalg import Array, Indices
from .. import driver
from . import ansatz, fit, lessons
from .adjoint import Samples
from .completion import complete
from .flow import Flow, Paths
from .starts import Starts

_SIZES = ((5, 3), (7, 5), (9, 7))  # n and rank: each takes over when the last stops gaining
# A last stage has thrice the trajectories. It runs if the residual is above its threshold. Many
# coordinates lack data sooner than they lack degrees of freedom.
_LAST_STAGE = {"few": ((12, 9), 0.03), "many": ((9, 8), 0.008)}
_MEMORY = 3  # evaluations of earlier laws that a fit reuses
_STALE = 0.03  # a gain that outdates them
_MAX_DAMPING = 0.8


@dataclass(frozen=True, kw_only=True)
class TrajectoryState(driver.State):
    value: Anchored
    costs: Array  # of the held-out states
    samples: list[Samples]  # of the last few evaluations
    hard: Array  # training starts that were lost, to be tried again
    gains: list[float]  # of the steps at this stage
    stage: int = 0
    slack: int = 0  # notches by which the control bound is still relaxed
    damping: float = 0.5


class Trajectory:
    """`tthjb.solve` documents the options."""

    name = "trajectory"
    classes: tuple[type, ...] = (driver.State, TrajectoryState, Anchored, Samples)
    shown: tuple[str, ...] = ("cost", "lost", "rank")

    def __init__(
        self,
        problem: Problem,
        seed: int,
        threads: int | None,
        n: int | None = None,
        tol: float = 1e-3,
        initial_states: States | None = None,
        coordinates: int | ArrayLike | None = None,
        scales: ArrayLike | None = None,
        rank: int | None = None,
        horizon: float | None = None,
        time_step: float | None = None,
        trajectories: int = 128,
    ) -> None:
        if initial_states is not None:
            problem = problem.replace(initial_states=initial_states)
        self.stated, self.problem, self.seed = problem, problem.standard, seed
        units = self.problem.units
        self.tol = checks.positive("tol", tol, below=1)
        self.trajectories = checks.integer("trajectories", trajectories, 8, limits.TRAJECTORIES)
        self.sizes = _sizes(n, rank)
        self.coordinates, self.scales = _axes(problem.dim, coordinates, scales)
        horizon = None if horizon is None else checks.positive("horizon", horizon)
        time_step = None if time_step is None else checks.positive("time_step", time_step)
        given = {"sizes": self.sizes, "coordinates": self.coordinates, "scales": self.scales}
        self.options: dict[str, Any] = {k: np.asarray(v).tolist() for k, v in given.items()}
        self.options |= {"tol": self.tol, "seed": seed, "trajectories": self.trajectories}
        self.options |= {"horizon": horizon, "time_step": time_step}
        if isinstance(self.coordinates, np.ndarray):
            self.coordinates = self.coordinates * units.scale
        elif self.scales is not None:  # chosen coordinates are measured in √(running cost)
            self.scales = self.scales / np.sqrt(units.cost)
        horizon, time_step = (t and t / units.time for t in (horizon, time_step))
        self.starts = Starts(self.problem, np.random.default_rng([seed, 0]))
        self.flow = Flow(self.problem, self.starts.held_out, horizon, time_step)
        batch = len(self.starts.held_out) + 3 * self.trajectories
        if (needed := 8e-9 * self.flow.max_steps * batch * problem.dim) > limits.MEMORY_GB:
            raise ValueError(
                f"the trajectories would need {needed:.3g} GB, past the limit of "
                f"{limits.MEMORY_GB:g}. Use fewer trajectories, a longer time_step or a "
                "shorter horizon"
            )
        self.may_grow = n is None and rank is None
        self.relaxed = cache(self.flow.relaxed)
        self.exact = self._riccati_is_exact()

    def _riccati_is_exact(self) -> bool:
        """Whether x'Px solves the HJB equation, at the starts, nearer in and in the box."""
        problem, held = self.problem, self.starts.held_out
        x = np.vstack([held, 0.3 * held, problem.uniform(np.random.default_rng(0), 64)])
        terms = problem.hjb_terms(x, *Quadratic(self.flow.matrix)(x))
        return bool((np.abs(terms.sum(axis=0)) <= 1e-6 * np.abs(terms).sum(axis=0)).all())

    def start(self) -> TrajectoryState | driver.State:
        if self.exact:
            return driver.State(outcome="converged")
        rng = np.random.default_rng([self.seed, 1])
        starts, tried = self.starts.draw(rng, 24), []
        # Where a tight bound defeats every simple law, begin under a looser one.
        for slack in (0,) if not self.problem.penalty.bounded else (0, 4, 8, 12):
            base, lost = ansatz.best_base(self.relaxed(slack), starts)
            tried.append((lost, slack, base))
            if lost <= 2:
                break
        _, slack, base = min(tried, key=lambda found: found[:2])
        state = self._survey(base, slack, rng)
        value = ansatz.choose(self.flow, base, state.samples[0], self.coordinates, self.scales)
        if self.scales is None:
            value = fit.rescale(self.relaxed(slack).problem, value, state.samples[0], rng)
        return replace(state, value=ansatz.enlarge(value, *self.sizes[0], rng))

    def resume(self, state: TrajectoryState) -> TrajectoryState:
        return state

    def _survey(self, value: Anchored, slack: int, rng: np.random.Generator) -> TrajectoryState:
        flow = self.relaxed(slack)
        costs, paths, rows = self._trial(flow, value, self.starts.draw(rng, self.trajectories))
        samples, hard = lessons.learn(flow, value, paths, rows)
        return TrajectoryState(
            value=value, costs=costs, samples=[samples], hard=hard, gains=[], slack=slack
        )

    def _trial(self, flow: Flow, value: Anchored, starts: Array) -> tuple[Array, Paths, Indices]:
        """The held-out costs, and the batch that also ran the training `starts`, in these rows."""
        held = len(self.starts.held_out)
        paths = flow.follow(value, np.vstack([self.starts.held_out, starts]))
        return paths.cost[:held], paths, np.arange(held, len(paths.cost))

    def step(self, state: TrajectoryState) -> TrajectoryState:
        rng = np.random.default_rng([self.seed, 2, len(state.history)])
        flow, samples = self.relaxed(state.slack), Samples.join(state.samples)
        value, residual = fit.improve(flow.problem, state.value, samples, state.damping, rng)
        count = self.trajectories * (3 if state.stage == len(self.sizes) else 1)
        starts = np.vstack([self.starts.draw(rng, count - len(state.hard)), state.hard])
        costs, paths, rows = self._trial(flow, value, starts)
        before, after = ansatz.scores(np.array([state.costs, costs]))
        gain = float(before - after)
        record = {"cost": self._mean(costs), "lost": int(np.isinf(costs).sum()), "gain": gain}
        record |= {"residual": residual, "damping": state.damping, "accepted": gain > 0}
        record |= {"rank": max(value.train.ranks), "slack": state.slack}
        if gain > 0:
            samples, hard = lessons.learn(flow, value, paths, rows)
            state = replace(state, value=value, costs=costs, hard=hard)
        else:
            samples = lessons.retrace(flow, state.value, paths, rows, rng)
        state = replace(
            state,
            history=[*state.history, record],
            gains=[*state.gains, max(gain, 0)],
            samples=[samples, *state.samples[: _MEMORY if gain < _STALE else 0]],
            damping=min(1.5 * state.damping, _MAX_DAMPING) if gain > 0 else state.damping / 2,
        )
        return self._promote(state, residual, rng)

    def _promote(
        self, state: TrajectoryState, residual: float, rng: np.random.Generator
    ) -> TrajectoryState:
        """When steps gain little: tighten the bound, or else enlarge the train, or else stop."""
        gains, lost = state.gains, np.isinf(state.costs).any()
        if state.slack:
            # A rejected step, or a lost start, says that this bound is not mastered yet.
            if gains[-1] > 0.05 or (len(gains) < 5 and (lost or gains[-1] == 0)):
                return state
            tighter = self._survey(state.value, state.slack - 1 - state.slack // 4, rng)
            return replace(tighter, history=state.history)
        last = state.stage + 1 >= len(self.sizes)
        patience, enough = (4, self.tol) if last else (3, 10 * self.tol)
        if len(gains) < patience or sum(gains[-patience:]) > enough:
            return state
        size, threshold = _LAST_STAGE["few" if len(state.value.train) <= 5 else "many"]
        extended = self.may_grow and (lost or residual > threshold)
        sizes = [*self.sizes, size] if extended else self.sizes
        if state.stage + 1 >= len(sizes):
            return replace(state, outcome="converged")
        value = ansatz.enlarge(state.value, *sizes[state.stage + 1], rng)
        damping = max(state.damping, 0.3)
        return replace(state, value=value, stage=state.stage + 1, gains=[], damping=damping)

    def finish(self, state: TrajectoryState) -> Law:
        linear, held = Quadratic(self.flow.matrix), self.starts.held_out
        details: dict[str, Any] = {"tol": self.tol, "seed": self.seed}
        if self.exact:
            report = Report(self.name, details=details | {"kept": "exact Riccati solution"})
            return self._law(linear, self.problem.actuator, report)
        value: Value = state.value
        costs = self.flow.follow(value, held).cost if state.slack else state.costs
        baseline, actuator = self.flow.follow_lqr(held).cost, self.problem.actuator
        report = Report(self.name, ranks=state.value.train.ranks[1:-1] or (1,), details=details)
        report.residual = state.history[-1]["residual"] if state.history else 1.0
        details |= {"n": state.value.train.shape[0], "coordinates": len(state.value.train)}
        if _no_worse(baseline, costs):
            value, costs, details["kept"] = linear, baseline, "lqr"
            actuator = Actuator(actuator.offset)
        else:
            rng = np.random.default_rng([self.seed, 3])
            fuller = complete(self.flow, state.value, Samples.join(state.samples), rng)
            value = min(value, fuller, key=lambda v: _value_error(v, held, costs))
        details["value_error"], lost = _value_error(value, held, costs), np.isinf(costs)
        details |= {
            "held_out_cost": self._mean(costs),
            "held_out_stabilised": float(1 - lost.mean()),
        }
        details |= {
            "lqr_cost": self._mean(baseline),
            "lost_states": self.problem.units.user_state(held[lost]),
        }
        details |= {"lqr_stabilised": float(np.isfinite(baseline).mean())}
        if lost.any():
            report.message = (
                f"{lost.sum()} of {len(lost)} held-out initial states are not brought to the "
                'origin. They are in report.details["lost_states"]; tthjb.open_loop tells '
                "whether any control saves them"
            )
        return self._law(value, actuator, report)

    def _law(self, value: Value, actuator: Actuator, report: Report) -> Law:
        return Law(value, actuator, self.problem.penalty.constraint, self.problem.units, report)

    def _mean(self, costs: Array) -> float:
        """Over the trajectories that arrived, in the user's units."""
        arrived = costs[np.isfinite(costs)]
        return float(arrived.mean()) * self.problem.units.value if len(arrived) else np.inf


def _value_error(value: Value, x: Array, costs: Array) -> float:
    """The median relative distance of V from what its law costs."""
    known = np.isfinite(costs) & (costs > 0)
    return float(np.median(np.abs(value(x[known])[0] / costs[known] - 1))) if known.any() else 1.0


def _no_worse(first: Array, second: Array) -> bool:
    """Whether the `first` costs win or tie, by their score or by their plain mean."""
    scores, both = ansatz.scores(np.array([first, second])), np.isfinite(first + second)
    as_safe = np.isinf(first).sum() <= np.isinf(second).sum()
    return bool(as_safe and (scores[0] <= scores[1] or first[both].sum() <= second[both].sum()))


def _sizes(n: int | None, rank: int | None) -> list[tuple[int, int]]:
    """The stages that lead up to the degree and rank asked for."""
    n = _SIZES[-1][0] if n is None else checks.integer("n", n, 3, limits.FIT_DEGREE)
    rank = _SIZES[-1][1] if rank is None else checks.integer("rank", rank, 1)
    checks.integer("n·rank²", n * rank**2, 1, limits.FIT_UNKNOWNS)
    return list(dict.fromkeys([*((min(m, n), min(r, rank)) for m, r in _SIZES), (n, rank)]))


def _axes(d: int, coordinates: Any, scales: Any) -> tuple[int | Array | None, Array | None]:
    if coordinates is None:
        if scales is not None:
            raise ValueError("scales belong to coordinates: give those too, or their number")
        return None, None
    if np.ndim(coordinates) == 0:
        coordinates = k = checks.integer("coordinates", coordinates, 1, d)
    else:
        coordinates = checks.states("coordinates", coordinates, d)
        k = checks.integer("the number of coordinates", len(coordinates), 1, d)
    return coordinates, None if scales is None else checks.positives("scales", scales, k, "axis")
