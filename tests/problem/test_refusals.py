"""What can be accepted is, and a refusal names the true cause with a remedy that works."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from systems import extended, squares

import tthjb
from tthjb import Problem
from tthjb.compendium.plants import odes

pytestmark = pytest.mark.filterwarnings("ignore:the equilibrium was refined")


@pytest.mark.parametrize(("u_min", "u_max"), [(0, [2, 10]), ([4, -np.inf], np.inf), ([0, 5], 9)])
def test_a_trim_is_found_within_the_bounds(u_min, u_max):
    problem = Problem.linear([[-1]], [[1, 1]], equilibrium=[6], u_min=u_min, u_max=u_max)
    assert problem.trim.sum() == pytest.approx(6)
    assert ((problem.u_min < problem.trim) & (problem.trim < problem.u_max)).all()
    assert tthjb.simulate(problem, tthjb.lqr(problem), [5]).stabilised
    with pytest.raises(ValueError, match="must lie between"):
        problem.replace(u_min=0, u_max=2)


def test_a_trim_is_found_without_an_equilibrium():
    problem = Problem.from_dynamics(lambda x, u: np.hstack([x[:, 1:], u - 9.81]), 2, 1, gamma=1)
    assert problem.trim == pytest.approx([9.81])
    assert tthjb.lqr(problem)([1, 0]) == pytest.approx(8.81)


@pytest.mark.parametrize("form", [np.array, extended(sp.csr_array)])
def test_a_weight_follows_the_equilibrium(form):
    a = np.array([[0.0, 1], [0, 0]])
    stated = Problem.linear(form(a), [0, 1], gamma=1)
    by_function = Problem.from_dynamics(lambda x, u: x @ a.T + u * [0, 1], 2, 1, gamma=1)
    for problem in (stated, stated.replace(u_max=50, constraint="clip"), by_function):
        assert tthjb.lqr(problem.replace(equilibrium=[1, 0]))([2, 0]) == pytest.approx(-1)


def test_replace_remembers_how_a_problem_was_given():
    clipped = Problem.from_dynamics(lambda x, u: np.clip(u, -1, 1), 1, 1, u_max=1)
    assert clipped.replace(u_max=0.5).u_max == 0.5
    for changed in (clipped, clipped.replace(gamma=2, state_cost=squares)):
        with pytest.raises(ValueError, match="not affine"):
            changed.replace(u_max=10)
    unwrapped = odes.weak_pendulum(angles=[0]).replace(angles=None)
    assert unwrapped.state_cost(np.array([[7.0, 0]])) == pytest.approx(49)


@pytest.mark.parametrize("trim", [300, None])
def test_a_rough_operating_point_is_refused_with_one_to_paste(trim):
    with pytest.raises(ValueError, match="not at rest") as refusal:
        odes.reactor(equilibrium=[0.51, 350], trim=trim)
    pasted = eval(f"dict({re.search('nearest equilibrium is (.*)', str(refusal.value))[1]})")
    problem = odes.reactor(**pasted)
    assert problem.equilibrium == pytest.approx([0.51, 350], rel=0.02)
    assert problem.equilibrium == pytest.approx(refusal.value.equilibrium)


def unicycle(x, u):
    return np.column_stack([u[:, 0] * np.cos(x[:, 2]), u[:, 0] * np.sin(x[:, 2]), u[:, 1]])


def quaternion(x, u):
    return np.column_stack([-np.vecdot(x[:, 1:], u), x[:, :1] * u + np.cross(x[:, 1:], u)]) / 2


@pytest.mark.parametrize(
    ("problem", "state"),
    [
        (Problem.from_dynamics(unicycle, 3, 2), 1),
        (Problem.from_dynamics(quaternion, 4, 3, domain=0.5, equilibrium=[1, 0, 0, 0]), 0),
    ],
)
def test_a_mode_at_zero_names_its_state_and_likely_causes(problem, state):
    message = rf"eigenvalue 0 .*mode is in x\[{state}\]\. .*conserved quantity.*nonholonomic"
    with pytest.raises(ValueError, match=message):
        tthjb.lqr(problem)


def test_the_eigenvalue_is_the_plants_own_under_a_discount():
    problem = Problem.linear(np.diag([-1, 0.75, 0.1]), [1, 0, 1], discount=0.5)
    with pytest.raises(ValueError, match=r"eigenvalue 0.75 .*mode is in x\[1\]\. Add or move"):
        tthjb.lqr(problem)


def test_degrees_are_told_from_radians():
    a, b = [[0, 1], [0, 0]], [0, 1]
    with pytest.raises(ValueError, match="Angles are in radians"):
        Problem.linear(a, b, angles=[0], domain=180)
    with pytest.warns(UserWarning, match="Angles are in radians"):
        Problem.linear(a, b, angles=[0], domain=30)
