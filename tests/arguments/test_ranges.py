"""A function need be defined only in the box. Outside it, an error is treated as NaN is."""

import numpy as np
import pytest
from scipy.interpolate import interp1d
from systems import solve, squares

import tthjb
from tthjb import Problem


def table(function, low, high, raises=True):
    x = np.linspace(low, high, 401)
    return interp1d(x, function(x), "cubic", bounds_error=raises)


def cruise(raises):
    drag = table(lambda v: 0.4 * v**2, 0, 50, raises)
    return Problem.from_dynamics(
        lambda x, u: (u - drag(x)) / 1200, 1, 1, gamma=1e-5, domain=5, equilibrium=[25]
    )


def pendulum(raises):
    torque = table(np.sin, -1, 1, raises)
    plain = Problem(2, lambda x: np.c_[x[:, 1], torque(x[:, 0])], [0, 1], squares, 0.1, 1)
    return plain.replace(initial_states=lambda rng, count: rng.uniform(-0.8, 0.8, (count, 2)))


@pytest.mark.extension
@pytest.mark.parametrize("make", [cruise, pendulum])
@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
def test_a_table_that_raises_gives_the_law_of_one_that_gives_nan(make):
    x = make(True).sample(9)
    raising, silent = (solve(make(raises), method="auto") for raises in (True, False))
    assert raising(x) == pytest.approx(silent(x), rel=1e-9)
    assert raising.report.median_gap < 0.01


def test_a_run_that_leaves_the_table_names_the_function_and_its_error():
    with pytest.raises(ValueError, match=r"drift raised ValueError.*interpolation range.* at x ="):
        tthjb.simulate(pendulum(True), None, [0.5, 0])


def test_an_error_in_the_box_is_the_functions_own():
    def drift(x):
        if ((x > 0.999) & (x <= 1)).any():
            raise KeyError("no entry")
        return -x

    with pytest.raises(KeyError, match="no entry") as caught:
        Problem(1, drift, [1], squares, 1, 1)
    assert "drift raised this" in caught.value.__notes__[0]


@pytest.mark.parametrize("whole", [False, True])
def test_a_problem_is_probed_only_in_its_box(whole):
    furthest = []

    def seen(x):
        furthest.append(np.abs(x - [2, 0, 0]).max())
        return x - [2, 0, 0]

    def f(x):
        return np.sin(seen(x)) @ np.eye(3, k=-1)

    def g(x):
        return [0, 0, 2] + 0 * seen(x)

    options = {"state_cost": lambda x: squares(seen(x)), "domain": 1, "equilibrium": [2, 0, 0]}
    if whole:
        problem = Problem.from_dynamics(lambda x, u: f(x) + g(x) * u, 3, 1, **options)
    else:
        problem = Problem(3, f, g, cost_gradient=lambda x: 2 * seen(x), **options)
    tthjb.lqr(problem)
    solve(problem, n=3)
    assert max(furthest) <= 1
