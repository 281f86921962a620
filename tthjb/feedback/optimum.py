"""The optimal trajectory from one state: the yardstick for every law."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ..core import checks, limits
from ..core.problem import Problem
from ..solvers.ilqr import Plan, Planner
from ..solvers.trajectory.ansatz import try_bases
from ..solvers.trajectory.flow import Flow
from ..tensor.linalg import Array
from .run import Run

_ROUGH, _FINE = 3e-3, 4e-5  # the accuracy of a grid
_SUBSTEPS = 2  # the final run takes 2² steps per interval


def open_loop(problem: Problem, x0: ArrayLike) -> Run:
    """The cheapest control from `x0` that a local search finds from several first guesses.

    It uses no tensor train and no solved law. The cost is that of the returned control, which is
    constant between grid points, so it bounds the true optimum from above. If no control is
    found that reaches the origin, `stabilised` is false and `cost` infinite.
    """
    x0 = checks.state("x0", x0, checks.integer("dim", problem.dim, 1, limits.SOLVER_DIMENSION))
    with threadpool_limits(1), np.errstate(all="ignore"):
        units = problem.standard.units
        x0 = units.standard_state(x0)
        planner = Planner(
            Flow(problem.standard, np.vstack([x0, units.standard_state(problem.sample(8))]))
        )
        if not planner.flow.riccati_value(x0) > 0:
            return _unaided(problem, x0)
        runs = (
            _replay(planner, _refine(planner, plan, _FINE)) for plan in _candidates(planner, x0)
        )
        return next((run for run in runs if run.stabilised), None) or _unaided(problem, x0)


def _candidates(planner: Planner, x0: Array) -> Iterator[Plan]:
    """Rough local optima that reach the origin, the most promising first."""
    bases, paths = try_bases(planner.flow, x0[None])

    def descend(i: int, steps: int | None = None, rounds: int = 8) -> Plan:
        plan = planner.from_path(paths, i, bases[i])
        levels = plan.levels[:steps]
        return _refine(
            planner, Plan(levels, plan.x[: len(levels) + 1], plan.w[:steps]), _ROUGH, rounds
        )

    # The cheapest of the simple laws that save x0, and the median one if it goes another way.
    saved = np.argsort(paths.cost)[: np.isfinite(paths.cost).sum()]
    plans = [descend(i) for i in saved[:1]]
    if len(saved) and paths.cost[saved[len(saved) // 2]] > 1.2 * paths.cost[saved[0]]:
        plans.append(descend(saved[len(saved) // 2]))
    yield from sorted(filter(planner.arrived, plans), key=lambda plan: plan.cost)
    plans = _by_continuation(planner, x0)
    # A law that only stalls may hide a better way, such as swinging up under a bound.
    stalled = np.flatnonzero(np.isinf(paths.cost) & ~paths.blew_up)
    if len(stalled) and (planner.problem.penalty.bounded or not plans):
        plans.append(descend(stalled[paths.spent[:, stalled].sum(axis=0).argmin()], 160, 2))
    yield from sorted(filter(planner.arrived, plans), key=lambda plan: plan.cost)


def _refine(planner: Planner, plan: Plan, tol: float, rounds: int = 8) -> Plan:
    for _ in range(3):  # a first guess may need shorter steps to be followed at all
        best = planner.optimise(plan, tol / 10)
        if np.isfinite(best.cost):
            break
        plan = planner.regrid(replace(plan, cost=0.0), 0.0) or plan
    for _ in range(rounds):
        finer = planner.regrid(best, tol) if np.isfinite(best.cost) else None
        if finer is None or not np.isfinite((finer := planner.optimise(finer, tol / 10)).cost):
            break
        best = finer
    return best


def _by_continuation(planner: Planner, x0: Array) -> list[Plan]:
    """Solve from a point nearer the origin, and walk that point out to x0."""
    flow, shares = planner.flow, 0.7 ** np.arange(1, 25)
    paths = flow.follow_lqr(np.outer(shares, x0))
    i = int(np.isfinite(paths.cost).argmax())
    plan = _refine(planner, planner.from_path(paths, i), _ROUGH)
    share, stride = shares[i], 0.2
    for _ in range(30):
        target = min(share * (1 + stride), 1.0)
        moved = planner.optimise(plan, _ROUGH, target * x0)
        if np.isfinite(moved.cost) and planner.arrived(moved := _refine(planner, moved, _ROUGH)):
            plan, share, stride = moved, target, 1.5 * stride
        else:
            stride /= 3
        if share == 1 or stride < 1e-2:
            break
    return [plan] if share == 1 else []


def _replay(planner: Planner, plan: Plan) -> Run:
    """Run a plan with shorter steps, held on course by its gains, and integrate its cost."""
    problem, count = planner.problem, 2**_SUBSTEPS
    assert plan.gains is not None
    states, controls = [plan.x[:1]], []
    for level, x, w, gain in zip(plan.levels.tolist(), plan.x, plan.w, plan.gains, strict=False):
        controls.append(problem.penalty.control(w + (states[-1] - x) @ gain.T))
        for _ in range(count):
            states.append(planner.advance(level - _SUBSTEPS, states[-1], controls[-1])[0])
    x, u = np.vstack(states), np.repeat(np.vstack(controls), count, axis=0)
    h = np.repeat(planner.steps.length(plan.levels - _SUBSTEPS), count)
    t = np.append(0, np.cumsum(h))
    fade, own, price = (
        np.exp(-problem.discount * t),
        problem.state_cost(x),
        problem.penalty.cost(u).sum(axis=1),
    )

    def simpson(f: Array) -> Array:
        return h[::2] * (f[:-1:2] + 4 * f[1::2] + f[2::2]) / 3

    left = fade[-1] * planner.flow.riccati_value(x[-1])
    cost = float(simpson(fade * own).sum() + simpson(fade) @ price[::2] + left)
    outcome = "converged" if left <= 1e-3 * cost < np.inf else "unsettled"
    outside = bool((np.abs(x) > 1).any())
    units = problem.units
    return Run(
        t * units.time,
        units.user_state(x),
        units.user_input(np.vstack([u, u[-1:]])),
        units.cost * (own + np.append(price, price[-1])),
        units.value * cost,
        outcome,
        outside,
    )


def _unaided(problem: Problem, x0: Array) -> Run:
    """The run of no length: free if nothing needs doing, and otherwise a failure."""
    x0 = problem.standard.units.user_state(x0)
    cost, outside = problem.state_cost(x0[None]), bool((np.abs(x0) > problem.domain).any())
    outcome = "unreachable" if cost[0] > 0 or problem.drift(x0[None]).any() else "converged"
    return Run(np.zeros(1), x0[None], np.zeros((1, problem.inputs)), cost, 0.0, outcome, outside)
