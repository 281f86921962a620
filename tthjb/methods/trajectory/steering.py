"""The three things that can steer a trajectory law."""

from ...law.anchored import Anchored
from ...law.forms import Quadratic
from ...law.network import Branches
from ...paper.equation import Batched
from ...rollout.flow import Flow

Steering = Quadratic | Anchored | Branches


def policy(flow: Flow, steering: Steering) -> Batched:
    """The unsaturated control."""
    if isinstance(steering, Branches):
        return steering
    if isinstance(steering, Quadratic):
        return flow.lqr_policy
    return lambda x: flow.problem.demand(x, steering(flow.problem.wrap(x))[1])
