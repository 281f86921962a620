"""The Galerkin method with noise or a horizon, against Riccati equations and Cole-Hopf values."""

import ctypes
import json
import shutil
import subprocess

import control
import numpy as np
import pytest
import systems
from helpers import oscillator, random_linear, riccati
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.linalg import solve_continuous_are
from seeding import shifted
from sources import STORED
from systems import relative, solve, squares

import tthjb
from tthjb import Problem, SolverWarning
from tthjb.compendium.experiments.noise import example
from tthjb.compendium.plants import odes, pdes
from tthjb.compendium.plants.stochastic import nothing, wells
from tthjb.extensions.stochastic import horizon, marching
from tthjb.extensions.stochastic.marching import Marching
from tthjb.paper import basis, equation, penalty


@settings(max_examples=8)
@given(
    st.integers(0, 999),
    st.integers(1, 4),
    st.integers(1, 4),
    st.sampled_from([0, 0.7]),
    st.booleans(),
)
def test_linear_problems_with_correlated_noise(seed, d, m, rho, noisy):
    a, b, q, r, sigma = random_linear(seed, d, m, 2)
    options = {"gamma": r, "discount": rho, "noise": sigma if noisy else None, "horizon": 1.5}
    problem = Problem.linear(
        a, b, q, terminal_cost=np.eye(d), domain=np.arange(2, d + 2), **options
    )
    law, x = solve(problem, n=3, tol=2e-4, audit=False), 2 * problem.sample(9)  # out of the box too
    for t in (0, 0.77, 1.5):
        p, c = riccati(a, b, q, r, np.eye(d), sigma * noisy, rho, 1.5 - t)
        assert relative(law.value(x, t), np.vecdot(x @ p, x) + c) < 1e-3
        assert relative(law.gradient(x, t), 2 * x @ p) < 1e-3
        assert law(x, t) == pytest.approx(-law.gradient(x, t) @ b / np.diag(r) / 2)


def test_the_unstable_linear_problem():
    options = {"noise": 1, "horizon": 1, "terminal_cost": lambda x: squares(x) / 2}
    law = solve(Problem.linear(np.eye(20), np.eye(20), gamma=0.5, **options), n=3)
    x = np.outer([0, 1, -2], np.ones(20))
    assert law.value(x, 0) == pytest.approx(1.31345577 * squares(x) + 20.6972485, rel=1e-3)
    assert (law.report.outcome, law.horizon) == ("converged", 1)
    assert law.report.details["value_error"] < 0.01


@pytest.mark.parametrize("rho", [0, 0.3])
@pytest.mark.parametrize(("d", "m"), [(1, 1), (3, 2), (5, 4)])
def test_a_stationary_linear_problem(d, m, rho, rng):
    a, b, q, r, sigma = random_linear(rng.integers(99), d, m, 2)
    a = a - (np.linalg.eigvals(a).real.max() - 0.2) * np.eye(d)
    problem = Problem.linear(a, b + np.eye(d, m) * 2, q, gamma=r, noise=sigma, discount=rho)
    p = solve_continuous_are(a - rho / 2 * np.eye(d), problem.actuator, q, r)
    checked = bool(np.linalg.norm(p, 2) < 10)  # else the plant is nearly uncontrollable
    law, x = solve(problem, n=3, audit=checked), problem.sample(9)
    rate = np.trace(sigma.T @ p @ sigma)
    assert relative(law.value(x), np.vecdot(x @ p, x) + (rho and rate / rho)) < 1e-3
    assert law.report.average_cost == pytest.approx(np.nan if rho else rate, rel=1e-3, nan_ok=True)
    if checked:  # An average cost may be too small for the paths to resolve, but is never blamed.
        assert law.report.converged or (not rho and "not established" in law.report.message)


@pytest.mark.parametrize(("d", "n"), [(1, 3), (1, 5), (1, 16), (3, 3), (3, 5)])
def test_noise_that_grows_with_x(d, n):
    problem = Problem.linear(np.eye(d), np.eye(d), gamma=1, noise=lambda x: 2 * x)
    law, x = solve(problem, n=n), problem.sample(5)
    assert law.value(x) == pytest.approx((3 + np.sqrt(10)) * squares(x), rel=1e-3, abs=1e-3)
    assert (law.report.outcome, law.report.average_cost) == (
        "converged",
        pytest.approx(0, abs=1e-3),
    )


