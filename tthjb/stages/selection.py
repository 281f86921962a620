"""Running the stages in turn, until one gives a law that is good enough."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, repeat
from math import inf

from .. import resources, threads
from ..check.check import Check
from ..check.comparison import Goal
from ..check.outcome import AMBITION, FIXED_SIZE, GOAL, GOOD_ENOUGH
from ..driver import Request, Runner, Solver
from ..galerkin.bounded import stage_for
from ..galerkin.options import GalerkinOptions
from ..law.law import Law
from ..plants import attempt, plant_of
from ..problem.problem import Problem
from ..simulation.plant import Solved
from ..standard.problem import Standard
from ..storage.checkpoint import is_of_whole_plant
from ..tensor.linalg import Array
from ..trajectory import options
from ..trajectory.network_training import NetworkTraining
from ..trajectory.options import Options, TrajectoryOptions
from ..trajectory.tensor_train import TensorTrainFit
from .held_out import checked_law, unchecked_law
from .proposals import GalerkinStages, Stage, TrajectoryStages

_RARE = 0.03  # a share of the validation states
_FOR_THE_CHECK = 0.4  # the share of a time limit that is kept for the check of the final law


def first_good_law(
    stages: Sequence[tuple[Stage, Goal | None]], best: Law, check: Check, runner: Runner
) -> Law:
    """The best law after the first stage whose goal it meets, or else after the last stage."""
    with runner.stoppable(runner.request.deadline):
        for stage, goal in stages:
            best = stage(best)
            if goal and not runner.stop and check.good_enough(best, goal):
                break
    return best


@dataclass(frozen=True)
class StagePlan:
    """Which stages a solve has, and their options.

    Attributes:
        with_galerkin: whether it has the Galerkin stage.
        galerkin: the options of that stage, if the user gave any.
        plain: whether this is the plain call, and not `method="trajectory"`.
        may_hold_g: whether the law may call the user's g, as a tensor train does if g is general.
    """

    trajectory: TrajectoryOptions
    with_galerkin: bool = False
    galerkin: GalerkinOptions | None = None
    plain: bool = False
    may_hold_g: bool = True


def solve_in_stages(problem: Problem, plan: StagePlan, request: Request) -> Solved:
    """A large plant is reduced first, unless that is not wanted or not needed."""
    whole = plan.galerkin is not None or (plan.plain and problem.standard.linear_quadratic)
    whole |= is_of_whole_plant(request.checkpoint)

    def work(problem: Problem) -> Solved:
        # If a reduced model is enlarged, the checkpoint stays that of the first one.
        requests = chain([request], repeat(request._replace(checkpoint=None)))

        def design(model: Standard, lift: Array | None) -> Law:
            own = plan
            if lift is not None:
                own = replace(
                    plan, with_galerkin=False, trajectory=options.on_model(plan.trajectory, lift)
                )
            with threads.limit_threads(1), resources.time_limit(inf):  # LQR is always found
                return _law_for(model, problem, own, next(requests))

        return plant_of(problem).fitted(design, request.seed, request.progress, whole)

    return attempt("trajectory", problem, work)


def _law_for(model: Standard, stated: Problem, plan: StagePlan, request: Request) -> Law:
    chosen = options.read(model, request.seed, plan.trajectory)
    check = Check(model, request.seed, chosen.horizon, chosen.thresholds.effort)
    fit = TensorTrainFit(check, chosen)
    solvers: list[Solver] = [fit, NetworkTraining(check, chosen, check.lqr)]
    galerkin = stage_for(model, request, plan.galerkin) if plan.with_galerkin else None
    may_be_smooth = plan.may_hold_g or model.actuator.function is None

    with Runner.of([galerkin, *solvers] if galerkin else solvers, stated, request) as runner:
        if request.deadline < inf:
            runner.deadline -= _FOR_THE_CHECK * max(request.deadline - time.perf_counter(), 0)
        exact = check.riccati if may_be_smooth else None
        early = GalerkinStages(galerkin, check, runner)
        if plan.plain and not exact and (doubt := check.doubt):
            law = first_good_law([(early.solution, None)], check.lqr, check, runner)
            return unchecked_law(law, doubt, check, runner)
        later = TrajectoryStages(fit, runner, optional=plan.plain)
        stages: list[tuple[Stage, Goal | None]] = []
        if plan.plain:
            stages += [(early.solution, GOOD_ENOUGH), (early.blend, GOOD_ENOUGH)]
        if may_be_smooth and not exact:
            stages.append((later.tensor_train, _tensor_train_goal(model, plan, chosen)))
        if chosen.audit and not exact:
            stages.append((later.network, None))

        best = first_good_law(stages, exact or check.lqr, check, runner)
        goal = GOAL if chosen.size_is_free else FIXED_SIZE
        law = checked_law(best, check, goal if chosen.audit else None, chosen, runner)
    law.report.method = law.report.method if plan.plain else "trajectory"
    return law


def _tensor_train_goal(model: Standard, plan: StagePlan, chosen: Options) -> Goal | None:
    if plan.plain and model.region is None:
        # Its rare failures lie at the edge of the basin, where a network takes long to do better.
        return GOOD_ENOUGH._replace(screened=False, failures=_RARE)
    if plan.plain:
        return GOOD_ENOUGH
    if not chosen.audit:
        return None
    return AMBITION if chosen.size_is_free else FIXED_SIZE
