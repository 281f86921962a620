"""The plant of a problem that does not come to rest, and its optima up to a horizon."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arguments.matrices import ROUNDING
from ...open_loop import SearchedPlant, demand_of
from ...open_loop.derivatives import Derivatives
from ...open_loop.flow import OptimiserFlow, Trajectories
from ...open_loop.ilqr import Linearisation, limited
from ...open_loop.multistart import ROUGH, Optimiser, enforce_constraints, replay
from ...problem.problem import Problem
from ...simulation.control import Feedback, controller, require_long_enough
from ...simulation.exponential import Exponentials
from ...simulation.integration import Integration
from ...simulation.integrator import integrate
from ...simulation.run import Run
from ...simulation.times import USUAL_LENGTH, Times
from ...standard import differences
from ...standard.problem import Standard
from ...standard.regulator import Regulator
from ...streams import stream
from ...tensor.linalg import Array, Indices
from ..constraints.region import StatePenalty
from . import ends_at, final_cost, noisy
from .horizon import convex

_BUDGET = 200  # the number of guesses is this, over the number of entries in all initial states
_FEWEST = 4  # the fewest guesses from an initial state
_MOST = 36  # the most guesses from an initial state


_FADING = 10  # a discounted run with noise goes on until the discount has this exponent


class _ToHorizon(Integration):
    def verdict(self) -> tuple[str, float]:
        if not ends_at(self.problem, self.t[-1]):
            return "unsettled", 0.0
        return "completed", final_cost(self.problem, self.y[-1][None, :-1])[0]


class FinitePlant(SearchedPlant):
    def __init__(self, stated: Problem) -> None:
        super().__init__(stated.standard)
        self.horizon, self.discount = stated.horizon, stated.discount

    def final_time(self, given: float | None) -> float:
        if given is None:
            return self.horizon or (_FADING / self.discount if self.discount else USUAL_LENGTH)
        t_final = super().final_time(given)
        if self.horizon is None or t_final <= self.horizon * (1 - ROUNDING):
            return t_final
        if t_final > self.horizon * (1 + ROUNDING):
            raise ValueError(
                f"t_final = {t_final:g} is past the problem's horizon {self.horizon:g}"
            )
        return self.horizon

    def simulate(
        self, law: Feedback, x0: Array, times: Times, rtol: float | None, paths: int, seed: int
    ) -> Run:
        if self.problem.noise is None:
            return super().simulate(law, x0, times, rtol, paths, seed)
        control = controller(self.problem, law)  # paths are repeated, so it can have no memory
        return noisy.run(self.problem, control, x0, times, paths, seed, rtol)

    def run(self, law: Feedback, x0: Array, times: Times, rtol: float | None = None) -> Run:
        control = controller(self.problem, law, times.period is not None)
        return integrate(self.problem, control, x0, times, rtol or self.rtol, _ToHorizon)

    def _optimiser(self, initial_states: Array, guess: Feedback, seed: int) -> Optimiser:
        problem, rng = self.problem, stream(seed, "guesses")
        law = None if guess is None else demand_of(problem, controller(problem, guess))
        require_long_enough(guess, self.final_time(None))
        typical = np.vstack([initial_states[:8], problem.uniform(rng, 256), 0 * initial_states[:1]])
        flow = FiniteFlow.to_horizon(problem, problem.make_feasible(typical))
        guesses = int(np.clip(_BUDGET // initial_states.size, _FEWEST, _MOST))
        return FiniteOptimiser(FiniteLinearisation(flow, None), rng, guesses, timed_law=law)

    def _rivals(
        self, flow: OptimiserFlow, found: list[Run], x0: Array, guess: Feedback
    ) -> list[Run]:
        return [self.run(guess, x0, Times(self.final_time(None)))]


# The search for a problem with a horizon, whose trajectories end there and need not converge.


_LONGEST = 8  # steps that make up the horizon, at level 0
# The levels of the guesses' steps. A finer one is tried only for initial states that have no
# trajectory yet.
_FIRST_LEVELS = (-3, -5, -7, -9)
_REGRIDS = 12  # the most refinements of the time grid
_AT_BOUND = 0.95  # an input at this fraction of its bound has little left to correct with
_STEP = 1e-3  # the finite-difference step for a Hessian
_FEW_STATES = 6  # up to this many states, the state cost's Hessian is computed at every node


class FiniteFlow(OptimiserFlow):
    """It has no LQR, so its `lqr` is zero, and only holds the cost's curvature at the centre."""

    @classmethod
    def to_horizon(cls, problem: Standard, typical: Array) -> FiniteFlow:
        """A terminal cost that is negative at some `typical` state is raised by a constant."""
        low = 0.0
        if (final := problem.terminal_cost) is not None and (least := final(typical).min()) < 0:
            low = 2 * least
            problem = replace(problem, terminal_cost=lambda y: final(y) - low)
        assert problem.horizon is not None
        derivatives = Derivatives(problem, typical[:16])
        none = Regulator(problem, convex(derivatives.q), 0 * derivatives.q, 0.0)
        steps = Exponentials(derivatives.a, problem.horizon / _LONGEST)
        state_penalty = StatePenalty(problem.region) if problem.region else None
        flow = cls(
            problem,
            none,
            steps,
            steps,
            problem.horizon,
            derivatives=derivatives,
            state_penalty=state_penalty,
        )
        return replace(flow, left_out=float(problem.discount_factor(problem.horizon) * low))

    def final_cost(self, x: Array) -> Array:
        return final_cost(self.problem, x)

    def careful(self) -> Self:
        return replace(self, exact=True)


