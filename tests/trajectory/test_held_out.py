"""A reported gap comes from initial states that have chosen nothing."""

import numpy as np
import pytest
import systems
from helpers import network_at_once
from seeding import shifted
from systems import solve

import tthjb
from tthjb.check import states
from tthjb.check.check import Check
from tthjb.check.outcome import GOAL, Evidence, outcome
from tthjb.stages import selection
from tthjb.streams import stream


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
@pytest.mark.parametrize(
    "options", [{"stabilise": True}, {"method": "trajectory", "n": 3}, {"method": "auto"}]
)
def test_assess_and_sample_give_no_state_that_a_solve_has_drawn(options):
    drawn = set()

    def draw(rng, count):
        x = rng.uniform(-1, 1, (count, 2))
        drawn.update(x.ravel().tolist() if count > 8 else [])  # fewer only probe the function
        return x

    problem = systems.van_der_pol(initial_states=draw)
    solve(problem, seed=1, max_iterations=2, **options)
    seen = frozenset(drawn)
    for seed in range(3):
        fresh = tthjb.assess(problem, None, 2, optima=0, t_final=1, seed=seed, progress=False)
        assert seen.isdisjoint(np.append(fresh.states, problem.sample(2, seed)).tolist())


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
def test_the_held_out_states_change_the_report_and_not_the_control(monkeypatch):
    def moved(seed, purpose, *place):
        return stream(seed + (purpose == "held out"), purpose, *place)

    problem, laws = systems.van_der_pol(domain=2), []
    for source in (stream, moved):
        monkeypatch.setattr(states, "stream", source)
        laws.append(solve(problem, method="trajectory", thresholds=network_at_once()))
    assert laws[0].report.kept == "switching"
    assert (laws[0](problem.sample(5)) == laws[1](problem.sample(5))).all()
    assert laws[0].report.details["held_out_cost"] != laws[1].report.details["held_out_cost"]


def test_given_states_are_divided_in_three(rng):
    given = rng.uniform(-1, 1, (600, 2))
    found = states.InitialStates(systems.van_der_pol(initial_states=given).standard, shifted())
    parts = [set(part[:, 0].tolist()) for part in (found.pool, found.validation, found.held_out)]
    assert len(set.union(*parts)) == sum(map(len, parts))


def test_every_state_from_which_the_law_fails_is_searched_from(monkeypatch):
    """Only the last of 64 further failures can be stabilised."""
    check = Check(tthjb.Problem.linear([[1]], [1], gamma=1, domain=1, u_max=1).standard, shifted())
    check.states.held_out[:, 0] = np.r_[np.full(64, 0.1), np.full(63, 2.0), 0.8]
    monkeypatch.setattr(
        check, "unconstrained", lambda _: lambda x: check.flow.lqr(x) * (np.abs(x) < 0.5)
    )
    trial = check.held_out_trial(check.lqr, screened=False)
    runs = check.with_optima(trial, stream(shifted(), "guesses"))
    assert np.flatnonzero(runs.avoidable_failures).tolist() == [127]
    assert outcome(Evidence(runs, GOAL))[0] == "suboptimal"


def test_the_worst_gap_includes_a_state_from_which_only_lqr_was_compared(monkeypatch):
    """For x' = u and the cost x² + u², the law u = -kx costs (1 + k²) / 2k times the optimum."""
    problem = tthjb.Problem(1, np.zeros_like, [1], systems.squares, gamma=1, domain=1)
    problem = problem.replace(initial_states=lambda rng, count: rng.uniform(-1, -0.5, (count, 1)))

    def too_strong_on_the_right(stages, best, check, *_):
        """The only positive state is the last held-out one, for which no optimum is computed."""
        check.states.held_out[-1], usual = 0.1, check.unconstrained
        strong = lambda x: check.flow.lqr(x) * np.where(x > 0, 2, 1)  # noqa: E731
        check.unconstrained = lambda law: usual(law) if law is check.lqr else strong
        return best

    monkeypatch.setattr(selection, "first_good_law", too_strong_on_the_right)
    report = solve(problem, method="trajectory", fit_value=False).report
    assert report.median_gap < 0.003
    assert report.details["worst_start"] == pytest.approx([0.1])
    assert report.worst_gap == pytest.approx(5 / 4 - 1, abs=0.01)
