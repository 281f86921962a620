"""The user's controller is called as it would be in reality."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import odeint

import tthjb
from tthjb import Problem

LAG = Problem.linear([[-1]], [1], gamma=1)
CART = Problem.linear([[0, 1], [0, 0]], [0, 1], gamma=1)


class Integral:
    def __init__(self):
        self.total, self.times = 0.0, []

    def __call__(self, x, t):
        self.times.append(t)
        self.total += 0.25 * x[:, 0]
        return -2 * x[:, 0] - self.total


def test_a_controller_with_a_memory():
    law = Integral()
    run = tthjb.simulate(LAG, law, [1], 5, sample_time=0.25, times=np.arange(0, 5, 0.25))
    assert law.times == pytest.approx(np.arange(0, 5, 0.25))
    x, total, decay = 1.0, 0.0, np.exp(-0.25)
    for state, control in zip(run.x[:, 0], run.u[:, 0], strict=True):
        total += 0.25 * x
        assert (state, control) == pytest.approx((x, -2 * x - total), abs=1e-6)
        x = decay * x + (1 - decay) * (-2 * x - total)


def test_it_is_not_called_again_when_a_run_is_lengthened():
    times = []

    def law(x, t):
        times.append(t)
        return 0 * x

    run = tthjb.simulate(Problem.linear([[-0.05]], [1]), law, [1], sample_time=7)
    assert run.stabilised
    assert times == pytest.approx(np.arange(0, run.t_end, 7))


@pytest.mark.extension
def test_nor_on_a_sparse_plant():
    problem, states = Problem.semilinear(-sp.eye_array(200), None, np.ones(200)), []

    def law(x):
        states.append(x[0, 0])
        return np.zeros(1)

    tthjb.simulate(problem, law, np.ones(200), 2, sample_time=0.5)
    assert states == pytest.approx(np.exp(-np.arange(0, 2, 0.5)), rel=1e-3)


@pytest.mark.extension
def test_under_noise_a_memory_is_refused():
    with pytest.raises(ValueError, match="a problem without noise"):
        tthjb.simulate(LAG.replace(noise=0.1), Integral(), [1], 1, sample_time=0.25, paths=3)


@pytest.mark.parametrize("law", [lambda x: -x[0] - 2 * x[1], lambda x: -x.sum() - x[1:].sum()])
def test_a_sampled_function_of_a_bare_state(law):
    expected = tthjb.simulate(CART, lambda x: -x @ [1, 2], [1, 0], 3, sample_time=0.5)
    with pytest.warns(UserWarning, match="written for one state"):
        assert tthjb.simulate(CART, law, [1, 0], 3, sample_time=0.5).accrued == expected.accrued


def test_one_that_also_has_a_memory_is_refused():
    seen = []

    def law(x):
        seen.append(x[1])
        return -x[0] * len(seen)

    with pytest.raises(ValueError, match=r"x = x\[0\]"):
        tthjb.simulate(CART, law, [1, 0], 3, sample_time=0.5)


def ramp(x, gain=1.0, t=0.0):
    return gain * t + 0 * x


@pytest.mark.parametrize(
    ("law", "last"),
    [
        (ramp, 1),
        (lambda x, t=0.0: t + 0 * x, 1),
        (lambda x, *, time=0.0: time + 0 * x, 1),
        (partial(ramp, gain=2), 2),
        (partial(ramp, t=3), 3),
        (lambda x, k=4: k + 0 * x, 4),
    ],
)
def test_an_optional_time_is_passed(law, last):
    assert tthjb.simulate(LAG, law, [0], 1).u[-1] == pytest.approx(last)


@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_a_function_of_time_alone_is_refused(sample_time):
    with pytest.raises(ValueError, match=r"law\(x, t\)"):
        tthjb.simulate(LAG, lambda t: np.sin(t), [0], 1, sample_time=sample_time)


def test_a_feedback_may_call_an_integrator():
    """Both predict x/e, and the feedback -x/e costs (1 + 1/e²) / (2 + 2/e)."""

    def by_scipy(x):
        return -odeint(lambda y, t: -y, x.ravel(), [0, 1], rtol=1e-11, atol=1e-14)[-1]

    def by_tthjb(x):
        return -x * tthjb.simulate(LAG, None, [1], 1, rtol=1e-5).x[-1]

    for law in (by_scipy, by_tthjb):
        cost = tthjb.simulate(LAG, law, [1], 8, rtol=1e-4).cost
        assert cost == pytest.approx((1 + np.exp(-2)) / (2 + 2 * np.exp(-1)), rel=1e-3)


def test_runs_in_threads():
    law = tthjb.lqr(CART)
    with ThreadPoolExecutor(3) as pool:
        costs = list(pool.map(lambda s: tthjb.simulate(CART, law, [s, 0]).cost, [1, 2, 3]))
    assert costs == pytest.approx(np.sqrt(3) * np.array([1, 4, 9]), rel=1e-5)


def test_samples_leave_no_memory_behind():
    problem = Problem.linear(-np.eye(120), np.ones(120))

    def peak(samples):
        tracemalloc.start()
        tthjb.simulate(problem, None, np.ones(120), 1, sample_time=1 / samples, times=[1])
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(400) - peak(100) < 300 * 5000  # each keeps one state, of 1 kB
