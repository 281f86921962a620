"""Schedules of laws, and runs whose setpoint changes."""

import json
from dataclasses import replace

import control
import numpy as np
import pytest
from helpers import brief, compiled
from scipy.integrate import solve_ivp
from seeding import shifted
from sources import STORED
from systems import relative

import tthjb
from tthjb import Problem, SolverWarning
from tthjb.extensions.setpoints import scheduling


def spring(s, **options):
    """dx/dt = -x³ + u, held at s. Its trim is s³, and its LQR gain falls with s."""
    return Problem.from_dynamics(
        lambda x, u: u - x**3, 1, 1, gamma=1, domain=0.5, equilibrium=[s], **options
    )


def made(problem_at, values, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scheduling, "_CHECKED", 10)
        return tthjb.schedule(problem_at, values, seed=shifted(0), progress=False, **options)


@pytest.fixture(scope="module")
def laws():
    return made(spring, [0, 1.5])


def test_values_are_added_until_the_gaps_are_small(laws, rng):
    assert (laws.report.outcome, laws.report.stabilising) == ("converged", True)
    assert len(laws.values) > 2
    assert [check["s"] for check in laws.report.details["checks"]] == pytest.approx(
        (laws.values[1:] + laws.values[:-1]) / 2
    )
    for s in rng.uniform(0, 1.5, 3):
        assert tthjb.assess(spring(s), laws.at(s), 9, optima=9, progress=False).median_gap < 0.005


def drifting(s, **options):
    return Problem.linear([[-s]], [1], gamma=1, domain=1, **options)


def test_a_check_whose_search_fails_establishes_no_gap(monkeypatch):
    def beaten(*arguments, **options):
        found = tthjb.assess(*arguments, **options)
        return replace(found, searched_costs=np.append(2 * found.costs[:6], found.costs[6:]))

    monkeypatch.setattr(scheduling, "assess", beaten)
    with pytest.warns(SolverWarning, match="unverified.*did worse than the law"):
        laws = made(drifting, [1, 1.1])
    assert np.isnan(laws.report.median_gap)
    assert len(laws.values) == 2


def test_a_lost_start_counts_even_where_no_gap_is_established(monkeypatch):
    def losing(*arguments, **options):
        found = tthjb.assess(*arguments, **options)
        costs = np.append(np.inf, found.costs[1:])
        return replace(found, searched_costs=2 * found.costs, costs=costs)

    monkeypatch.setattr(scheduling, "assess", losing)
    with pytest.warns(SolverWarning, match="suboptimal.*fails from 1 of the tested"):
        assert len(made(drifting, [1, 1.1], max_values=3).values) == 3


def test_with_the_trim_on_a_bound_runs_show_that_a_blend_is_stable():
    laws = made(lambda s: drifting(s, u_min=0, constraint="clip"), [1, 1.1])
    assert (laws.report.outcome, laws.report.stabilising) == ("converged", True)


def test_it_has_no_offset_and_is_each_law_at_its_value(laws, rng):
    s, x = rng.uniform(0, 1.5, 20), rng.uniform(0, 1.5, (5, 1))
    assert laws(s[:, None], s)[:, 0] == pytest.approx(s**3, abs=1e-8)
    for value, law in zip(laws.values, laws.laws, strict=True):
        assert laws(x, value) == pytest.approx(law(x), abs=1e-8)
        assert laws.at(value).value(x) == pytest.approx(law.value(x), abs=1e-8)


def test_steps_and_ramps_against_scipy(laws):
    def ramp(t):
        return min(0.1 + 0.3 * t, 1.2) - 0.5 * (t > 5)

    def rates(t, y):
        u, s = laws(y[:1], ramp(t))[0], ramp(t)
        return [u - y[0] ** 3, (y[0] - s) ** 2 + (u - s**3) ** 2]

    times = np.linspace(0, 15, 31)
    exact = solve_ivp(rates, (0, 15), [0, 0], t_eval=times, rtol=1e-9, atol=1e-11).y
    for plant in (spring, spring(1.0)):
        run = tthjb.simulate(plant, laws, [0], 15, setpoint=ramp, times=times)
        assert (run.outcome, run.t) == ("converged", pytest.approx(times))
        assert run.x[:, 0] == pytest.approx(exact[0], abs=1e-5)
        assert run.cost == pytest.approx(exact[1, -1], rel=2e-3)
    steps = [(0, 0.2), (1.1, 0.6)], lambda t: 0.2 if t < 1.1 else 0.6
    first, second = (tthjb.simulate(spring, laws, [0], 15, setpoint=s) for s in steps)
    assert first.cost == pytest.approx(second.cost, rel=1e-6)
    assert (np.diff(first.t) > 0).all()
    held = tthjb.simulate(
        spring, laws, [0], 2, setpoint=steps[0], sample_time=0.5, times=[1, 1.4, 1.5]
    )
    assert held.u[:, 0] == pytest.approx([*laws(held.x[:1], 0.2)[0]] * 2 + [*laws(held.x[2], 0.6)])


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
@pytest.mark.parametrize("constraint", ["clip", "tanh"])
def test_files_and_c(constraint, monkeypatch, tmp_path, rng):
    """With an angle, a limit, a g that no file can hold, and a price that couples the inputs."""

    def f(x, u):
        return np.column_stack(
            [x[:, 1] + u[:, 1], np.sin(x[:, 0]) + (2 + np.cos(x[:, 0])) * u[:, 0]]
        )

    def problem_at(s):
        bounds = {"u_min": [-1, -np.inf], "u_max": [0.5 + s, np.inf], "constraint": constraint}
        limits = {"x_max": [np.inf, 1 + s], "angles": [0], "equilibrium": [s, 0]}
        return Problem.from_dynamics(f, 2, 2, None, [[1, 0.3], [0.3, 1]], 1, **bounds | limits)

    laws, x = (
        made(problem_at, [0, 0.5], max_values=2, thresholds=brief(most_rounds=1)),
        rng.uniform(-4, 4, (30, 2)),
    )
    assert laws(x[x[:, 1] < 1], 0.5) == pytest.approx(laws.laws[1](x[x[:, 1] < 1]), abs=1e-7)
    laws.save(tmp_path / "all")
    laws.at(0.2).save(tmp_path / "one")
    loaded, one, u = tthjb.load(tmp_path / "all"), tthjb.load(tmp_path / "one"), laws(x, 0.2)
    assert (loaded(x, 0.2) == u).all()
    assert (one(x) == u).all()
    assert repr(loaded) == repr(laws)
    for name in "ab":
        (tmp_path / name).mkdir()
    assert compiled(loaded, x, tmp_path / "a", s=0.2) == pytest.approx(u, abs=1e-10)
    assert np.isnan(compiled(loaded, x, tmp_path / "a", s=0.6)).all()
    assert compiled(one, x, tmp_path / "b") == pytest.approx(u, abs=1e-10)
    ahead, back = (one.value([0.5, 0.4] + step * np.eye(2)) for step in (1e-6, -1e-6))
    assert relative(one.gradient([0.5, 0.4]), (ahead - back) / 2e-6) < 1e-6


