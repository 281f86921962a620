"""No call changes its arguments, later edits change no problem, and functions are read rightly."""

import copy
import pickle
import threading
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from hypothesis import given
from hypothesis import strategies as st
from systems import extended, relative, solve, squares

import tthjb
from tthjb import Problem
from tthjb.compendium.plants import odes

pytestmark = pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")


@pytest.mark.parametrize("entries", [np.s_[:3], np.s_[:5], np.s_[-3:], np.s_[::2], np.s_[1:4]])
def test_a_slice_of_one_state_is_not_read_as_rows(entries):
    def drift(x):
        dx = -x
        dx[entries] -= x[entries] ** 3
        return dx

    with pytest.warns(UserWarning, match="written for one state"):
        problem = Problem(6, drift, np.ones(6), squares)
    cubed = len(range(6)[entries])  # each costs ln(5)/2, and any other state 2
    exact = 2 * (6 - cubed) + cubed * np.log(5) / 2
    assert tthjb.simulate(problem, None, np.full(6, 2)).cost == pytest.approx(exact, rel=1e-5)


def test_a_column_for_one_state():
    with pytest.warns(UserWarning, match="written for one state"):
        problem = Problem.from_dynamics(lambda x, u: np.array([[x[1]], [u[0]]]), 2, 1, gamma=1)
    assert tthjb.lqr(problem)([1, 1]) == pytest.approx(-1 - np.sqrt(3))


@pytest.mark.parametrize("form", [np.array, extended(sp.csr_array)])
@given(seed=st.integers(0, 1000))
def test_a_weight_in_single_precision(form, seed):
    c = np.random.default_rng(seed).standard_normal((2, 5)).astype(np.float32)
    problem = Problem.linear(form(-np.eye(5)), np.ones(5), form(c.T @ c))
    unseen = 3 * np.linalg.svd(c.astype(float))[2][2:]
    assert (problem.state_cost(unseen) > -1e-12).all()
    assert relative(problem.linearise()[2], c.T @ c) < 1e-4


def test_times_that_end_a_rounding_late():
    problem = Problem.linear([[-1]], [1])
    run = tthjb.simulate(problem, None, [1], 0.3, times=0.1 * np.arange(4))
    assert run.x[:, 0] == pytest.approx(np.exp(-0.1 * np.arange(4)))
    with pytest.raises(ValueError, match="times must rise"):
        tthjb.simulate(problem, None, [1], 0.3, times=[0.31])


def test_a_law_with_a_general_actuator_is_pickled():
    law = solve(systems.vamvoudakis_lewis(), n=3)
    assert pickle.loads(pickle.dumps(law))([1, 0.5]) == law([1, 0.5])
    lock, plain = threading.Lock(), systems.vamvoudakis_lewis()
    law = solve(plain.replace(actuator=lambda x: (lock, plain.actuator(x))[1]), n=3)
    assert copy.deepcopy(law)([1, 0.5]) == law([1, 0.5])
    with pytest.raises(pickle.PicklingError, match=r"law.save\(path\)"):
        pickle.dumps(law)


def test_checking_a_function_warns_of_nothing_else():
    with warnings.catch_warnings(action="error"):
        odes.cart_pole(angles=[1]).replace(u_max=9)
