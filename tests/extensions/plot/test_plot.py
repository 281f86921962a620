"""tthjb.plot draws the numbers that it was given."""

import io
import subprocess
import sys

import numpy as np
import pytest
import systems
from matplotlib.figure import Figure

import tthjb
from tthjb.compendium.plants import odes

PROBLEM = systems.van_der_pol()


def axes(count):
    return Figure().subplots(1, count)


def test_runs():
    run, free = (tthjb.simulate(PROBLEM, law, [1, 0]) for law in (tthjb.lqr(PROBLEM), None))
    states, controls = tthjb.plot(run, axes(2))
    assert (states.lines[1].get_ydata() == run.x[:, 1]).all()
    assert (controls.lines[0].get_ydata() == run.u[:, 0]).all()
    costs = tthjb.plot({"LQR": run, "none": free}, axes(1))
    assert [line.get_label() for line in costs.lines] == [
        f"LQR: cost {run.cost:.4g}",
        "none: unsettled",
    ]


def test_a_slice_of_a_law():
    law = tthjb.lqr(PROBLEM)
    x, u = tthjb.plot(law, axes(1), states=[1], through=[0.5, 0]).lines[0].get_data()
    assert u == pytest.approx(law(np.column_stack([0 * x + 0.5, x]))[:, 0])
    mesh = tthjb.plot(law, axes(1), states=[1, 0]).collections[0]
    assert mesh.get_array().ravel().tolist() == pytest.approx(
        law(mesh.get_coordinates().reshape(-1, 2)[:, ::-1])[:, 0]
    )


def test_a_history_and_an_assessment():
    report = systems.solve(PROBLEM).report
    assert len(tthjb.plot(report, axes(1)).lines[0].get_xdata()) == report.iterations
    found = tthjb.assess(PROBLEM, tthjb.lqr(PROBLEM), 2, progress=False)
    assert tthjb.plot(found, axes(2))[1].lines[0].get_xdata() == pytest.approx(
        100 * np.sort(found.gaps)
    )
    with pytest.raises(ValueError, match="plot takes a run"):
        tthjb.plot(PROBLEM)


def test_matplotlib_is_imported_only_for_a_call():
    script = """import sys, tthjb
assert "matplotlib" not in sys.modules
assert tthjb.plot(tthjb.lqr(tthjb.Problem.linear([[1]], [1]))).lines"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_slice_past_half_a_turn():
    law = tthjb.lqr(odes.weak_pendulum(angles=[0], domain=5, u_max=None))
    x, u = tthjb.plot(law, axes(1), states=[0]).lines[0].get_data()
    assert u == pytest.approx(law(np.column_stack([x, 0 * x]))[:, 0])


def test_any_label_is_drawn():
    run, labels = tthjb.simulate(PROBLEM, None, [1, 0], 1), ["cost $x_1^2^3$", "$x^2$", "_own"]
    costs, controls = tthjb.plot(dict.fromkeys(labels, run), axes(2))
    costs.figure.savefig(io.BytesIO())
    drawn = [text.get_text().strip() for text in controls.get_legend().get_texts()]
    assert drawn == [r"cost \$x_1^2^3\$", "$x^2$", "_own"]
