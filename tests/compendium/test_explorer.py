"""The explorer, driven through its widgets without a browser."""

import time
from threading import Event

import pytest
from matplotlib.figure import Figure
from seeding import shifted

from tthjb import resources
from tthjb.compendium.explorer import Explorer
from tthjb.compendium.tables import published
from tthjb.galerkin.iteration import Galerkin


@pytest.fixture
def explorer():
    return Explorer(10, shifted())


def shown(explorer):
    """Each chosen law's cost and verdict."""
    names, costs, verdicts = explorer.table().values()
    assert explorer.status.value == "Ready."
    assert all(cost in explorer.costs.value for cost in costs)
    return dict(zip(names, zip(map(float, costs), verdicts, strict=True), strict=True))


def title(explorer):
    axes = Figure().subplots(2, 2)
    explorer.draw(axes)
    return axes[0, 0].figure.get_suptitle()


def test_it_opens_on_the_published_cost_and_follows_the_plant(explorer):
    explorer.update()
    laws = shown(explorer)
    assert laws["Galerkin law"][0] == pytest.approx(published("dimension").at(10, "cost"), 0.005)
    assert laws["Galerkin law"][0] < laws["LQR"][0] < laws["no control"][0]
    explorer.plant.value = "the stated actuator"
    assert "away from the target" in shown(explorer)["Galerkin law"][1]


def test_the_picture_names_the_settings_that_it_shows(explorer):
    explorer.boxes["u_max"].value = 2
    assert shown(explorer)["Galerkin law"][0] == pytest.approx(2.064, 0.005)  # the authors' solver
    before = explorer.picture.value
    for name, value in {"d": 6, "n": 4, "tol": 0.01, "gamma": 0.5}.items():
        explorer.boxes[name].value = value
    assert "d = 6, n = 4, δ = 0.01, γ = 0.5, |u| ≤ 2" in title(explorer)
    assert explorer.picture.value != before


def test_a_bad_setting_is_named_and_can_be_mended(explorer):
    explorer.boxes["gamma"].value = -1
    explorer.wait()
    assert "gamma must be positive" in explorer.status.value
    explorer.boxes["gamma"].value = 0.1
    assert len(shown(explorer)) == 3


def test_fokker_planck_without_control_has_a_finite_cost(explorer):
    explorer.model.value = "Fokker-Planck"
    assert shown(explorer)["no control"][0] == pytest.approx(1.55, 0.01)
    assert "shifted" in explorer.costs.value


def test_a_stopped_solve_resumes_where_it_was(explorer, monkeypatch):
    steps, step = [], Galerkin.step

    def counted(self, state):
        steps.append(state)
        if len(steps) == 4:
            explorer.button.click()
            resources.check_time()
        return step(self, state)

    monkeypatch.setattr(Galerkin, "step", counted)
    explorer.update()
    explorer.wait()
    assert explorer.status.value.startswith("Stopped")
    assert "Galerkin law" not in explorer.costs.value

    explorer.button.click()
    cost = shown(explorer)["Galerkin law"][0]
    assert cost == pytest.approx(published("dimension").at(10, "cost"), 0.005)
    law = explorer.experiments.law("Galerkin law", explorer.defaults["Allen-Cahn"])
    assert len(steps) == law.report.iterations + 1  # only the stopped step was taken twice


@pytest.fixture
def during_a_solve(explorer, monkeypatch):
    """The explorer has shown a picture, and is held in its next solve until it is stopped."""
    explorer.update()
    explorer.wait()
    begun = Event()

    def endless(self, state):
        begun.set()
        while True:
            resources.check_time()
            time.sleep(0.01)

    monkeypatch.setattr(Galerkin, "step", endless)
    explorer.laws["stabilised Galerkin law"].value = True
    assert begun.wait(120)
    begun.clear()
    yield begun
    if explorer.busy:
        explorer.button.click()
    explorer.wait()


def test_a_change_during_a_solve_is_shown_at_once(explorer, during_a_solve):
    old_costs, old_picture = explorer.costs.value, explorer.picture.value
    explorer.plant.value = "the stated actuator"
    assert explorer.costs.value != old_costs
    assert during_a_solve.wait(120)
    assert "away from the target" in explorer.costs.value
    assert explorer.picture.value != old_picture


def test_a_new_explorer_ends_the_old_solve_and_a_still_figure_begins_none(explorer, during_a_solve):
    assert explorer.busy
    Explorer(10)
    assert len(explorer.draw(Figure().subplots(2, 2))) == 3
    assert explorer.status.value.startswith("Stopped")


def test_the_controls_at_their_limits(explorer):
    assert [explorer.boxes[name].step for name in ("tol", "gamma")] == [1e-4, 1e-2]
    explorer.laws["Galerkin law"].value = False
    explorer.boxes["u_max"].value = 0.1
    explorer.draw(axes := Figure().subplots(2, 2))
    assert axes[0, 1].get_ylim() == pytest.approx((-0.12, 0.12))
    for check in explorer.laws.values():
        check.value = False
    assert explorer.draw(Figure().subplots(2, 2)) == []
    assert "Error" not in explorer.status.value
    explorer.boxes["gamma"].value = 0
    explorer.wait()
    assert (explorer.costs.value, explorer.picture.layout.visibility) == ("", "hidden")
