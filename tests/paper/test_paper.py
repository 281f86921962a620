"""`tthjb.paper` called directly, on plain functions."""

from collections import deque
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.linalg import solve_continuous_are
from systems import relative, solve, squares

import tthjb
from tthjb.paper import algorithm, basis
from tthjb.paper.assembly import Assembly
from tthjb.paper.equation import Equation
from tthjb.paper.penalty import Penalty
from tthjb.paper.space import Space
from tthjb.paper.system import ShiftedSystem
from tthjb.tensor.lazy import compress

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


@pytest.mark.parametrize("u_max", [np.inf, 0.5])
def test_the_rounded_right_side_is_accurate_whatever_the_shift(u_max, rng):
    equation = Equation(4, cubic, constant, squares, Penalty.within(u_max))
    *_, last = islice(algorithm.policy_iteration(equation, 5, 1e-7, rng, shift=3), 8)
    assembly = Assembly(equation, Space(4, 5, 10), 1e-7, rng)
    system = ShiftedSystem(assembly, replace(last.state, shift=1e4), 1e-4, rng)

    def dense(terms):
        return sum(compress(term, 4, 1e-14).full() for term in terms)

    exact, b = dense(system.sources), dense([assembly.cost, *system.control.sources])
    system.round_right_side(1e-2)
    assert 1e-6 < np.linalg.norm(dense(system.sources) - exact) / np.linalg.norm(b) < 1.2e-2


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


@given(st.floats(-8, 8), st.floats(0.1, 5), st.sampled_from(["tanh", "clip"]))
def test_the_control_maximises_the_gain(w, u_max, constraint):
    penalty, w = Penalty(np.array([-u_max / 2]), np.array([u_max]), constraint), np.array([w])
    grid, u = np.linspace(-u_max / 2, u_max, 201)[:, None], penalty.control(w)
    assert -u_max / 2 <= u <= u_max
    assert penalty.gain(w) == pytest.approx(2 * w * u - penalty.cost(u), abs=1e-9)
    assert (2 * w * grid - penalty.cost(grid)).max() <= penalty.gain(w) + 1e-9


def test_the_tanh_penalty_is_the_papers_integral():
    exact = quad(lambda s: 2 * 2 * np.arctanh(s / 2), 0, 1.7)[0]
    assert Penalty(np.array([-2.0]), np.array([2.0])).cost(np.array([1.7])) == pytest.approx(exact)
