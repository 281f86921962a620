"""Awkward input gets the right answer, and bad input an error that names its cause."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from systems import METHODS, extended, relative, solve, squares

import tthjb

A = np.array([[0.2, 1.0, 0.0], [-1.0, -0.5, 0.3], [0.0, 0.4, -1.0]])
GOOD = {"dim": 3, "drift": lambda x: x @ A.T, "actuator": [0, 1, 0], "state_cost": squares}
X = np.array([[1.0, -2.0, 0.5], [0.3, 0.2, 0.1], [-1.0, 0.0, 2.0]])  # as many states as variables


def problem(**changes):
    return tthjb.Problem(**GOOD | changes)


def gain(given):
    return tthjb.lqr(given)(X)


@pytest.mark.parametrize(
    "given",
    [
        problem(actuator=np.array([[0], [1], [0]])),
        problem(actuator=lambda x: np.tile([0, 1, 0], (len(x), 1))),
        problem(actuator=lambda x: np.tile([[0], [1], [0]], (len(x), 1, 1))),
        problem(state_cost=lambda x: squares(x)[:, None]),
        problem(dim=3.0, domain=[1, 2, 3], u_max=np.inf),
        tthjb.Problem.linear(A.tolist(), [0, 1, 0], np.eye(3) + 1e-16 * np.eye(3, k=1)),
        tthjb.Problem.bilinear(A, sp.coo_array(A), [0, 1, 0]),
    ],
)
def test_other_ways_to_say_the_same(given):
    assert relative(gain(given), gain(problem())) < 1e-7


@pytest.mark.extension
def test_sparse_matrices_say_it_too():
    given = tthjb.Problem.linear(sp.csr_matrix(A), sp.csc_array([[0], [1], [0]]), sp.eye(3))
    assert relative(gain(given), gain(problem())) < 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_a_semidefinite_q(method):
    given = tthjb.Problem.linear(A, [0, 1, 0], np.diag([1, 0, 0]))
    assert relative(solve(given, tol=1e-6, method=method)(X), gain(given)) < 1e-4


def test_bilinear_matrices_give_their_actuator():
    given = tthjb.Problem.bilinear(A, [A, sp.csr_array(A.T)], np.eye(3)[:, :2])
    assert relative(given.actuator_at(X)[:, :, 1], X @ A + [0, 1, 0]) < 1e-12


@pytest.mark.parametrize(
    "changes",
    [
        {"drift": lambda x: A @ x},
        {"drift": lambda x: np.array([A[i, 0] * x[0] + A[i, 1:] @ x[1:] for i in range(3)])},
        {"state_cost": lambda x: np.sum(x**2)},
        {"state_cost": lambda x: x @ x},
        {"actuator": lambda x: np.array([0, 1, 0])},
    ],
)
def test_a_function_for_one_state_is_never_misread(changes):
    with pytest.warns(UserWarning, match="written for one state"):
        given = problem(**changes)
    assert relative(given.drift(X), X @ A.T) < 1e-12
    assert relative(given.state_cost(X), squares(X)) < 1e-12
    assert relative(gain(given), gain(problem())) < 1e-7


def test_a_function_that_overwrites_its_argument():
    def drift(x):
        x[:] = x @ A.T
        return x

    x = X.copy()
    assert relative(problem(drift=drift).drift(x), X @ A.T) < 1e-12
    assert (x == X).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gamma": 0}, "gamma must be positive"),
        ({"gamma": np.nan}, "gamma contains NaN"),
        ({"gamma": "0.1"}, "gamma must hold real numbers"),
        ({"u_max": -1}, "u_max must be positive"),
        ({"u_max": [1, 2]}, "u_max must be one number or one per input"),
        ({"constraint": "box"}, "constraint must be one of"),
        ({"domain": [1, np.nan, 1]}, "domain contains NaN"),
        ({"domain": (-3, 3)}, "domain must be one number or one per variable"),
        ({"discount": -1}, "discount must not be negative"),
        ({"dim": 2.5}, "dim must be a whole number"),
        ({"dim": 10**9}, "dim = 1000000000 is past the limit"),
        ({"actuator": [0, 1]}, r"actuator must have shape \(3,\)"),
        ({"actuator": [0, np.nan, 1]}, "actuator contains NaN"),
        ({"drift": A}, "drift must be a function"),
        ({"drift": lambda x: x[..., :2]}, r"drift must map.*x = \[.*returned shape"),
        ({"drift": lambda x: np.log1p(x)}, r"drift returned NaN or infinity at x = \["),
        ({"drift": lambda x: 1 - x}, "drift.*Shift the equilibrium"),
        ({"state_cost": lambda x: 1 + squares(x)}, "state_cost.*Shift the equilibrium"),
        ({"state_cost": lambda x: x[:, 0] * x[:, 1]}, "state_cost must not be negative"),
        ({"initial_states": np.ones((5, 2))}, "initial_states must have shape"),
        ({"drift_jacobian": lambda x: np.tile(A.T, (len(x), 1, 1))}, "drift_jacobian disagrees"),
    ],
)
def test_a_bad_problem(changes, message):
    with pytest.raises(ValueError, match=message):
        problem(**changes)


@pytest.mark.parametrize(
    ("a", "q", "message"),
    [
        (A, np.diag([1, -1e-3, 1]), "Q must be positive semidefinite"),
        (A, A, "Q must be symmetric"),
        (A * np.nan, None, "A contains NaN"),
        (A[:2], None, "A must have shape"),
        extended(sp.eye(2 * 10**6), None, "past the limit"),
    ],
)
def test_bad_matrices(a, q, message):
    with pytest.raises(ValueError, match=message):
        tthjb.Problem.linear(a, [0, 1, 0], q)


FIT = {"method": "trajectory"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 2}, "n must be at least 3"),
        ({"n": 10**6}, "n = 1000000 is past the limit"),
        ({"tol": 1}, "tol must be between 0 and 1"),
        ({"tol": np.nan}, "tol contains NaN"),
        ({"max_rank": 10**6}, "max_rank = 1000000 is past the limit"),
        ({"method": "galerkn"}, "method must be one of"),
        ({"rank": 3}, "has no option 'rank'"),
        ({"initial": "riccati"}, "initial"),
        extended(FIT | {"n": 2}, "n must be at least 3"),
        extended(FIT | {"tol": 0}, "tol must be between 0 and 1"),
        extended(FIT | {"rank": 1000}, "rank² = 9000000 is past the limit"),
        extended(FIT | {"coordinates": 4}, "coordinates = 4 is past the limit"),
        extended(FIT | {"scales": 1.0}, "scales belong to coordinates"),
        extended(FIT | {"time_step": 1e-9}, "GB, past the limit"),
        extended(FIT | {"initial_states": [[0, 0, np.nan]]}, "initial_states contains NaN"),
        extended(
            FIT | {"initial_states": np.zeros((4, 3))}, "initial_states must not all be the origin"
        ),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        solve(problem(), **options)


def test_too_large_a_solve_is_refused_before_it_allocates():
    with pytest.raises(ValueError, match="dim = 2000 is past the limit"):
        solve(tthjb.Problem(2000, lambda x: -x, np.ones(2000), squares))
    with pytest.raises(ValueError, match="GB.*max_memory"):
        solve(tthjb.Problem(1000, lambda x: -x, np.ones(1000), squares), n=64, max_memory=2)


@pytest.mark.extension
def test_an_unstabilisable_problem_is_refused_with_its_eigenvalue():
    given = tthjb.Problem.linear(np.diag([0.75, -1.0]), [0, 1])
    for refused in (tthjb.lqr, lambda p: solve(p, **FIT), lambda p: tthjb.open_loop(p, [1, 1])):
        with pytest.raises(ValueError, match="not stabilisable.*eigenvalue 0.75"):
            refused(given)


@pytest.mark.extension
def test_bad_states():
    law = tthjb.lqr(problem())
    for call, message in [
        (lambda: law([1, 2]), r"x must have shape \(3,\)"),
        (lambda: law.value([1, 2, np.nan]), "x contains NaN"),
        (lambda: tthjb.simulate(problem(), law, [1, 2]), "x0 must have shape"),
        (lambda: tthjb.simulate(problem(), law, X[0], -1), "t_final must be positive"),
        (lambda: tthjb.simulate(systems.van_der_pol(), law, [1, 2]), "law has"),
        (lambda: tthjb.open_loop(problem(), [np.inf, 0, 0]), "x0 contains NaN"),
        (lambda: tthjb.assess(problem(), law, np.ones((0, 3))), "at least one state"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_objects_display_as_tables():
    given = problem(name="a <b>")
    law = tthjb.lqr(given)
    assert "a &lt;b&gt;" in given._repr_html_()
    for shown in (law, law.report, tthjb.simulate(given, law, X[0])):
        assert "converged" in repr(shown)
        assert "<table>" in shown._repr_html_()
