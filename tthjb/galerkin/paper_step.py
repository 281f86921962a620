"""The scheme "paper": the steps of `tthjb.paper`, with a record of them and a rule to give up."""

from dataclasses import replace

import numpy as np

from ..paper import algorithm
from . import measures
from .state import FAILED, PROGRESS, UNBOUNDED, GalerkinState
from .task import Task


def paper_step(task: Task, state: GalerkinState, rng: np.random.Generator) -> GalerkinState:
    new = algorithm.step(task.in_legendre, state, rng, task.max_rank)
    increment = new.state.increment
    done = algorithm.converged(new.state, task.tol)
    record = state.record(task) | {"increment": increment, "error": increment}
    record |= {"sweeps": new.sweeps, "krylov": new.state.iterate.krylov}
    speed = state.shift * increment
    rate = measures.own_rate(task.in_legendre, new)
    record["residual"] = speed / (rate or 1)
    state = state.accept(new.legendre, record, done, **vars(new.state))
    if speed < PROGRESS * state.speed:  # the increment rises as μ falls, so this is progress too
        state = replace(state, speed=speed, idle=0)
    if done:
        return state
    if measures.unbounded(task, rate):
        return replace(state, outcome=UNBOUNDED)
    return replace(state, outcome=FAILED) if state.idle >= task.thresholds.paper_patience else state
