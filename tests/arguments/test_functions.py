"""The user's functions: values that are not finite, randomness, and the order of arguments."""

import re

import numpy as np
import pytest
from seeding import generator
from systems import extended, solve, squares

import tthjb
from tthjb import Problem, SolverWarning
from tthjb.arguments import nonfinite
from tthjb.trajectory import processes

NAMED = r"drift returned NaN or infinity at x = \[\s*1\.[5-9]"


def cliff(x):
    """An unstable plant, which is not defined beyond x = 1.5."""
    return x + 0 * np.sqrt(1.5 - x)


def weak(**options):
    """No control holds it from beyond x = 0.5."""
    return Problem(1, cliff, [1], squares, 1, 1, u_max=0.5, **options)


@pytest.mark.parametrize("options", [{}, {"sample_time": 0.1}, {"times": [29]}])
def test_a_run_names_the_function_and_the_state(options):
    with pytest.raises(ValueError, match=NAMED):
        tthjb.simulate(weak(), None, [0.8], **options)


@pytest.mark.extension
def test_so_do_the_search_an_assessment_and_the_residual():
    law = tthjb.lqr(weak())
    with pytest.raises(ValueError, match=NAMED):
        tthjb.open_loop(weak(), [0.8])
    with pytest.raises(ValueError, match=NAMED):
        tthjb.assess(weak(), law, [[0.1], [0.8]], optima=0, progress=False)
    with pytest.raises(ValueError, match=NAMED):
        tthjb.residual(weak(), law, [[0.1], [1.6]])


@pytest.mark.parametrize(
    "options",
    [
        {"stabilise": True},
        extended({"method": "trajectory", "n": 3, "audit": False}),
    ],
)
def test_a_solve_keeps_its_law_and_names_them(options):
    with pytest.warns(SolverWarning, match=NAMED):
        assert np.isfinite(solve(weak(), **options)([0.1]))


def test_a_failure_in_another_process_is_noted():
    problem = weak()
    with nonfinite.watching(problem.standard.units) as watch, np.errstate(invalid="ignore"):
        processes.results(2, int, lambda: problem.drift(np.array([[1.6]])))
    assert re.match(NAMED, watch.message)


@pytest.mark.extension
def test_a_failure_that_only_a_guess_meets_is_no_fault(recwarn):
    problem = Problem(1, cliff, [1], squares, 1, 1)
    assert tthjb.open_loop(problem, [1]).cost == pytest.approx(1 + np.sqrt(2), rel=1e-3)
    assert not recwarn


@pytest.mark.parametrize("drift", [np.expm1, lambda x: x**3 - x**5 + x**7])
def test_an_overflow_is_a_blow_up(drift):
    assert tthjb.simulate(Problem(1, drift, [1], squares), None, [2]).outcome == "blew_up"


@pytest.mark.extension
@pytest.mark.parametrize("name", ["law", "state_cost", "safe", "terminal_cost"])
def test_every_other_function_is_named_too(name):
    good = {"law": lambda x: 0 * x[:, 0], "state_cost": squares, "terminal_cost": squares}
    good["safe"] = lambda x: 100 - x[:, 0]
    given = good | {name: lambda x: good[name](x) + 0 * np.sqrt(1.5 - x[:, 0])}
    law = given.pop("law")
    problem = Problem(1, lambda x: x, [1], domain=1, horizon=1, **given)
    with pytest.raises(ValueError, match=f"{name} returned NaN"):
        tthjb.simulate(problem, law, [1])


@pytest.mark.extension
def test_a_random_function_is_recognised(rng):
    def shaken(x):
        return -x + 0.01 * rng.standard_normal(x.shape)

    plain = Problem.linear(-np.eye(2), np.eye(2))
    for attempt in (
        lambda: plain.replace(drift=shaken),
        lambda: plain.replace(drift=lambda x: [-x[0], rng.random() - x[1]]),
        lambda: plain.replace(noise=shaken),
        lambda: plain.replace(state_cost=lambda x: squares(shaken(x))),
        lambda: Problem.from_dynamics(lambda x, u: shaken(x) + u, 2, 2),
        lambda: tthjb.simulate(plain, shaken, [1, 0]),
    ):
        with pytest.raises(ValueError, match="is not deterministic"):
            attempt()


def test_a_sampled_law_may_be_random():
    rng, plant = generator(), Problem.linear([[0]], [1], gamma=1)
    run = tthjb.simulate(plant, lambda x: -x + 1e-3 * rng.random(), [1], 3, sample_time=0.01)
    assert run.x[-1] == pytest.approx(np.exp(-3), abs=2e-3)


@pytest.mark.extension
def test_the_time_must_follow_the_state():
    problem = Problem(1, np.zeros_like, [1], lambda x: 0 * x, 1, horizon=1, terminal_cost=[[1]])
    assert tthjb.simulate(problem, lambda x, t: -x / (2 - t), [1]).cost == pytest.approx(0.5)
    for law in (lambda t, x: -x / (2 - t), lambda time, y: -y, lambda _, state: -state):
        with pytest.raises(ValueError, match="the state must come first"):
            tthjb.simulate(problem, law, [1])
    with pytest.raises(ValueError, match=r"order \(u, x\)"):
        Problem.from_dynamics(lambda u, x: u - x, 1, 1)
    assert Problem.from_dynamics(lambda t, heat: heat - t, 1, 1).actuator == pytest.approx(1)


def test_an_unreadable_f_is_spoken_of_with_both_arguments():
    with pytest.raises(ValueError, match=r"states x \(N, 2\) and inputs u \(N, 1\)"):
        Problem.from_dynamics(lambda x, u: u, 2, 1)
