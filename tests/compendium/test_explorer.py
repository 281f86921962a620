"""The explorer, driven through its widgets without a browser."""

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
