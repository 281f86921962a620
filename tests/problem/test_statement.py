"""Plants as engineers state them: operating points, weights, bounds, angles and sampling."""

import numpy as np
import pytest
import systems
from scipy.linalg import expm, solve_continuous_are
from systems import relative, solve, squares

import tthjb
from tthjb.compendium.plants import odes

A, B = np.array([[0.3, 1, 0], [0, -0.2, 1], [-1, 0, 0.1]]), np.array([[1, 0], [0, 1], [0.5, -1]])
R = np.array([[2, -0.8], [-0.8, 0.5]])
DESIGNS = [tthjb.lqr, lambda p: solve(p, n=3, tol=1e-7), lambda p: solve(p, method="trajectory")]
pytestmark = pytest.mark.filterwarnings("ignore:the equilibrium was refined")


@pytest.mark.extension
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("gamma", [R, [2, 0.5]])
def test_weights_and_an_operating_point_against_scipy(design, gamma):
    r, trim = np.diag(gamma) if np.ndim(gamma) == 1 else gamma, np.array([3.0, -2.0])
    centre, p = -np.linalg.solve(A, B @ trim), solve_continuous_are(A, B, np.eye(3), r)
    problem = tthjb.Problem.linear(A, B, gamma=gamma, equilibrium=centre)
    law, e = design(problem), np.array([1, -2, 0.5])
    assert problem.trim == pytest.approx(trim)
    assert law(centre + e) == pytest.approx(trim - np.linalg.solve(r, B.T @ p @ e), rel=1e-5)
    assert law.gradient(centre + e) == pytest.approx(2 * p @ e, rel=1e-5)
    assert tthjb.simulate(problem, law, centre + e).cost == pytest.approx(e @ p @ e, rel=1e-5)
    assert tthjb.open_loop(problem, centre + e).cost == pytest.approx(e @ p @ e, rel=1e-3)


def test_a_free_input_makes_up_for_a_saturated_one():
    problem = tthjb.Problem.linear(A, B, gamma=R, u_max=[0.1, np.inf], constraint="clip")
    law, x = tthjb.lqr(problem), np.array([2.0, 1.0, 0.0])
    u = law(x)
    assert abs(u[0]) == pytest.approx(0.1)
    assert (2 * R @ u + B.T @ law.gradient(x))[1] == pytest.approx(0, abs=1e-9)


@pytest.mark.extension
def test_what_cannot_be_done_exactly_is_refused():
    coupled = tthjb.Problem.linear(A, B, gamma=R, u_max=1, constraint="clip")
    for call in (*DESIGNS, lambda p: tthjb.open_loop(p, [1, 0, 0])):
        with pytest.raises(ValueError, match="gamma couples two inputs"):
            call(coupled)
    run = tthjb.simulate(coupled, lambda x: -x @ B, [1, 0, 0], 1)
    assert run.running_cost == pytest.approx(squares(run.x) + np.vecdot(run.u @ R, run.u))
    with pytest.raises(ValueError, match="cannot take angles"):
        solve(odes.weak_pendulum(angles=[0]))


def test_a_cost_centred_on_the_exact_point_when_the_typed_one_is_rounded():
    exact = np.array([np.pi / 3, 0])
    problem = odes.weak_pendulum().replace(
        state_cost=lambda x: squares(x - exact), equilibrium=[1.047, 0], u_max=2
    )
    assert problem.state_cost(problem.equilibrium[None]) == pytest.approx(0, abs=1e-18)
    assert problem.linearise()[2] == pytest.approx(np.eye(2), abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equilibrium": [0.5, 355]}, r"not at rest.*residual f \+ g·trim is \["),
        ({"equilibrium": [0.6, 350], "trim": None}, "not at rest.*the best trim"),
        ({"trim": 305}, "not at rest"),
        ({"u_min": 301}, "must lie between"),
        ({"u_min": 320}, "u_min must be below u_max"),
        ({"gamma": [[1, 0], [0, 1]]}, "gamma as a matrix must have shape"),
        ({"angles": [1]}, "angles lists state 1, but drift changes"),
        ({"angles": [2]}, "angles"),
        ({"angles": [True, False]}, "angles must be a whole number"),
    ],
)
def test_a_bad_statement(options, message):
    with pytest.raises(ValueError, match=message):
        odes.reactor(**options)


@pytest.mark.parametrize("gamma", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [1, -1], [1, 1, 1]])
def test_a_bad_weight(gamma):
    with pytest.raises(ValueError, match="gamma must be"):
        tthjb.Problem.linear(A, B, gamma=gamma)


def test_from_dynamics_finds_the_form_of_the_actuator():
    def build(push):
        return tthjb.Problem.from_dynamics(lambda x, u: x @ A.T + push(x, u), 3, 2, squares)

    assert build(lambda x, u: u @ B.T).actuator == pytest.approx(B)
    assert build(lambda x, u: u @ B.T + x * u[:, :1]).standard.actuator.slope is not None
    general, x = build(lambda x, u: np.cos(x) * (u @ B.T)), np.ones((1, 3))
    assert relative(general.actuator(x), np.cos(1) * B[None]) < 1e-12
    for push in (lambda x, u: u**3 @ B.T, lambda x, u: x * u.prod(1, keepdims=True)):
        with pytest.raises(ValueError, match="not affine"):
            build(push)
    with pytest.warns(UserWarning, match="written for one state"):
        single = tthjb.Problem.from_dynamics(lambda x, u: A @ x + B @ u, 3, 2)
    assert relative(single.linearise()[0], A) < 1e-12


def test_replace_lets_defaults_follow():
    problem = systems.van_der_pol(u_max=1)
    assert problem.replace(u_max=2).u_min == -2
    assert problem.replace(u_min=-3).replace(u_max=2).u_min == -3


@pytest.mark.extension
@pytest.mark.parametrize("design", DESIGNS[::2])
def test_angles(design):
    problem, turn = odes.weak_pendulum(angles=[0], u_max=3), np.array([2 * np.pi, 0])
    law, x = design(problem), problem.sample(20)
    assert relative(law(x - 3 * turn), law(x)) < 1e-9
    over, same = (tthjb.simulate(problem, law, [3, 2] + k * turn) for k in (0, -5))
    assert over.x[-1] == pytest.approx(turn, abs=1e-3)
    assert same.x[-1] == pytest.approx(-4 * turn, abs=1e-3)
    best = tthjb.open_loop(problem, [3, 2])
    assert 0.999 * best.cost < over.cost == pytest.approx(same.cost, rel=1e-5)
    assert best.x[-1] == pytest.approx(turn, abs=0.1)
    assert over.cost < 1.2 * best.cost


def test_sampling_against_the_exact_discretisation():
    problem, h = tthjb.Problem.linear(A, B, gamma=R), 0.25
    law, x = tthjb.lqr(problem), np.array([1.0, 0, -1])
    run = tthjb.simulate(problem, law, x, 2.1, times=np.arange(0, 2.1, h / 2), sample_time=h)
    step = expm(h * np.block([[A, B], [np.zeros((2, 5))]]))[:3]
    for k in range(8):
        assert run.x[2 * k] == pytest.approx(x, abs=1e-5)
        assert run.u[2 * k] == pytest.approx(law(x), abs=1e-5)
        assert (run.u[2 * k + 1] == run.u[2 * k]).all()
        x = step @ np.append(x, law(x))
    assert not tthjb.simulate(problem, law, x, sample_time=3).stabilised
    for bad in (0, 1e-9):
        with pytest.raises(ValueError, match="sample_time"):
            tthjb.simulate(problem, law, x, sample_time=bad)