def test_the_average_cost_of_a_well():
    problem = wells(1, 1, None, 2.2, terminal_cost=None).replace(
        state_cost=lambda x: squares(x - 1)
    )
    law = solve(problem, n=32)
    assert (law.report.outcome, law.report.average_cost) == (
        "converged",
        pytest.approx(0.199825, rel=1e-3),
    )
    assert f"{law.report.average_cost:.6g} per unit time" in repr(law)
    run = tthjb.simulate(problem, law, [1], 40, paths=100)
    assert run.cost == pytest.approx(40 * 0.199825, abs=4 * run.cost_error + 0.1)


@pytest.mark.parametrize("name", ["deep_well", "metastable"])
def test_wells(name):
    problem, x0, exact, n, _ = example(name)
    law = solve(problem, n=n)
    assert (law.report.outcome, law.value(x0, 0)) == ("converged", pytest.approx(exact, rel=1e-3))


@pytest.mark.parametrize("n", [16, 40])
def test_diffusion_with_no_drift_to_hold_it_in_the_box(n):
    """By the Cole-Hopf transform, V(0) = -log E[1 / (1 + W²)]."""
    problem = wells(0, 0, 1, 3, terminal_cost=lambda x: np.log1p(squares(x)))
    mean = quad(lambda w: np.exp(-w * w / 2) / (1 + w * w), -9, 9)[0] / np.sqrt(2 * np.pi)
    assert solve(problem, n=n).value([0], 0) == pytest.approx(-np.log(mean), rel=2e-3)


def test_time_steps_follow_tol():
    problem, x0, exact, *_ = example("deep_well")
    coarse, fine = (solve(problem, n=56, tol=tol, audit=False) for tol in (1e-2, 1e-4))
    assert fine.report.iterations > 2 * coarse.report.iterations
    assert abs(fine.value(x0, 0) / exact - 1) < 2e-4 < abs(coarse.value(x0, 0) / exact - 1) < 1e-2


def test_a_step_that_fails_is_taken_again(monkeypatch):
    solve_step, calls = horizon._solve, []

    def fails_once(*arguments):
        calls.append(1)
        if len(calls) == 5:
            raise FloatingPointError
        return solve_step(*arguments)

    monkeypatch.setattr(horizon, "_solve", fails_once)
    problem, x0, exact, n, _ = example("deep_well")
    law = solve(problem, n=n, audit=False)
    assert not law.report.history[4]["accepted"]
    assert law.value(x0, 0) == pytest.approx(exact, rel=1e-3)


def test_too_low_a_degree_is_found_out():
    with pytest.warns(SolverWarning, match=r"unverified: V is \d+% off.*Raise n"):
        report = solve(example("deep_well").problem, n=8).report
    assert report.details["value_error"] > 0.2


def test_an_infinite_cost_does_not_converge():
    problem = Problem.linear(np.diag([1.0, -1]), [0, 1], noise=0.5)
    with pytest.warns(SolverWarning, match="diverged|stalled"):
        assert not solve(problem, n=3).report.converged


@pytest.mark.parametrize("constraint", ["clip", "tanh"])
def test_bounds_a_trim_and_a_box_off_the_origin(constraint):
    options = {"u_min": -1, "u_max": 2, "trim": 0.5, "constraint": constraint, "discount": 0.2}
    problem = systems.van_der_pol(
        horizon=1, terminal_cost=squares, equilibrium=[0.3, -0.2], **options
    )
    law = solve(problem, n=12)
    found = tthjb.assess(problem, law, 0.6 * problem.sample(4), progress=False)
    assert (law.report.outcome, len(found.gaps)) == ("converged", 4)
    assert found.gaps.max() < 0.005
    assert law.value(found.states, 0) == pytest.approx(found.costs, rel=0.02, abs=0.02)


