"""The check on each optimised control: a simulation in shorter steps, with the user's f."""

from dataclasses import dataclass

import numpy as np

from ..tensor.linalg import Array
from .derivatives import confirm_rate
from .flow import LEFT_OVER
from .linearisation import Linearisation
from .trajectories import Trajectories, state_costs

_ON_COURSE = 1.02  # a replay has left its trajectory if it costs more by this factor


@dataclass(frozen=True)
class Replay:
    """Times, states and controls in quarter steps, indexed by (step, trajectory).

    Attributes:
        on_course: whether the run stayed with its trajectory. On an unstable plant, a control at
            its bound has nothing left to correct with.
        cost: of the run, by Simpson's rule, if it did. Otherwise the trajectory's own.
    """

    t: Array
    x: Array
    u: Array
    on_course: Array
    cost: Array


@np.errstate(all="ignore")
def replay(model: Linearisation, batch: Trajectories) -> Replay:
    """The trajectories' gains hold each run near its trajectory."""
    flow, problem = model.flow.careful(), model.flow.problem
    states, controls = [batch.x[0]], []
    for j, level in enumerate(batch.levels.tolist()):
        correction = batch.gains[j] @ model.reduce(states[-1] - batch.x[j])[..., None]
        controls.append(problem.penalty.control(batch.w[j] + correction[..., 0]))
        for _ in range(4):
            states.append(flow.step_held(level - 2, states[-1], controls[-1])[0])
    x, u = np.array(states), np.repeat(controls, 4, axis=0)
    confirm_rate(problem, batch.x[:-1].reshape(-1, problem.dim), u[::4].reshape(-1, problem.inputs))
    h = np.repeat(flow.steps.length(batch.levels - 2), 4)
    t = np.append(0, np.cumsum(h))
    discount = problem.discount_factor(t)[:, None]

    def simpson(f: Array) -> Array:
        return h[::2, None] * (f[:-1:2] + 4 * f[1::2] + f[2::2]) / 3

    control_cost = problem.penalty.cost(u[::2]).sum(axis=2)
    left = discount[-1] * flow.lqr.value(problem.wrap(x[-1]))
    cost = (simpson(discount * state_costs(flow, x)) + simpson(discount) * control_cost).sum(
        axis=0
    ) + left
    cost += flow.final_cost(x[-1])
    on_course = (left <= 10 * LEFT_OVER * cost) & (cost <= _ON_COURSE * batch.cost)
    return Replay(t, x, u, on_course, np.where(on_course, cost, batch.cost))
