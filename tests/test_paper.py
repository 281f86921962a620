"""`tthjb.paper` called directly, on plain functions."""

from collections import deque

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are
from systems import relative, solve, squares

import tthjb
from tthjb.paper import algorithm, basis
from tthjb.paper.equation import Equation
from tthjb.paper.penalty import Penalty

pytestmark = pytest.mark.filterwarnings("ignore:the law does not stabilise")
A, B = np.eye(4, k=1) + np.eye(4, k=-1) - 1.5 * np.eye(4), np.array([[1], [0.5], [0], [0]])


def constant(x):
    return np.tile(B, (len(x), 1, 1))


def cubic(x):
    return x @ A - x**3


def gradient(equation, n, x, rng):
    (last,) = deque(algorithm.policy_iteration(equation, n, 1e-7, rng, shift=3), maxlen=1)
    return basis.evaluate(last.legendre, x)[1]


@pytest.mark.parametrize("discount", [0, 0.5])
def test_against_riccati(discount, rng):
    equation = Equation(4, lambda x: x @ A, constant, squares, Penalty.within(), discount)
    x = equation.uniform(rng, 30)
    p = solve_continuous_are(A - discount / 2 * np.eye(4), B, np.eye(4), 1)
    assert relative(gradient(equation, 3, x, rng), 2 * x @ p) < 1e-5
    assert np.abs(equation.terms(x, np.vecdot(x @ p, x), 2 * x @ p).sum(axis=0)).max() < 1e-10


@pytest.mark.parametrize("u_max", [np.inf, 0.5])
def test_against_newtons_method_on_all_coefficients(u_max, rng):
    equation = Equation(4, cubic, constant, squares, Penalty.within(u_max))
    law = solve(tthjb.Problem(4, cubic, B, squares, 1, 1, u_max=u_max), n=4, scheme="newton")
    x = equation.uniform(rng, 30)
    assert relative(gradient(equation, 4, x, rng), law.gradient(x)) < 1e-4


def test_solve_takes_these_very_steps(monkeypatch):
    taken, step = [], algorithm.step
    monkeypatch.setattr(algorithm, "step", lambda *given: taken.append(step(*given)) or taken[-1])
    law = solve(tthjb.Problem(4, cubic, B, squares, 1, 1), scheme="paper", shift=3)
    assert len(taken) == len(law.report.history)
    assert law.form.train is taken[-1].legendre


def test_running_out_of_steps_is_an_error(rng):
    equation = Equation(4, cubic, constant, squares, Penalty.within())
    with pytest.raises(RuntimeError, match="increment is still .* after 2 steps"):
        list(algorithm.policy_iteration(equation, 3, 1e-7, rng, max_steps=2))


def test_the_actuator_must_fit_the_penalty():
    with pytest.raises(ValueError, match=r"actuator must give the shape \(1, 4, 2\)"):
        Equation(4, cubic, constant, squares, Penalty.within(inputs=2))
