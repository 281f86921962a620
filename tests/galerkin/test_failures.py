"""A plain Galerkin solve that fails: when it stops, what it returns and what it says."""

import shutil

import numpy as np
import pytest
import systems
from sources import STORED
from systems import relative, solve, squares

import tthjb
from tthjb.compendium.plants import odes
from tthjb.galerkin.thresholds import GalerkinThresholds
from tthjb.models import allen_cahn

pytestmark = pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
X0, OPTIMUM = np.tile([0.3, 0], 4), 4.42419  # of the ring, by Al'brekht's series and `open_loop`


def wide_ring():
    """Every attempt fails on it. On the usual box, some seeds end earlier, at the rank cap."""
    return odes.ring().replace(domain=0.65)


@pytest.fixture(scope="module")
def diverged():
    problem, steps = wide_ring(), []
    return problem, solve(problem, callback=steps.append), steps


def test_the_best_iterate_of_all_attempts_is_returned(diverged):
    _, law, steps = diverged
    assert law.report.outcome in ("diverged", "stalled")
    assert law.value(X0) == pytest.approx(OPTIMUM, rel=0.1)
    assert law.report.hjb_residual < 0.1
    assert (law.report.details["first_guess"], steps[-1]["scheme"]) == ("lqr", "paper")
    assert steps[-1]["law"].value(X0) != law.value(X0)


def test_it_stops_before_the_ranks_explode(diverged):
    *_, steps = diverged
    assert max(step.get("rank", 0) for step in steps) < 80  # the full rank is 625


def test_the_message_names_the_plain_call(diverged):
    assert 'Use method="auto"' in diverged[1].report.message


def test_ctrl_c_after_a_fallback_keeps_the_earlier_attempts_iterate(tmp_path):
    def interrupt(step):
        if step["scheme"] == "paper":
            raise KeyboardInterrupt

    problem, path = wide_ring(), tmp_path / "work"
    law = solve(problem, callback=interrupt, checkpoint=path)
    assert law.report.outcome == "interrupted"
    assert law.value(X0) == pytest.approx(OPTIMUM, rel=0.1)
    assert solve(problem, checkpoint=path, time_limit=1e-9).value(X0) == law.value(X0)


def test_a_checkpoint_of_version_3_resumes_in_its_own_attempt(tmp_path):
    """Release 8d2b25f wrote it in the second attempt, which starts from LQR."""
    path, steps = shutil.copy(STORED / "v3_fallback.checkpoint", tmp_path), []
    law = solve(odes.ring(), checkpoint=path, seed=0, callback=steps.append)
    assert (steps[0]["attempt"], steps[0]["law"].report.details["first_guess"]) == (1, "lqr")
    assert law.value(X0) == pytest.approx(OPTIMUM, rel=0.1)


def test_ranks_that_grow_too_fast_stop_a_solve_unless_a_cap_is_given(tmp_path):
    problem, options = allen_cahn(10), {"tol": 1e-6, "checkpoint": tmp_path / "work"}
    options["thresholds"] = GalerkinThresholds(least_usual_rank=6, unknowns_per_rank=100)
    early, x = solve(problem, **options), problem.sample(20)
    assert early.report.outcome == "rank_cap"
    assert "pass max_rank" in early.report.message
    law = solve(problem, max_rank=100, **options)
    assert law.report.converged
    assert relative(early.value(x), law.value(x)) < 0.05


def test_the_negative_root_is_not_called_converged():
    """For dx/dt = x + u, both V = (1 ± √2) x² solve the HJB equation."""
    problem = tthjb.Problem(1, lambda x: x, [1], squares, gamma=1)
    law = solve(problem, n=3, scheme="paper", initial=lambda x: (1 - 2**0.5) * squares(x))
    assert law.value([1]) == pytest.approx(1 - 2**0.5, rel=1e-3)
    assert law.report.outcome == "unverified"
    assert "V is negative" in law.report.message


def test_a_solution_that_is_worse_than_zero_is_warned_of():
    with pytest.warns(tthjb.SolverWarning, match="more than that of V = 0"):
        law = solve(systems.double_well(), n=3)
    assert law.report.residual < 0.01


def test_without_a_stabilising_law_the_message_does_not_promise_one():
    problem = tthjb.Problem(2, lambda x: x * [1, -1], [0, 1], squares)
    message = solve(problem, n=3).report.message
    assert "not stabilisable" in message
    assert "auto" not in message
