"""Laws in C and in python-control, and problems from python-control."""

import subprocess

import control
import numpy as np
import pandas as pd
import pytest
import systems
from helpers import compiled
from systems import relative

import tthjb


def test_c_matches_python(any_law, tmp_path):
    problem, law = any_law
    states = np.vstack([np.zeros(law.dim), problem.sample(30), 3 * problem.sample(5)])
    found = compiled(law, states, tmp_path, problem)
    assert found == pytest.approx(law(states), rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("name", ["2x", "a b", "", "f(void); int g"])
def test_a_bad_c_name(name):
    with pytest.raises(ValueError, match="C identifier"):
        tthjb.to_c(tthjb.lqr(systems.van_der_pol()), name=name)


@pytest.mark.parametrize("name", ["double", "pow", "sinf", "round"])
def test_a_name_that_c_uses_does_not_compile(name, tmp_path):
    tthjb.to_c(tthjb.lqr(systems.van_der_pol()), tmp_path / "law.c", name=name)
    assert subprocess.run(["cc", "-std=c99", "-c", "law.c"], cwd=tmp_path).returncode


def test_c_with_constants_in_single_precision(any_law, tmp_path):
    problem, law = any_law
    states = problem.sample(30)
    found = compiled(law, states, tmp_path, problem, flags="-Os -fsingle-precision-constant")
    assert found == pytest.approx(law(states), rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_c_refuses_flags_that_drop_its_tests_for_nan(flag, tmp_path, capfd):
    law = tthjb.lqr(systems.van_der_pol(u_max=1))
    with pytest.raises(subprocess.CalledProcessError):
        compiled(law, np.ones((1, 2)), tmp_path, flags=flag)
    assert "-fno-fast-math" in capfd.readouterr().err
    mended = compiled(law, np.array([[np.nan, 0]]), tmp_path, flags=f"{flag} -fno-fast-math")
    assert np.isnan(mended).all()


def test_c_begins_with_the_verdicts(tmp_path):
    with pytest.warns(tthjb.SolverWarning):
        law = systems.solve(tthjb.models.allen_cahn(10))
    law.report.remark("a */ b ??/ é\\\n#error")
    comment = tthjb.to_c(law).partition("*/")[0]
    assert "stable at the target: NO" in comment
    assert "near the optimum: not established" in comment
    assert compiled(law, np.ones((1, 10)), tmp_path) == pytest.approx(law(np.ones((1, 10))))


def test_signals_in_another_order_than_the_labels_are_refused():
    names = ["pos", "vel"]
    a = pd.DataFrame([[0, 1], [0, 0]], names, names)
    system = control.ss(a.to_numpy(), [0, 1], np.eye(2), 0, states=names)
    for problem in (tthjb.Problem.linear(a, [0, 1]), tthjb.Problem.from_control(system)):
        law = tthjb.lqr(problem)
        assert tthjb.to_control(law, inputs=names).input_labels == names
        with pytest.raises(ValueError, match=r"labels of inputs are in the order \['vel', 'pos'\]"):
            tthjb.to_control(law, inputs=names[::-1])


def oscillator(force=lambda t, u: u[0], **options):
    def update(t, x, u, params):
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + force(t, u)]

    return control.nlsys(
        update, None, states=2, inputs=["u[0]"], outputs=["x[0]", "x[1]"], **options
    )


def test_a_law_closes_the_loop_in_python_control():
    plant = oscillator(name="plant")
    problem = tthjb.Problem.from_control(plant, gamma=1, domain=2)
    law, t = systems.solve(problem), np.linspace(0, 10, 51)
    x = problem.sample(5)
    assert relative(problem.drift(x), systems.van_der_pol().drift(x)) < 1e-12
    loop = control.interconnect(
        [plant, tthjb.to_control(law)], inplist=[], outlist=["x[0]", "x[1]"]
    )
    theirs = control.input_output_response(
        loop, t, 0, [1.5, -1], solve_ivp_kwargs={"rtol": 1e-9, "atol": 1e-9}
    )
    assert relative(theirs.outputs.T, tthjb.simulate(problem, law, [1.5, -1], times=t).x) < 1e-5


def test_a_law_joins_a_sampled_plant():
    plant = control.ss([[0, 1], [2, -1]], [[0], [1]], np.eye(2), 0, outputs=["x[0]", "x[1]"])
    problem, t = tthjb.Problem.from_control(plant), 0.05 * np.arange(41)
    law = tthjb.lqr(problem)
    parts = [control.c2d(plant, 0.05), tthjb.to_control(law)]
    loop = control.interconnect(parts, inplist=[], outlist=["x[0]", "x[1]"])
    theirs = control.input_output_response(loop, t, 0, [1, 0]).outputs.T
    ours = tthjb.simulate(problem, law, [1, 0], 2, times=t, sample_time=0.05)
    assert relative(ours.x, theirs) < 1e-5
    assert relative(ours.u[:-1], law(theirs[:-1])) < 1e-5


def test_a_state_space_system():
    plant, q = control.ss([[0, 1], [2, -1]], [[0], [1]], np.eye(2), 0), np.diag([3.0, 1.0])
    law = tthjb.lqr(tthjb.Problem.from_control(plant, q, gamma=0.5))
    assert relative(law(np.eye(2)).T, -control.lqr(plant, q, 0.5)[0]) < 1e-8
    assert tthjb.to_control(law, inputs=["p", "v"], outputs="f").output_labels == ["f"]
    with pytest.raises(ValueError, match="inputs must be 2 signal names"):
        tthjb.to_control(law, inputs=["p"])


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (oscillator(lambda t, u: np.tanh(u[0])), "not affine"),
        (oscillator(lambda t, u: u[0] + t), "depends on time"),
        (oscillator(dt=0.1), "discrete time"),
        (control.tf([1], [1, 1]), "control.ss"),
    ],
)
def test_systems_that_do_not_fit(system, message):
    with pytest.raises(ValueError, match=message):
        tthjb.Problem.from_control(system)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_c_passes_on_a_state_that_is_no_number(any_law, bad, tmp_path):
    problem, law = any_law
    states = np.where(np.eye(law.dim), bad, problem.equilibrium)
    with np.errstate(invalid="ignore"):
        assert np.isnan(compiled(law, states, tmp_path, problem)).all()
