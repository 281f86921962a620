"""Units must not matter: states, inputs, cost and time may each be scaled by 1e-6 to 1e6."""

from dataclasses import dataclass

import numpy as np
import pytest
import systems
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from seeding import generator
from systems import METHODS, relative, solve, squares

import tthjb
from tthjb.models import balanced_truncation

FACTOR = st.floats(-6, 6).map(lambda power: 10.0**power)
PAIR = st.tuples(FACTOR, FACTOR).map(np.array)
B, X0 = np.array([[0.0, 0.3], [1.0, 0.0]]), np.array([1.2, -0.7])


@dataclass
class Factors:
    """Each quantity in the new units, over the same in the old."""

    state: np.ndarray
    input: np.ndarray
    cost: float
    time: float

    def problem(self):
        drift = systems.van_der_pol().drift
        return tthjb.Problem(
            2,
            lambda x: drift(x / self.state) * self.state / self.time,
            B * self.state[:, None] / self.input / self.time,
            lambda x: self.cost / self.time * squares(x / self.state),
            gamma=self.cost
            / self.time
            * np.array([[1, 0.3], [0.3, 2]])
            / np.outer(*2 * [self.input]),
            domain=1.5 * self.state,
            u_min=self.input * [-3, -np.inf],
            u_max=self.input * [4, np.inf],
            discount=0.05 / self.time,
        )


PLAIN, ANY = Factors(np.ones(2), np.ones(2), 1, 1), st.builds(Factors, PAIR, PAIR, FACTOR, FACTOR)
DESIGNS = {
    "lqr": (tthjb.lqr, 1e-8),
    "galerkin": (lambda problem: solve(problem, tol=1e-5), 1e-4),
    "trajectory": (lambda p: solve(p, method="trajectory", n=5, rank=3, trajectories=32), 1e-2),
}


@pytest.fixture(scope="module", params=["lqr", *METHODS])
def design(request):
    make, tolerance = DESIGNS[request.param]
    return make, tolerance, make(PLAIN.problem())


@pytest.mark.filterwarnings("ignore:the law does not stabilise")
@settings(max_examples=3)
@given(ANY)
def test_the_law(design, units):
    make, tolerance, plain = design
    law, x = make(units.problem()), PLAIN.problem().sample(20)
    assert relative(law(x * units.state) / units.input, plain(x)) < tolerance
    assert relative(law.value(x * units.state) / units.cost, plain.value(x)) < tolerance
    assert law.report.abscissa * units.time == pytest.approx(plain.report.abscissa, rel=1e-3)


@pytest.mark.extension
@settings(max_examples=3)
@given(ANY)
def test_the_run_and_the_optimum(units):
    def measure(units):
        problem, t = units.problem(), units.time * np.linspace(0, 20, 9)
        run = tthjb.simulate(problem, tthjb.lqr(problem), X0 * units.state, t[-1], times=t)
        best = tthjb.open_loop(problem, X0 * units.state)
        return run.x / units.state, run.cost / units.cost, best.cost / units.cost

    for found, plain, tolerance in zip(
        measure(units), measure(PLAIN), (1e-5, 1e-5, 1e-4), strict=True
    ):
        assert relative(found, plain) < tolerance


@given(st.lists(FACTOR, min_size=5, max_size=5), FACTOR, FACTOR, FACTOR, st.booleans())
def test_the_hankel_values(states, push, output, time, bilinear):
    rng, s = generator(), np.array(states)
    a = np.triu(rng.standard_normal((5, 5)), -1) - 3 * np.eye(5)
    n, b, c = 0.3 * rng.standard_normal((5, 5)), rng.standard_normal(5), rng.standard_normal(5)
    plain = balanced_truncation(a, n if bilinear else None, b, c, 3).hankel
    # The input of a bilinear system is white noise to its Gramians, so N scales with √time.
    similar = np.outer(s, 1 / s)
    coupling = n * similar / np.sqrt(time) if bilinear else None
    found = balanced_truncation(
        a * similar / time, coupling, b * s * push / time, output * c / s, 3
    )
    assert found.hankel[:4] / (push * output) == pytest.approx(plain[:4], rel=1e-5)


@pytest.mark.parametrize("cutoff", [1e-3, 1, 1e3, 1e6])
def test_a_butterworth_filter(cutoff):
    """The values are those of SciPy's Lyapunov solver at 1 rad/s."""
    a, b, c, _ = signal.tf2ss(*signal.butter(4, cutoff, analog=True))
    found = balanced_truncation(a, None, b, c, 3).hankel
    assert found[:3] == pytest.approx([0.866, 0.483, 0.129], abs=6e-4)


@pytest.mark.parametrize("omega", [1e-4, 1, 1e4, 1e6])
def test_a_resonator_in_si_units_with_a_box_that_does_not_suit_it(omega):
    a, b, q = [[0, 1], [-(omega**2), 0]], [0, omega**2], np.array([1, omega**-2])
    linear = tthjb.Problem.linear(a, b, np.diag(q), gamma=1)
    for problem in (linear, linear.replace(state_cost=lambda x: x**2 @ q)):
        assert tthjb.lqr(problem)([1, 0]) == pytest.approx(1 - np.sqrt(2), rel=1e-6)


@pytest.mark.parametrize("u_max", [1e20, 1e300])
def test_a_huge_bound_is_no_bound(u_max):
    problem = tthjb.Problem.linear([[0, 1], [0, 0]], [0, 1], gamma=1, u_max=u_max)
    assert solve(problem, tol=1e-5).value([1, 1]) == pytest.approx(2 + 2 * np.sqrt(3), rel=1e-4)