class FiniteLinearisation(Linearisation):
    def terminal(self, x: Array) -> Iterator[tuple[Array, Array]]:
        if (cost := self.flow.problem.terminal_cost) is not None:
            yield differences.jacobian(cost, x[-1], _STEP / 100), _hessians(cost, x[-1])

    def cost_hessians(self, x: Array) -> Callable[[int, Array], Array]:
        flow, d = self.flow, x.shape[2]
        if flow.derivatives.quadratic or d > _FEW_STATES:
            return lambda j, gradient: 2 * flow.lqr.weight
        found = _hessians(flow.problem.state_cost, x.reshape(-1, d)).reshape(*x.shape, d)
        return lambda j, gradient: found[j]


def _hessians(function: Callable[[Array], Array], x: Array) -> Array:
    def gradient(y: Array) -> Array:
        return differences.jacobian(function, y, _STEP)

    rows = max(1, 2**22 // x.shape[1] ** 3)  # at once
    parts = [differences.jacobian(gradient, x[i : i + rows], _STEP) for i in range(0, len(x), rows)]
    return convex(np.nan_to_num(np.concatenate(parts), posinf=0, neginf=0))


@dataclass(frozen=True)
class FiniteOptimiser(Optimiser):
    """`timed_law` gives w at states and a time. Its trajectory is the first guess."""

    timed_law: Callable[[Array, float], Array] | None = None

    def __call__(self, initial_states: Array, tol: float = ROUGH) -> Iterator[Trajectories]:
        wanted = np.arange(len(initial_states))
        for level in _FIRST_LEVELS:
            if not len(wanted):
                return
            # At rest any step looks exact. Yet a long one is unstable, which a trajectory would
            # exploit.
            optimiser = replace(self, coarsest=level)
            with np.errstate(all="ignore"):
                batch = self._guessed(initial_states[wanted], wanted, level)
                self._confirmed(batch)
                if len(batch := optimiser._compete(batch)):
                    batch = optimiser._refine(batch, tol, 0.98, _REGRIDS)
                    batch = self._real(enforce_constraints(self.model, batch, tol))
            if len(batch):
                yield batch
            wanted = np.setdiff1d(wanted, batch.start)
        blocked = np.isin(np.arange(len(initial_states)), wanted)
        yield from (batch for _, batch in self._round_obstacles(initial_states, blocked, tol))

    def _real(self, batch: Trajectories) -> Trajectories:
        """Without those that leave their course in shorter steps, unless a bound explains it.

        Such a trajectory lives on the error of a long step, and may be far cheaper than the
        optimum.
        """
        if not len(batch):
            return batch
        penalty = self.flow.problem.penalty
        pinned = np.abs(penalty.control(batch.w)) >= _AT_BOUND * penalty.reach(batch.w)
        return batch[replay(self.model, batch).on_course | pinned.any(axis=(0, 2))]

    def _guessed(self, initial_states: Array, numbers: Indices, level: int) -> Trajectories:
        """Half follow the law or a sine. The others steer to a point of the box, and stay there."""
        flow, rng, problem = self.flow, self.rng, self.flow.problem
        x = [initial_states.repeat(self.guesses, 0)]
        place = np.tile(np.arange(self.guesses), len(initial_states))
        count, shape = _LONGEST * 2**-level, (len(place), problem.inputs)
        shares = np.arange(count + 1)[:, None, None] / count
        size = (place > 2)[:, None] * 10 ** rng.uniform(-0.7, 0.5, shape)
        w = size * np.sin(rng.uniform(0, 4 * np.pi, shape) * shares[:-1] + rng.uniform(0, 7, shape))
        for j in range(count):
            if self.timed_law is not None:
                states = np.nan_to_num(x[-1][place == 0], posinf=0, neginf=0)
                w[j, place == 0] = self.timed_law(states, (j + 0.5) / count * flow.horizon)
            w[j] = limited(problem.penalty, w[j])
            x.append(flow.step_held(level, x[-1], problem.penalty.control(w[j]))[0])
        paths, steered = np.array(x), place % 2 == 1
        goals = (place > 1)[:, None] * problem.uniform(rng, len(place))
        way = np.minimum(shares / 10 ** rng.uniform(-1, 0, (len(place), 1)), 1)
        paths[:, steered] = (x[0] + way * (goals - x[0]))[:, steered]
        w[:, steered] = 0
        return Trajectories.guessed(np.full(count, level), paths, w, numbers.repeat(self.guesses))