def test_units_do_not_matter():
    def stated(x, u, cost, time):
        return Problem(
            1,
            lambda y: x / time * (y / x - (y / x) ** 3),
            [x / u / time],
            lambda y: cost / time * squares(y / x - 1),
            cost / time / u**2,
            2 * x,
            noise=0.7 * x / np.sqrt(time),
            horizon=2 * time,
            terminal_cost=lambda y: -cost * np.cos(y[:, 0] / x),
            discount=0.1 / time,
        )

    plain, other = solve(stated(1, 1, 1, 1), n=16), solve(stated(1e-5, 1e4, 1e6, 1e-3), n=16)
    assert other([-0.5e-5], 0.4e-3) / 1e4 == pytest.approx(plain([-0.5], 0.4), rel=1e-5)
    assert other.value([-0.5e-5], 0) / 1e6 == pytest.approx(plain.value([-0.5], 0), rel=1e-5)


def test_the_steps_stand_alone_in_the_papers_folder(rng):
    """For dx = u dt + dW and G = x², V = x² / (1 + τ) + log(1 + τ)."""
    ones, free = lambda x: np.ones((len(x), 1, 1)), penalty.Penalty.within()
    stated = equation.Equation(1, np.zeros_like, ones, nothing, free, 0, np.eye(1), 2.0, squares)
    *_, last = horizon.time_steps(stated, 3, 1e-4, rng)
    value = basis.evaluate(last.trains[-1], np.array([[0.6]]))[0] + last.constants[-1]
    assert value == pytest.approx(0.36 / 3 + np.log(3), rel=2e-4)


@pytest.fixture(scope="module", params=[{}, {"horizon": None, "terminal_cost": None, "u_max": 4}])
def solved(request):
    problem = oscillator(**request.param)
    return problem, solve(problem, n=7, audit=False), [0.3] if problem.horizon else []


def test_the_time_argument(solved):
    problem, law, t = solved
    x = problem.sample(3)
    if not t:
        with pytest.raises(ValueError, match="takes no time"):
            law(x, 0)
        return
    times = [0.5, 0.1, 0.5]
    assert law(x, times) == pytest.approx(np.array([*map(law, x, times)]))
    assert law.value(x[0], times) == pytest.approx([law.value(x[0], s) for s in times])
    for bad, message in (
        (None, "needs the time"),
        (1.1, "between 0 and"),
        ([0, 1], "one for each"),
    ):
        with pytest.raises(ValueError, match=message):
            law(x, bad)


def test_save_load_and_c(solved, tmp_path):
    problem, law, t = solved
    law.save(tmp_path / "law")
    loaded, x = tthjb.load(tmp_path / "law"), 2 * problem.sample(20)
    assert (loaded(x, *t) == law(x, *t)).all()
    assert (loaded.value(x, *t) == law.value(x, *t)).all()
    assert repr(loaded) == repr(law)
    tthjb.to_c(loaded, tmp_path / "law.c")
    flags = "-std=c99 -pedantic -Wall -Wextra -Wshadow -Werror -O2 -shared -fPIC"
    subprocess.run(["cc", *flags.split(), "law.c", "-o", "law.so", "-lm"], cwd=tmp_path, check=True)
    function, u = ctypes.CDLL(str(tmp_path / "law.so")).tthjb_control, (ctypes.c_double * 1)()
    for state, s in zip(x, np.linspace(0, 1, 20), strict=True):
        function((ctypes.c_double * 2)(*state), *[ctypes.c_double(s)] * len(t), u)
        assert u[0] == pytest.approx(law(state, *[s] * len(t))[0], rel=1e-10)
    if t:
        function((ctypes.c_double * 2)(1, 1), ctypes.c_double(1.5), u)
        assert np.isnan(u[0])