def test_a_stored_schedule_still_opens():
    laws, expected = (
        tthjb.load(STORED / "v4_schedule.tthjb"),
        json.loads((STORED / "v4_expected.json").read_text()),
    )
    assert relative(laws(expected["x"], expected["s"]), expected["u"]) < 1e-12


def test_as_a_block_of_python_control(laws):
    plant = control.nlsys(
        lambda t, x, u, params: u - x**3, states=1, inputs=["u[0]"], outputs=["x[0]"]
    )
    loop = control.interconnect([plant, tthjb.to_control(laws)], inplist=["s"], outlist=["x[0]"])
    response = control.input_output_response(loop, np.linspace(0, 10, 11), 0.8, [0.5])
    assert response.states[0, -1] == pytest.approx(0.8, abs=1e-3)


def test_too_few_values_are_not_called_converged():
    with pytest.warns(SolverWarning, match="suboptimal: at s = 0.75"):
        assert not made(spring, [0, 1.5], max_values=2).report.converged


def test_bad_input(laws):
    for call, message in [
        (lambda: made(spring, [1, 1]), "two or more different numbers"),
        (lambda: made(spring(0), [0, 1]), "problem_at must be a function"),
        (lambda: made(lambda s: None, [0, 1]), "must return a tthjb.Problem"),
        (
            lambda: made(lambda s: spring(s, u_max=0.5), [0, 1]),
            r"problem_at\(0.\d+\) failed: the trim",
        ),
        (
            lambda: made(lambda s: spring(s, u_max=9 if s else None), [0, 1]),
            "another set of constraints",
        ),
        (lambda: made(spring, [0, 1], checkpoint="work"), "takes no checkpoint"),
        (lambda: made(spring, [0, 1], ranks=3), "no option 'ranks'"),
        (lambda: laws([0], 2), "outside the schedule"),
        (lambda: laws([[0], [1]], [0, 1, 1]), "one for each state"),
        (lambda: tthjb.simulate(spring(0), laws, [0]), "needs a setpoint"),
        (lambda: tthjb.simulate(spring(0), laws.at(0), [0], setpoint=1), "needs a schedule"),
        (lambda: tthjb.simulate(spring, laws, [0], setpoint=[(1, 0.5)]), "rise from 0"),
        (lambda: tthjb.simulate(spring, laws, [0], setpoint=lambda t: t), "outside the schedule"),
        (lambda: tthjb.assess(spring(0), laws), r"laws.at\(s\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("s", [0, 1.5])
def test_a_block_has_the_one_sided_gain_at_each_end(laws, s):
    block, inward = tthjb.to_control(laws), 1e-6 if s == 0 else -1e-6
    gain = (laws([s], s + inward) - laws([s], s)) / inward
    assert control.linearize(block, [], [s, s]).D[0, 1] == pytest.approx(gain[0], rel=1e-3)
    assert block.output(0, [], [1, s - 1e5 * inward]) == laws([1], s)


def test_an_equilibrium_may_be_wrapped():
    def turned(s):
        target = (s + np.pi) % (2 * np.pi) - np.pi
        return Problem.linear([[0]], [1], gamma=1, domain=0.3, equilibrium=[target], angles=[0])

    laws = made(turned, [2.5, 3.7])
    for s in (2.6, 3.14, 3.15, 3.6):
        assert laws([[s], [s - 2 * np.pi], [s + 0.1]], s)[:, 0] == pytest.approx(
            [0, 0, -0.1], abs=1e-3
        )


def test_a_short_change_of_the_setpoint_is_seen_at_the_recorded_times(laws):
    def setpoint(t):
        return 1.0 if 10.001 < t < 10.005 else 0.0

    run = tthjb.simulate(spring, laws, [0], times=[10.003, 10.005], setpoint=setpoint)
    assert run.x[-1] == pytest.approx(0.004 * laws([0], 1), rel=0.02)
