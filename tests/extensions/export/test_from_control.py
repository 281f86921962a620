"""Problems from python-control systems."""

import control
import numpy as np
import pytest

import tthjb
from tthjb import Problem


def swing(**options):
    out = np.zeros(2)

    def update(t, x, u, params):
        out[:] = x[1], params["a"] * np.sin(x[0]) + u[0]
        return out  # the same array every time

    return control.nlsys(update, None, states=2, inputs=1, params={"a": 1.0}, **options)


def test_each_problem_keeps_its_own_parameters():
    plant, override = swing(), {"a": 5.0}
    problems = {5: Problem.from_control(plant, gamma=1, params=override)}
    for a in (1, 2, 3):
        plant.params["a"] = override["a"] = a
        problems[a] = Problem.from_control(plant, gamma=1)
    for a, problem in problems.items():
        assert tthjb.lqr(problem)([1, 0]) == pytest.approx(-a - np.sqrt(a * a + 1))


@pytest.mark.parametrize(
    "load", [lambda t: 5 < t < 25, lambda t: t > 3600, lambda t: 2e-3 < t < 3e-3]
)
def test_a_load_that_comes_and_goes_is_refused(load):
    plant = control.nlsys(lambda t, x, u, _: u - x + 5 * load(t), None, states=1, inputs=1)
    with pytest.raises(ValueError, match="depends on time"):
        Problem.from_control(plant)


def test_a_system_that_reads_the_time_to_no_effect():
    plant = control.nlsys(lambda t, x, u, _: u - x + 0 * t, None, states=1, inputs=1)
    assert tthjb.lqr(Problem.from_control(plant, gamma=1))([1]) == pytest.approx(1 - np.sqrt(2))
