"""The three things that can steer a trajectory law."""

from ...core.anchored import Anchored
from ...core.callbacks import Batched
from ...core.network import Branches
from ...core.values import Quadratic
from ..flow import Flow

Steering = Quadratic | Anchored | Branches


def policy(flow: Flow, steering: Steering) -> Batched:
    """The unsaturated control."""
    if isinstance(steering, Branches):
        return steering
    if isinstance(steering, Quadratic):
        return flow.lqr_policy
    return lambda x: flow.problem.unsaturated(x, steering(flow.problem.wrap(x))[1])
