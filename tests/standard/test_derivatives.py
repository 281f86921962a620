"""Functions that are rounded, kinked or reuse their memory are differentiated right, or named."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import solve, squares

import tthjb

A = np.array([[-1, 1], [0.5, 0.25]])


def scalar(drift, cost=squares, g=(1,), **options):
    return tthjb.Problem(1, drift, g, cost, gamma=1, **options)


def rounded(x, offset=350):
    return np.float32(x + offset) - np.float32(offset)


@pytest.mark.parametrize("offset", [0, 1, 350, 5000])
@pytest.mark.parametrize("share", [1, 0.5])
def test_a_single_precision_drift(offset, share):
    def drift(x):
        return (share * rounded(x, offset) + (1 - share) * x) @ A.T

    problem = tthjb.Problem(2, drift, [0, 1], squares, gamma=1, domain=1)
    assert problem.linearise()[0] == pytest.approx(A, rel=1e-2)
    assert tthjb.lqr(problem)([0.5, 0]) == pytest.approx(-0.299, abs=2e-3)


@pytest.mark.extension
@pytest.mark.parametrize("method", ["galerkin", "trajectory"])
def test_a_single_precision_plant_from_end_to_end(method):
    problem = tthjb.Problem(2, lambda x: rounded(x) @ A.T, [0, 1], squares, gamma=1, domain=1)
    law, exact = solve(problem, method=method), tthjb.lqr(tthjb.Problem.linear(A, [0, 1], gamma=1))
    assert law.report.stabilising
    for run in (tthjb.simulate(problem, law, [0.5, 0]), tthjb.open_loop(problem, [0.5, 0])):
        assert run.cost == pytest.approx(exact.value([0.5, 0]), rel=2e-3)


def test_a_single_precision_cost():
    problem = scalar(lambda x: -x, lambda x: 2 * (1 - np.cos(np.float32(x[:, 0]))))
    assert problem.linearise()[2] == pytest.approx(1, rel=1e-3)


@given(st.floats(-1, 4), st.sampled_from([np.tanh, np.sin, np.arctan, lambda y: y / (1 + y**4)]))
def test_a_steep_function_is_neither_noise_nor_a_kink(power, shape):
    problem = scalar(lambda x: shape(10**power * x) - 2 * x, domain=1)
    assert problem.linearise()[0] == pytest.approx(10**power - 2, rel=1e-3, abs=1e-8)


def test_functions_that_are_smooth_enough():
    drag = scalar(lambda x: -x * np.abs(x), lambda x: np.abs(x[:, 0]) ** 3, lambda x: 1 + abs(x))
    assert np.ravel(drag.linearise()) == pytest.approx([0, 1, 0], abs=1e-5)


@pytest.mark.extension
@pytest.mark.parametrize(
    ("problem", "name"),
    [
        (scalar(lambda x: -0.5 * np.sign(x)), "drift"),
        (scalar(lambda x: -x - 1e-6 * np.sign(x)), "drift"),
        (scalar(np.abs), "drift"),
        (scalar(lambda x: np.abs(np.float32(x)) + np.float32(x) ** 2), "drift"),
        (scalar(np.cbrt), "drift"),
        (scalar(lambda x: np.maximum(x, 0), drift_jacobian=lambda x: 1.0 * (x > 0)), "drift"),
        (scalar(lambda x: 0 * x, lambda x: np.abs(x[:, 0])), "state_cost"),
        (scalar(lambda x: 0 * x, lambda x: abs(x[:, 0]) ** 1.5 + squares(x)), "state_cost"),
        (scalar(lambda x: x, g=lambda x: 2 + np.sign(x)), "actuator"),
    ],
)
def test_a_kink_is_named(problem, name):
    for call in (
        tthjb.lqr,
        lambda p: solve(p, method="trajectory"),
        lambda p: tthjb.open_loop(p, [1]),
    ):
        with pytest.raises(ValueError, match=f"{name} has a kink"):
            call(problem)
    with pytest.warns(tthjb.SolverWarning) as caught:
        assert not solve(problem, max_iterations=20).report.stabilising
    assert f"{name} has a kink" in str(caught[0].message)


def test_dry_friction_brings_a_run_to_rest():
    problem = scalar(lambda x: -0.5 * np.sign(x))
    run = tthjb.simulate(problem, None, [1], times=[1, 30])
    assert (run.cost, *run.x[:, 0]) == pytest.approx((2 / 3, 0.5, 0), abs=1e-6)
    stuck = tthjb.simulate(scalar(lambda x: -np.sign(x - 1) * x**2), None, [2])
    assert (stuck.outcome, stuck.accrued) == ("stalled", pytest.approx(1 + 29.5, rel=1e-4))


def test_a_law_that_pushes_at_the_origin_is_not_called_stabilising():
    problem = scalar(lambda x: x**2, domain=2)
    with pytest.warns(tthjb.SolverWarning, match=r"u\(0\) = "):
        law = solve(problem, n=3)
    assert law.report.abscissa < 0
    assert not law.report.stabilising
    assert tthjb.simulate(problem, law, [1]).outcome == "stalled"


@pytest.mark.filterwarnings("ignore:.*written for one state")
def test_functions_that_fill_the_same_array():
    f_out, g_out = np.empty(2), np.empty(2)

    def f(x):
        f_out[:] = x[1], np.sin(x[0])
        return f_out

    def g(x):
        g_out[:] = 0, 2 + np.cos(x[0])
        return g_out

    reusing = tthjb.Problem(2, f, g, squares)
    x = reusing.sample(5)
    assert (reusing.drift(x)[:, 0] == x[:, 1]).all()
    assert (reusing.actuator(x)[:, 1] == 2 + np.cos(x[:, 0])).all()
