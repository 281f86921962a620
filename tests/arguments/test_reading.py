"""Numbers, vectors and matrices as MATLAB files, pandas and SymPy give them; and their sizes."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sympy
from scipy.io import loadmat, savemat
from systems import extended, solve, squares

import tthjb
from tthjb import Problem

A, B, Q = np.array([[0, 1], [-1, -0.5]]), np.array([0, 1]), np.diag([1, 100])


def from_matlab(value, oned_as):
    savemat(file := io.BytesIO(), {"value": value}, oned_as=oned_as)
    return loadmat(file)["value"]


SOURCES = {
    "MATLAB's rows": lambda value: from_matlab(value, "row"),
    "MATLAB's columns": lambda value: from_matlab(value, "column"),
    "SymPy": lambda value: sympy.Matrix(np.atleast_1d(value).tolist()),
}


@pytest.fixture(params=SOURCES.values(), ids=SOURCES.keys())
def given(request):
    return request.param


@pytest.mark.parametrize(
    "options",
    [
        {"gamma": 2, "domain": [2, 3], "u_max": 4, "u_min": -3, "discount": 0.1, "trim": 0},
        extended({"horizon": 2, "noise": 0.1, "equilibrium": [0.1, 0], "terminal_cost": np.eye(2)}),
        extended({"x_max": [2, 5], "x_min": -4, "initial_states": [1, 0.5]}),
    ],
)
def test_a_problem_and_its_run_are_the_same_in_any_shape(given, options):
    def cost(read):
        problem = Problem.linear(*map(read, (A, B, Q)), **{k: read(v) for k, v in options.items()})
        settings = {"times": [0, 0.5, 1], "sample_time": 0.25, "paths": 8, "seed": 1, "rtol": 1e-4}
        settings = {name: read(value) for name, value in settings.items()}
        run = tthjb.simulate(problem, lambda x: -x[:, 0], read([1, 0.5]), read(2), **settings)
        return [run.accrued, *run.x.ravel(), *problem.sample(read(2)).ravel()]

    assert cost(given) == pytest.approx(cost(lambda value: value), rel=1e-9)


@pytest.mark.extension
def test_so_are_a_solve_its_law_and_its_assessment(given):
    problem = Problem.linear(A, np.eye(2), gamma=given([1, 2]))
    law = solve(problem, n=given(3), tol=given(1e-4), time_limit=given(1e6))
    assert law(given([1, 2])).ravel() == pytest.approx(tthjb.lqr(problem)([1, 2]), rel=1e-3)
    assert tthjb.residual(problem, law, given([1, 2])) == pytest.approx(0, abs=1e-2)
    assert len(tthjb.assess(problem, law, given(3), optima=given(0), progress=False).costs) == 3


def test_matlabs_words_and_logicals():
    clipped = Problem.linear(A, B, u_max=1, constraint=from_matlab("clip", "row"))
    assert clipped.constraint == "clip"
    assert solve(Problem.linear(A, B), reorder=from_matlab(False, "row")).report.converged


@pytest.mark.extension
def test_functions_from_sympy_return_columns():
    x = sympy.symbols("x:2")

    def function(*entries):
        return sympy.lambdify([x], sympy.Matrix(entries))

    safe = function(4 - x[0], 2 + x[1])
    with pytest.warns(UserWarning, match="written for one state"):
        problem = Problem(2, function(x[1], -x[0]), B, function(x[0] ** 2), safe=safe)
    assert tthjb.simulate(problem, None, [3, 0], 3).violation == pytest.approx(1, rel=1e-2)


def labelled(matrix, *labels):
    return pd.DataFrame(matrix, labels, labels)


def test_labels_in_one_order_are_read():
    x0 = pd.Series([1, 2], ["pos", "vel"])
    problem = Problem.linear(labelled(A, "pos", "vel"), B, labelled(Q, "pos", "vel"), domain=x0)
    assert tthjb.lqr(problem)(x0) == pytest.approx(tthjb.lqr(Problem.linear(A, B, Q))([1, 2]))


@pytest.mark.extension
def test_labels_in_two_orders_are_refused(tmp_path):
    a, q = labelled(A, "pos", "vel"), labelled(Q, "vel", "pos")
    swapped, problem = pd.Series([1, 2], ["vel", "pos"]), Problem.linear(a, B)
    tthjb.lqr(problem).save(tmp_path / "law")
    for attempt in (
        lambda: Problem.linear(a, B, q),
        lambda: Problem.linear(a[["vel", "pos"]], B),
        lambda: Problem.linear(a, swapped),
        lambda: Problem.semilinear(a, None, B, mass=q),
        lambda: problem.replace(domain=swapped),
        lambda: problem.replace(horizon=1, terminal_cost=q),
        lambda: tthjb.simulate(problem, None, swapped),
        lambda: tthjb.open_loop(problem, swapped),
        lambda: tthjb.assess(problem, None, q),
        lambda: tthjb.load(tmp_path / "law")(swapped),
    ):
        with pytest.raises(ValueError, match=r"labels of \w+ are in the order \['vel', 'pos'\]"):
            attempt()


@pytest.mark.parametrize(
    "attempt",
    [
        lambda _: Problem.linear(A, np.ones((2, 50_000))),
        lambda _: Problem(2, np.negative, lambda x: np.ones((len(x), 2, 50_000)), squares),
        lambda _: Problem.from_dynamics(lambda x, u: -x, 2, 50_000),
        extended(lambda _: Problem.linear(-sp.eye_array(10**5), sp.eye_array(10**5))),
        extended(lambda plain: plain.replace(noise=np.ones((2, 10**5)))),
        extended(
            lambda plain: tthjb.simulate(
                plain.replace(noise=np.ones((2, 50_000))), None, B, paths=10**5
            )
        ),
        extended(lambda plain: tthjb.assess(plain, None, states=10**9)),
        lambda plain: plain.sample(10**10),
        lambda plain: tthjb.simulate(plain, None, B, times=np.broadcast_to(1.0, 10**9)),
    ],
)
def test_a_size_past_its_limit_is_refused(attempt):
    with pytest.raises(ValueError, match="past the limit"):
        attempt(Problem.linear(A, B))
