"""The closed loop of a large sparse plant in time."""

from dataclasses import replace

import numpy as np

from ..core import limits
from ..core.callbacks import Batched
from ..core.imex import Control, Point, Stepper
from ..core.problem import Problem
from ..tensor.linalg import Array
from .run import ARRIVED, ESCAPED, MAX_STEPS, Run, outcome

_RESTING = 500  # steps at the equilibrium, after which a run is taken to stay there
KEPT_ENTRIES = 2**25  # of the states in a run; past that, only some of its times are kept


def simulate_sparse(
    problem: Problem,
    law: Batched,
    x0: Array,
    t_final: float,
    wanted: Array | None,
    samples: Array | None,
    tol: float,
) -> Run:
    """As `simulate`, with checked arguments. Between steps, states are interpolated."""
    plant, standard, centre = problem.sparse, problem.standard, problem.equilibrium
    if wanted is not None and 8e-9 * len(wanted) * problem.dim > limits.MEMORY_GB / 2:
        raise ValueError(f"{len(wanted)} times of {problem.dim} states would not fit in memory")

    def priced(u: Array) -> tuple[Array, Array]:
        return u - problem.trim, standard.units.cost * standard.price(
            standard.units.standard_input(u)
        )

    def feedback(y: Array) -> tuple[Array, Array]:
        return priced(law(centre + y))

    stepper = Stepper(plant, problem.discount, tol, plant.rate)
    point = stepper.begin((x0 - centre)[None], feedback)
    recent, kept, stride, trouble = [point], [point] if wanted is None else [], 1, ""
    t, distance = [0.0], [np.abs(point.y / problem.domain).max()]
    for until in [t_final] if samples is None else [*samples[1:], t_final]:
        control = feedback if samples is None else _holding(feedback(point.y))
        point = stepper.begin(point.y, control, point.t, point.accrued)
        if samples is not None:  # the path has a corner here
            kept[-1:] = [point] if kept and kept[-1].t == point.t else kept[-1:]
            recent = [point]
        for count, point in enumerate(stepper.steps(recent[-1], control, until)):  # noqa: B020
            recent = [*recent[-2:], point]
            t.append(point.t)
            distance.append(np.abs(point.y / problem.domain).max())
            if wanted is not None:
                due = wanted[len(kept) : wanted.searchsorted(point.t * (1 + 1e-9), "right")]
                if samples is not None and until < t_final:  # a sample instant has the new control
                    due = due[due < until * (1 - 1e-9)]
                kept += [stepper.begin(_between(recent, s), control, s) for s in due]
            elif (len(t) - 1) % stride == 0:
                kept.append(point)
                if len(kept) * problem.dim > KEPT_ENTRIES and len(kept) > 16:
                    kept, stride = kept[::2], 2 * stride
            resting = count % _RESTING == _RESTING - 1 and samples is None
            if resting and max(distance[-_RESTING:]) <= ARRIVED / 10 * max(distance):
                point = replace(point, t=until)  # explicit feedback would keep the steps short
                t.append(until)
                distance.append(distance[-1])
                kept += [] if wanted is None else [replace(point, t=s) for s in wanted[len(kept) :]]
                break
            if count >= MAX_STEPS or distance[-1] > ESCAPED * max(distance[0], 1):
                break
        if point.t < until * (1 - 1e-9):
            trouble = "unsettled" if len(t) > MAX_STEPS and distance[-1] < 100 else "blew_up"
            break
    plant.release()
    if wanted is None and kept[-1] is not point:
        kept.append(point)
    moved = np.abs((point.y - recent[0].y) / problem.domain).max() * 0.1 * point.t
    moved /= (point.t - recent[0].t) or 1
    verdict = trouble or outcome(np.array(t), np.array(distance), moved, 0.0)
    x = np.reshape([p.y[0] for p in kept], (-1, problem.dim))
    x += centre
    return Run(
        np.array([p.t for p in kept]),
        x,
        problem.trim + np.reshape([p.v for p in kept], (-1, problem.inputs)),
        np.ravel([p.running for p in kept]),
        float(point.accrued[0]),
        verdict,
        bool(max(distance) > 1 + 1e-12),
    )


def _holding(control: tuple[Array, Array]) -> Control:
    return lambda y: control


def _between(points: list[Point], t: float) -> Array:
    """The state at time t, on the polynomial through the points."""
    shares = [np.prod([(t - q.t) / (p.t - q.t) for q in points if q is not p]) for p in points]
    return np.tensordot(shares, [p.y for p in points], 1)