def test_python_control_and_plot(solved):
    _, law, t = solved
    response = control.input_output_response(tthjb.to_control(law), [0, 0.3], [[1, 1], [0.5, 0.5]])
    assert np.ravel(response.outputs)[1] == pytest.approx(law([1, 0.5], *t)[0])
    axes = tthjb.plot(law, Figure().subplots(), states=[0], **dict(zip("t", t, strict=False)))
    x, u = axes.lines[0].get_data()
    assert u == pytest.approx(law(np.column_stack([x, 0 * x]), *t)[:, 0])
    assert tthjb.plot(law.report, Figure().subplots()).lines


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
def test_ctrl_c_and_checkpoints(solved, tmp_path, monkeypatch):
    problem, whole, t = solved
    options, step = {"n": 7, "audit": False, "checkpoint": tmp_path / "work"}, Marching.step

    def interrupted(self, state):
        if len(state.history) == 4:
            raise KeyboardInterrupt
        return step(self, state)

    with monkeypatch.context() as patch:
        patch.setattr(Marching, "step", interrupted)
        early = solve(problem, **options)
    assert (early.report.outcome, "only for the last" in early.report.message) == (
        "interrupted",
        bool(t),
    )
    for other in (problem.replace(noise=0.2), problem.replace(horizon=2)):
        with pytest.raises(ValueError, match="another problem"):
            solve(other, **options)
    assert solve(problem, **options)([1, 1], *t) == pytest.approx(whole([1, 1], *t), rel=1e-9)


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
def test_caps(monkeypatch, tmp_path):
    options = {"n": 7, "audit": False, "checkpoint": tmp_path / "work"}
    assert solve(oscillator(), max_rank=2, **options).report.outcome == "rank_cap"
    with monkeypatch.context() as patch:
        patch.setattr(marching, "STORED_STEPS", 10)
        assert "may store 10 steps" in solve(oscillator(), **options).report.message
    assert solve(oscillator(), **options).report.converged


def test_stored_files_still_open(tmp_path):
    law, expected = (
        tthjb.load(STORED / "v3_slices.tthjb"),
        json.loads((STORED / "v3_expected.json").read_text()),
    )
    assert relative(law(expected["x"], expected["t"]), expected["u"]) < 1e-12
    assert relative(law.value(expected["x"], expected["t"]), expected["value"]) < 1e-12
    path = shutil.copy(STORED / "v2_marching.checkpoint", tmp_path)
    resumed = solve(oscillator(), n=7, audit=False, seed=0, checkpoint=path)
    assert relative(resumed.value(expected["x"], expected["t"]), expected["value"]) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": [1, 2, 3]}, "noise must be a number, one per state"),
        ({"noise": -1}, "noise must not be negative"),
        ({"noise": np.nan}, "noise contains NaN"),
        ({"noise": lambda x: x[:, 0]}, "noise must map"),
        ({"horizon": 0}, "horizon must be positive"),
        ({"horizon": np.inf}, "horizon contains NaN or infinity"),
        ({"horizon": None}, "give horizon too"),
        ({"terminal_cost": -np.eye(2)}, "terminal_cost must be positive semidefinite"),
        ({"terminal_cost": lambda x: np.log(x[:, 0])}, "terminal_cost returned NaN"),
        ({"u_min": 1, "u_max": 2}, "Pass as trim"),
    ],
)
def test_a_bad_statement(options, message):
    with pytest.raises(ValueError, match=message):
        oscillator(**options)


