"""The search behind open_loop and assess, on problems with many local optima."""

from dataclasses import replace

import numpy as np
import pytest
import systems
from seeding import shifted

import tthjb
from tthjb.compendium.plants import odes, pdes
from tthjb.open_loop import multistart, replay
from tthjb.open_loop.flow import OptimiserFlow
from tthjb.open_loop.linearisation import Linearisation
from tthjb.open_loop.multistart import Optimiser
from tthjb.open_loop.trajectories import terminal
from tthjb.standard import differences

HANGING = np.pi - 0.01


@pytest.mark.parametrize(
    ("problem", "x0", "best"),
    [
        (odes.chaotic_lorenz(), [10, 10, 10], 761.28),
        (odes.weak_pendulum(), [HANGING, 0], 72.14),
        (odes.cart_pole(), [0, HANGING, 0, 0], 37.11),
        (*pdes.fitzhugh_nagumo(), 24.8646),
    ],
    ids=["lorenz", "pendulum", "cart-pole", "fitzhugh-nagumo"],
)
def test_open_loop_finds_the_best_known_way(problem, x0, best):
    """Each reference is the least cost from 41 first guesses in another optimiser, or IPOPT's."""
    run = tthjb.open_loop(problem, x0, seed=shifted())
    assert run.cost == pytest.approx(best, rel=5e-3)
    assert run.cost == pytest.approx(np.trapezoid(run.running_cost, run.t), rel=1e-2)
    rates = problem.drift(run.x) + np.einsum("pdm,pm->pd", problem.actuator_at(run.x), run.u)
    assert systems.relative(np.diff(run.x, axis=0), np.diff(run.t)[:, None] * rates[:-1]) < 0.1


def test_open_loop_is_never_worse_than_its_guess():
    """This feedback is optimal, so any control that is held in steps costs a little more."""
    problem = systems.explosive()

    def optimal(x):
        return -(x**3) - x * np.sqrt(x**4 + 1)

    alone, guided = (tthjb.open_loop(problem, [2], guess=guess) for guess in (None, optimal))
    assert guided.cost <= tthjb.simulate(problem, optimal, [2], 40).cost * (1 + 1e-7) < alone.cost


def test_an_aircraft_is_saved_from_starts_where_lqr_tumbles():
    """From a quarter of the starts, every guess of the usual length escapes."""

    def hover(x):
        return np.tile([0, 39.2], (len(x), 1))

    found = tthjb.assess(odes.vtol(), hover, 60, optima=60, t_final=1, seed=shifted(0))
    assert not np.isfinite(found.costs).any()  # so the search had no law to guess from
    assert np.isfinite(found.searched_costs).mean() >= 0.85


@pytest.mark.parametrize("pull", [1, 20])
def test_the_gradient_of_the_terminal_cost(pull, rng):
    problem = odes.cart_pole().standard
    start, ends = problem.draw(rng, 1), problem.draw(rng, 20) * np.logspace(-3, -0.1, 20)[:, None]
    flow = replace(OptimiserFlow.of(problem, ends), pull=pull)

    def paths(x):
        return np.array([np.broadcast_to(start, x.shape), x])

    gradient = sum(slope for slope, _ in Linearisation(flow, None).terminal(paths(ends)))
    exact = differences.jacobian(lambda x: terminal(flow, paths(x))[0], ends, 1e-7)
    assert systems.relative(gradient, exact) < 1e-5


def test_a_plan_that_a_finer_grid_spoils_gives_way_to_the_next(monkeypatch):
    spoilt = []

    def spoil_the_first(model, trajectories, tol):
        spoilt.append(trajectories)
        factor = 3 if len(spoilt) == 1 else 1
        return replace(trajectories, w=factor * trajectories.w, cost=factor * trajectories.cost)

    monkeypatch.setattr(multistart, "enforce_constraints", spoil_the_first)
    run = tthjb.open_loop(tthjb.Problem.linear([[1.0]], [1], gamma=1), [1])
    assert run.cost == pytest.approx(1 + np.sqrt(2), rel=2e-3)  # Riccati
    assert len(spoilt) == 2


def test_a_slow_run_is_not_counted_as_lost():
    problem = tthjb.Problem(1, lambda x: 0 * x, [1], systems.squares, gamma=1)
    found = tthjb.assess(problem, lambda x: -0.05 * x, [[1.0]], progress=False)
    assert found.costs == pytest.approx([(1 + 0.05**2) / 0.1], rel=1e-3)


def test_a_control_that_fails_its_replay_is_reported(monkeypatch):
    monkeypatch.setattr(replay, "_ON_COURSE", 0.5)
    problem = tthjb.Problem.linear([[1.0]], [1], gamma=1)
    with pytest.warns(tthjb.SolverWarning, match="could not be confirmed"):
        run = tthjb.open_loop(problem, [1])
    assert not run.replayed
    assert run.cost == pytest.approx(1 + np.sqrt(2), rel=2e-3)  # Riccati
    found = tthjb.assess(problem, tthjb.lqr(problem), [[1], [2], [3]], optima=2, progress=False)
    assert found.off_course == 2
    assert "not confirmed in shorter steps" in repr(found)


def test_an_assessment_says_where_the_search_did_worse_than_the_law(monkeypatch):
    problem = tthjb.Problem.linear([[1.0]], [1], gamma=1)
    options = {"states": [[1], [2]], "optima": 2, "progress": False}
    alive = tthjb.assess(problem, tthjb.lqr(problem), **options)
    assert (alive.outdone, len(alive.gaps)) == (0, 2)
    monkeypatch.setattr(Optimiser, "__call__", lambda *arguments: [])
    found = tthjb.assess(problem, tthjb.lqr(problem), **options)
    assert (found.outdone, len(found.gaps)) == (2, 0)
    assert np.isnan(found.median_gap)
    assert "gap not established" in repr(found)
    assert "optimality gap" not in repr(found)
    # LQR still bounds the gap of a worse law: the gain k costs (1 + k²) / 2(k - 1).
    detuned = tthjb.assess(problem, lambda x: -5 * x, **options)
    assert detuned.gaps == pytest.approx([26 / 8 / (1 + np.sqrt(2)) - 1] * 2, rel=1e-3)
