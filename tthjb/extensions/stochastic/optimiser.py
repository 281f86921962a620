"""The search for a problem with a horizon, whose trajectories end there and need not converge."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...law.slices import convex
from ...open_loop.constraints import enforce_constraints
from ...open_loop.derivatives import Derivatives
from ...open_loop.flow import OptimiserFlow
from ...open_loop.ilqr import limited
from ...open_loop.linearisation import Linearisation
from ...open_loop.multistart import ROUGH, Optimiser
from ...open_loop.replay import replay
from ...open_loop.state_penalty import StatePenalty
from ...open_loop.trajectories import Trajectories
from ...simulation.exponential import Exponentials
from ...standard import differences
from ...standard.problem import Standard
from ...standard.regulator import Regulator
from ...tensor.linalg import Array, Indices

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
        return self.problem.final_cost(x)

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
        hessians = _hessians(flow.problem.state_cost, x.reshape(-1, d)).reshape(*x.shape, d)
        return lambda j, gradient: hessians[j]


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