def test_what_cannot_be_done_is_refused():
    for call, message in [
        (lambda: solve(oscillator(), method="trajectory"), "cannot take noise"),
        (lambda: solve(oscillator(noise=None), method="trajectory"), "cannot take a horizon"),
        (lambda: tthjb.open_loop(oscillator(), [1, 0]), "cannot take noise"),
        (lambda: solve(oscillator(), scheme="newton"), "with noise or a horizon, scheme must"),
        (lambda: solve(oscillator(), shift=2), "with noise or a horizon has no option 'shift'"),
        (lambda: pdes.sparse_plant(12, noise=1), "large sparse problem takes no noise"),
        (
            lambda: tthjb.lqr(wells(1, 1, 1, 2, equilibrium=[0.5], trim=0)),
            "lqr ignores.*not at rest",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:the equilibrium was refined")
def test_lqr_says_what_it_ignores_and_replace_keeps_the_trim():
    plain = odes.reactor(trim=None)
    noisy = plain.replace(noise=[0.01, 0.3], horizon=5)
    with pytest.warns(SolverWarning, match="lqr ignores the problem's noise and horizon"):
        law = tthjb.lqr(noisy)
    assert noisy.trim == plain.trim
    assert law([0.52, 351]) == pytest.approx(tthjb.lqr(plain)([0.52, 351]))
    assert "ignores" in repr(law)


def test_a_flow_that_leaves_the_box_is_damped_if_need_be():
    """Undamped, this degree extrapolates until it blows up.

    How far the total degree must then be limited depends on the seed. At least two seeds of three
    must give an accurate V. No other may be called converged if it is far off.
    """
    problem, x0 = systems.van_der_pol(horizon=5), [1, -1]
    best = tthjb.open_loop(problem, x0).cost
    laws = [solve(problem, n=32, seed=shifted(seed)) for seed in range(3)]
    errors = np.array([abs(law.value(x0, 0) / best - 1) for law in laws if law.report.converged])
    assert np.sum(errors < 5e-3) >= 2
    assert errors.max() < 0.1


@pytest.mark.parametrize(("n", "seeds", "least"), [(10, 1, 1), (20, 3, 2)])
def test_a_stationary_law_for_a_noisy_oscillator(n, seeds, least):
    """For an occasional seed the higher degree gives a poor V, which the solver must report."""
    problem = systems.van_der_pol(noise=0.5)
    laws = [solve(problem, n=n, seed=shifted(seed)) for seed in range(seeds)]
    converged = [law for law in laws if law.report.converged]
    assert len(converged) >= least
    for law in converged:
        run = tthjb.simulate(problem, law, [0, 0], 20, paths=200)
        expected = 20 * law.report.average_cost
        assert run.cost == pytest.approx(expected, rel=0.03, abs=4.5 * run.cost_error)


@pytest.mark.parametrize(("linear", "accuracy"), [(True, 2e-3), (False, 0.1)])
def test_a_plant_whose_runs_overshoot_the_box(linear, accuracy):
    """Terms of a high total degree would blow up. In so small a box, it is all but linear.

    The error depends on the seed. A law that misses the accuracy must say that it is unverified.
    """
    problem = systems.pendulum(horizon=3, domain=0.01)
    a, b, q = problem.linearise()
    p, _ = riccati(a, b, q, 0.1 * np.eye(1), 0 * q, 0 * b, 0, 3)
    if linear:
        problem = Problem.linear(a, b, horizon=3, domain=0.01)
    x, errors = problem.sample(200), []
    for seed in range(1 if linear else 3):
        law = solve(problem, seed=shifted(seed))
        assert law.report.details["total_degree"] <= (2 if linear else 4)
        errors.append(relative(law.value(x, 0), np.vecdot(x @ p, x)))
        assert errors[-1] < accuracy or law.report.outcome == "unverified"
    assert np.median(errors) < accuracy


@pytest.mark.parametrize("weight", [1e3, 1e6])
def test_a_heavy_terminal_cost(weight):
    """The cart must all but stop at the origin. Its Gramian gives V in closed form."""
    options = {"gamma": 1, "horizon": 1, "terminal_cost": weight * np.eye(2)}
    law = solve(Problem.linear([[0, 1], [0, 0]], [0, 1], np.zeros((2, 2)), **options))
    flow, gramian = np.array([[1, 1], [0, 1]]), np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    exact = flow.T @ np.linalg.solve(gramian + np.eye(2) / weight, flow)
    assert law.report.converged
    assert law.value(np.eye(2), 0) == pytest.approx(np.diag(exact), rel=3e-3)


@pytest.mark.parametrize(
    "options", [{"noise": 0.3}, {"discount": 0.1}, {"noise": 0.3, "discount": 0.1}]
)
def test_an_unstable_mode_that_costs_nothing_is_warned_of(options, recwarn):
    a = np.diag([0.5, -1])
    assert solve(Problem.linear(a, [1, 1], np.diag([0.01, 1]), gamma=1, **options)).report.converged
    assert not recwarn
    with pytest.warns(SolverWarning, match=r"real part \+0.5. So V is the least cost of stabil"):
        solve(Problem.linear(a, [1, 1], np.diag([0, 1]), gamma=1, **options))
