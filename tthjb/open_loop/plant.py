"""The search for optima on a plant, with states, times and laws in the user's units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arguments.callbacks import in_batches
from ..law.law import Law
from ..paper.equation import Batched
from ..simulation.batch import follow
from ..simulation.control import Control, Feedback, controller
from ..simulation.endings import PROVEN, SETTLING, left_box
from ..simulation.flow import Flow
from ..simulation.integration import distance_of
from ..simulation.integrator import integrate
from ..simulation.plant import Design, Plant, Solved
from ..simulation.run import Run
from ..simulation.times import Times
from ..standard.problem import Standard
from ..standard.regulator import Regulator
from ..standard.spectrum import Spectrum
from ..streams import stream
from ..tensor.linalg import Array
from ..threads import limit_threads
from .flow import OptimiserFlow
from .gaps import outdone
from .guesses import Attempt
from .linearisation import Linearisation
from .multistart import FEW_STATES, FOLLOWING, MANY_STATES, PULLED, USUAL, Optimiser
from .replay import replay
from .trajectories import Trajectories

_RUNS_AT_ONCE = 128  # the most closed-loop runs in one batch
_MOST_BATCHED = 128  # the most states of a plant whose costs come from such a batch


class SearchedPlant(Plant):
    reducible = False  # whether it has a reduced model to try
    threads: int | None = 1  # that its runs gain from; None for all
    rough_rtol = 1e-5  # of a run, where many are compared

    def spectrum(self, law: Feedback) -> Spectrum:
        units, control = self.problem.units, controller(self.problem, law)
        require_stationary(control, "assess, without a horizon,")
        return self.problem.linearised_loop(
            lambda z: units.standard_input(control(units.user_state(z)))
        )[1]

    @np.errstate(all="ignore")
    def batched_costs(self, law: Feedback, x: Array) -> Array:
        """The costs of those runs that a batch shows to converge. The others are NaN.

        A batch ends a run near the target. That shows convergence only if the closed loop rests
        at the target, and is stable there. The problem must have an LQR.
        """
        problem, z = self.problem, self.problem.units.standard_state(x)
        costs = np.full(len(x), np.nan)
        if not _suits_a_batch(problem, law):
            return costs
        unconstrained = unconstrained_of(problem, controller(problem, law))
        loop, spectrum = problem.linearised_loop(
            lambda y: problem.penalty.control(unconstrained(y))
        )
        if not spectrum.stable:
            return costs
        u = problem.penalty.control(unconstrained(np.zeros((1, problem.dim))))[0]
        offset = problem.rest_offset(loop, u)
        tried = offset < PROVEN.unmoved * np.abs(z).max(axis=1).clip(max=1)
        if tried.any():
            flow = Flow.of(problem, z).precise()
            costs[tried] = in_batches(
                lambda y: follow(flow, unconstrained, y).cost, z[tried], _RUNS_AT_ONCE
            )
        return np.where(np.isinf(costs), np.nan, problem.units.value * costs)

    def fails_under_lqr(self, x: Array) -> Array:
        """From a batch of rough runs, since an exact one that spins ever faster takes very long."""
        if self.problem.dim > MANY_STATES:
            return np.zeros(len(x), bool)
        z = self.problem.units.standard_state(x)
        if not z.any():
            return np.zeros(len(x), bool)
        flow = OptimiserFlow.of(self.problem, z).careful()
        costs = in_batches(lambda rows: follow(flow, flow.lqr, rows).cost, z, _RUNS_AT_ONCE)
        return np.isinf(costs) & (flow.lqr.value(z) > 0)

    def optimum(self, x0: Array, guess: Feedback, seed: int) -> Run:
        """The cheapest run from `x0`, which is never worse than that of `guess`."""
        problem = self.problem
        with limit_threads(1), np.errstate(all="ignore"):
            z0 = problem.units.standard_state(x0[None])
            none = unreachable(problem, x0)
            if none.violation:
                return none
            optimiser = self.optimiser(z0, guess, seed)
            rests = problem.comes_to_rest
            batches = optimiser(z0, _FINE) if z0.any() or not rests else ()
            optimised = [as_run(optimiser.model, batch, x0) for batch in batches]
            rivals = self._rivals(optimiser.flow, optimised, x0, guess)
        best = min([none, *optimised, *rivals], key=lambda run: run.cost)
        least = min(run.cost for run in [none, *optimised])
        beaten = outdone(least, best.cost + _ROUNDING * problem.units.value)
        return replace(best, searched=not beaten or (rests and best.cost == 0))

    def optimal_costs(self, initial_states: Array, guess: Feedback, seed: int) -> Optima:
        """The least cost found from each state, in batches."""
        with limit_threads(1), np.errstate(all="ignore"):
            z = self.problem.units.standard_state(initial_states)
            optimiser = self.optimiser(z, guess, seed)
            costs, off_course = optimiser.costs(z, IN_BULK)
        return Optima(self.problem.units.value * (costs + optimiser.flow.left_out), off_course)

    def optimiser(self, initial_states: Array, guess: Feedback, seed: int) -> Optimiser:
        """One that suits these standard `initial_states`."""
        problem = self.problem
        control = require_stationary(
            controller(problem, guess), "the optimiser, without a horizon,"
        )
        law = None if guess is None else unconstrained_of(problem, control)
        typical = np.vstack([initial_states[:8], problem.draw(np.random.default_rng(0), 8)])
        fewest = _FEWEST[problem.dim > FEW_STATES]
        guesses = int(np.clip(_BUDGET // initial_states.size, fewest, _MOST))
        attempts: tuple[Attempt, ...] = (USUAL,)
        if len(initial_states) == 1 and problem.dim <= MANY_STATES:
            attempts = (Attempt(0.5), USUAL, Attempt(1.5), _PUSHED)
        attempts += () if guess is None else (FOLLOWING,)
        model = Linearisation(OptimiserFlow.of(problem, typical), typical)
        rng = stream(seed, "guesses")
        return Optimiser(model, rng, guesses, law, attempts, last_resorts=_SHORTER)

    def _rivals(
        self, flow: OptimiserFlow, optimised: list[Run], x0: Array, guess: Feedback
    ) -> list[Run]:
        """Runs under plain feedbacks, which the `optimised` runs should beat."""
        problem, lqr, runs = self.problem, flow.lqr, []
        z0 = problem.units.standard_state(x0[None])
        settled = SETTLING * lqr.settling_time * problem.units.time
        if guess is not None:
            until = max([settled, *(2 * run.t[-1] for run in optimised)])
            runs.append(self.run(guess, x0, Times(until)))
        if lqr.regularised or not lqr.value(z0)[0] > 0:
            runs.append(self.run(None, x0, Times(settled)))  # there may be nothing to do
        if not optimised and np.isfinite(follow(flow.careful(), lqr, z0).cost[0]):
            runs.append(self.run(lqr_feedback(lqr), x0, Times(settled)))
        return runs

    def fitted(self, design: Design, seed: int, progress: bool, prefer_whole: bool) -> Solved:
        """A law that needs a model of the plant wherever its runs go."""
        return Solved(design(self.problem, None), self.problem)


_FINE = 1e-4  # the relative accuracy of the time grid for one initial state
IN_BULK = 4e-4  # the same for many initial states
# Small batches cost little more than one trajectory. So each initial state gets this many guesses,
# divided by the number of entries in all initial states.
_BUDGET = 200
_FEWEST = (6, 3)  # the fewest guesses, for a plant of up to FEW_STATES states and for a larger one
_MOST = 54  # the most guesses
_PUSHED = Attempt(1.0, "push", guesses=_MOST)  # few of these stay near the route that they begin
# Where guesses of the usual length escape, longer ones do too. These may end before that happens.
_SHORTER = (PULLED._replace(horizon=0.5), PULLED._replace(horizon=0.25))
_ROUNDING = 1e-12  # a difference of two costs below this, in standard units, is only rounding
_TAIL_RTOL = 1e-5  # the tolerance of a run that only has to show where it ends


class Optima(NamedTuple):
    costs: Array
    off_course: Array  # where a cost is from the optimiser's own grid, as its finer replay failed
    reduced_order: int | None = None


def _suits_a_batch(problem: Standard, law: Feedback) -> bool:
    """A batch wraps angles before the law sees them, and knows only one way for a run to end."""
    periodic = isinstance(law, Law) and np.isin(problem.units.angles, law.units.angles).all()
    other_endings = problem.discount or problem.region or problem.trim_on_bound
    return bool(periodic and not other_endings and problem.dim <= _MOST_BATCHED)


def as_run(model: Linearisation, batch: Trajectories, x0: Array) -> Run:
    problem, units = model.flow.problem, model.flow.problem.units
    again = replay(model, batch)
    t, z, u, replayed = again.t, again.x, again.u, bool(again.on_course[0])
    if not replayed:
        t, z, u = t[::4], batch.x, problem.penalty.control(batch.w)
    z, u = z[:, 0], np.vstack([u[:, 0], u[-1]])
    x = units.user_state(z)
    x[:, units.angles] += (x0 - x[0])[units.angles]  # the whole turns that x0 had
    running = problem.running_cost(z, u)
    outside = left_box(np.abs(problem.wrap(z)))
    accrued = units.value * float(again.cost[0] + model.flow.left_out)
    if problem.horizon is not None:
        outcome = "completed"
    elif problem.discount and not _reaches(model.flow, z[-1]):
        outcome = "discounted"
    else:
        outcome = "converged"
    return Run(
        t * units.time,
        x,
        units.user_input(u),
        units.cost * running,
        accrued,
        outcome,
        outside,
        replayed=replayed,
        distance=distance_of(problem, z[-1]),
    )


def _reaches(flow: OptimiserFlow, last: Array) -> bool:
    """Whether LQR brings home the `last` state of a path whose cost has faded with the discount."""
    problem, units, lqr = flow.problem, flow.problem.units, flow.lqr
    if lqr.abscissa >= 0:
        return False
    control = controller(problem, lqr_feedback(lqr))
    times = Times(SETTLING / -lqr.abscissa * units.time)
    return integrate(problem, control, units.user_state(last), times, _TAIL_RTOL).stabilised


def lqr_feedback(lqr: Regulator) -> Batched:
    """In the user's units."""
    units, saturated = lqr.problem.units, lqr.problem.penalty.control
    return lambda x: units.user_input(saturated(lqr(units.standard_state(x))))


def unreachable(problem: Standard, x0: Array) -> Run:
    """A run of no length. It is "violated" if x0 itself breaks a constraint."""
    units = problem.units
    z = units.standard_state(x0[None])
    cost = units.cost * problem.state_cost(z)
    violation = problem.region.violation_at(z) if problem.region else 0.0
    return Run(
        np.zeros(1),
        x0[None],
        np.array([units.trim]),
        cost,
        0.0,
        "violated" if violation else "unreachable",
        left_box(abs(z)),
        distance=distance_of(problem, z),
        violation=violation,
    )


def unconstrained_of(problem: Standard, control: Control) -> Callable[..., Array]:
    """The unconstrained control w behind this control, at standard states, which may be NaN."""
    units = problem.units

    def unconstrained(z: Array, t: float = 0.0) -> Array:
        u = control(units.user_state(np.nan_to_num(z)), t * units.time)
        return problem.penalty.unconstrained(units.standard_input(u))

    return unconstrained


def require_stationary(control: Control, what: str) -> Control:
    if control.timed:
        raise ValueError(f"{what} takes no law that depends on time")
    return control
