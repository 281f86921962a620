"""Training data for a neural-network policy: states on optimal paths, and the control there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..open_loop.grid import half_steps
from ..open_loop.ilqr import backward
from ..open_loop.linearisation import Linearisation
from ..open_loop.trajectories import Trajectories, near_target, state_costs, weights
from ..tensor.linalg import Array

_NUDGE = 0.06  # a perturbation of the state, as a share of the distance between two others
_LINEAR = 0.4  # the change of the control, over its natural size, up to which the gains are trusted
# An error at a state is measured against J^a V^(1 - a), with this a. J is the cost of the whole
# trajectory and V the cost from that state, so the end of a trajectory matters too.
_FLATTER = 0.6


@dataclass(frozen=True)
class Demonstrations:
    """To first order, a wrong control w costs Σ weight · |w - this w|² / size² of the total.

    Attributes:
        w: the unconstrained control.
        size: its natural size, which is about the root of the running cost.
    """

    x: Array
    w: Array
    size: Array
    weight: Array

    @classmethod
    def join(cls, parts: list[Demonstrations]) -> Demonstrations:
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def newest(self, entries: int) -> Demonstrations:
        return Demonstrations(
            *(part[-entries // self.x.shape[1] :] for part in vars(self).values())
        )

    @classmethod
    @np.errstate(all="ignore")
    def along(
        cls, model: Linearisation, batch: Trajectories, emphasis: Array, rng: np.random.Generator
    ) -> Demonstrations:
        """The middle of each step, and a state beside it whose control follows from the gains."""
        flow, penalty = model.flow, model.flow.problem.penalty
        _, gains, wanted = backward(model, batch)
        u = penalty.control(batch.w)
        x = flow.problem.wrap(half_steps(flow, batch.levels, batch.x[:-1], u))
        # Where a bound holds the control, the costate says how much more it would like to be.
        w = np.where(penalty.slope(batch.w) > 0, batch.w, wanted)
        w = np.where(penalty.control(w) == u, w, batch.w)
        h = weights(flow, batch.levels)[1][:, None]
        running = state_costs(flow, x) + penalty.cost(u).sum(axis=2)
        to_go = np.cumsum((h * running)[::-1], axis=0)[::-1]
        discount = h / flow.steps.length(batch.levels)[:, None]
        rate = np.minimum(running[0] / to_go[0], 1 / flow.time_constant)
        size = np.sqrt(running + rate * to_go / discount)
        weight = emphasis * h * size**2 / (to_go[0] ** _FLATTER * to_go ** (1 - _FLATTER))
        kept = np.isfinite(weight + w.sum(axis=2)) & np.isfinite(gains).all(axis=(2, 3))
        kept[2:] &= ~near_target(flow, batch)[:-3]
        x, w, gains, size, weight = (a[kept] for a in (x, w, gains, size, weight))

        # Two states of about the same size differ in the directions that matter at that size.
        order = np.argsort(flow.size(x))
        other = np.empty(len(x), dtype=np.intp)
        other[order] = order[
            np.clip(np.arange(len(x)) + rng.integers(-99, 99, len(x)), 0, len(x) - 1)
        ]
        nudge = _NUDGE * rng.standard_normal((len(x), 1)) * flow.problem.wrap(x - x[other])
        change = (gains @ model.reduce(nudge)[..., None])[..., 0]
        share = np.minimum(1, _LINEAR * size / (flow.size(change) + 1e-300))[:, None]
        beside = cls(x + share * nudge, w + share * change, size, weight / 2)
        return cls.join([cls(x, w, size, weight / 2), beside])
