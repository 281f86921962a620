"""No run and no search passes through an obstacle unnoticed, however thin it is."""

import numpy as np
import pytest

import tthjb
from tthjb import Problem
from tthjb.open_loop.flow import OptimiserFlow
from tthjb.simulation.batch import follow

CLEARANCES = {
    "distance": lambda r: r - 1,
    "square": lambda r: r**2 - 1,
    "bump": lambda r: 1 - np.exp(1 - r**2),
}


@pytest.mark.parametrize("shape", CLEARANCES)
@pytest.mark.parametrize("radius", [0.1, 0.03])
def test_a_run_through_a_thin_obstacle_is_violated(shape, radius, rng):
    centre = [rng.uniform(3, 8), 0]

    def safe(x):
        return CLEARANCES[shape](np.linalg.norm(x - centre, axis=1) / radius)

    options = {"gamma": 1, "domain": 10, "u_max": 1, "constraint": "clip", "safe": safe}
    problem = Problem.linear(np.zeros((2, 2)), np.eye(2), **options)
    assert tthjb.simulate(problem, np.negative, [10, 0]).outcome == "violated"
    assert tthjb.simulate(problem, np.negative, [0, 10]).outcome == "converged"


def state_penalty(thickness, height=0.6):
    def safe(x):
        return (np.abs(x - [1.5, 0]) - [thickness / 2, height]).max(axis=1)

    return Problem.linear(np.zeros((2, 2)), np.eye(2), gamma=1, domain=4, safe=safe)


def test_a_blade_stops_the_runs_that_judge_a_law_too():
    problem, x = state_penalty(0.002), np.array([[3, 0.2], [3, 2]])
    assert [tthjb.simulate(problem, np.negative, x0).violation > 0 for x0 in x] == [True, False]
    flow = OptimiserFlow.of(problem.standard, x / 4).careful()
    assert np.isinf(follow(flow, flow.lqr, x / 4).cost).tolist() == [True, False]


def test_the_search_goes_round_a_flat_obstacle():
    run = tthjb.open_loop(problem := state_penalty(0.6), [3, 0.2])
    assert run.outcome == "converged"
    assert 9.04 < run.cost <= 9.92  # the lower bound is the cost without the obstacle
    assert problem.safe(run.x).min() > -1e-5
