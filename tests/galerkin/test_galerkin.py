"""The Galerkin solver against dense solves, Riccati, closed forms and the paper."""

from functools import cache, reduce

import numpy as np
import pytest
import systems
from numpy.polynomial import legendre
from scipy.linalg import solve_continuous_are
from systems import relative, solve, squares

import tthjb
from tthjb import SolverWarning
from tthjb.galerkin import slow_modes
from tthjb.galerkin.thresholds import GalerkinThresholds
from tthjb.models import allen_cahn, allen_cahn_2d

pytestmark = pytest.mark.filterwarnings("ignore:the law does not stabilise")
SCHEMES = ["implicit", "semi-implicit", "paper"]


def dense_galerkin(problem, n):
    """V - V(0) at the nodes, by shifted policy iteration on all n^d coefficients."""
    units, problem = problem.standard.units, problem.standard
    d, a = problem.dim, np.ones(problem.dim)
    t, w = legendre.leggauss(2 * n)
    phi, slope = legendre.legvander(t, n - 1), legendre.legval(t, legendre.legder(np.eye(n))).T
    x = a * t[np.indices([2 * n] * d).reshape(d, -1).T]
    values = reduce(np.kron, [phi] * d)
    slopes = np.array(
        [reduce(np.kron, [slope / a[k] if j == k else phi for j in range(d)]) for k in range(d)]
    )
    test = values.T * reduce(np.kron, [w] * d)
    mass, g, v = test @ values, problem.actuator(x), np.zeros(n**d)
    for mu in np.geomspace(20, 1, 150) * units.time:
        u = problem.feedback(x, (slopes @ v).T)
        flow = problem.drift(x) + np.einsum("pdm,pm->pd", g, u)
        matrix = (mu + problem.discount) * mass - test @ np.einsum("pd,dpi->pi", flow, slopes)
        cost = problem.state_cost(x) + problem.penalty.cost(u).sum(axis=1)
        v = np.linalg.solve(matrix, test @ cost + mu * mass @ v)
        v[0] = 0
    at_origin = reduce(np.kron, [legendre.legvander(0, n - 1)[0]] * d) @ v
    return units.user_state(x), units.value * (values @ v - at_origin)


@cache
def dense_reference(problem):
    return dense_galerkin(problem, 4)


@pytest.mark.parametrize("scheme", [*SCHEMES, "newton"])
@pytest.mark.parametrize(
    "problem",
    [
        allen_cahn(3),
        allen_cahn(3, u_max=2),
        allen_cahn(3, u_max=3, constraint="clip"),
        allen_cahn(3, discount=0.5, domain=[2, 3, 2.5]),
        systems.manufactured(3)[0].replace(state_cost=squares),
        systems.manufactured(2, u_max=[0.3, 1])[0],
    ],
    ids=["plain", "tanh", "clip", "discount", "two inputs", "two bounds"],
)
def test_against_a_dense_solve(problem, scheme):
    x, exact = dense_reference(problem)
    law = solve(problem, n=4, tol=1e-7, scheme=scheme, shift=5 if scheme == "paper" else None)
    assert law.report.converged
    assert law.report.details["scheme"] == scheme
    assert law.report.residual < 1e-5
    assert relative(law.value(x), exact) < 1e-5


@pytest.mark.parametrize(("d", "m", "discount"), [(1, 1, 0), (2, 1, 0), (20, 2, 0), (6, 2, 0.7)])
def test_against_riccati(d, m, discount):
    problem, p = systems.linear(d, m, discount=discount)
    law, x = solve(problem, n=3, tol=1e-7), problem.sample(50)
    assert law.report.converged
    assert relative(law.value(x), np.einsum("pi,ij,pj->p", x, p, x)) < 1e-5
    assert relative(law.gradient(x), 2 * x @ p) < 1e-5
    assert relative(law(x), -x @ p @ problem.actuator / problem.gamma) < 1e-5
    assert law.value(np.zeros(d)) == 0


@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_riccati_from_zero(scheme):
    d = 20
    a = 4 * (np.eye(d, k=1) + np.eye(d, k=-1)) - 7.7 * np.eye(d)
    b = np.column_stack([np.arange(d) < 8, np.arange(d) > 10]).astype(float)
    problem = tthjb.Problem(d, lambda x: x @ a, b, squares, gamma=1)
    law, x = solve(problem, n=3, tol=1e-5, initial="zero", scheme=scheme), problem.sample(50)
    assert (law.report.outcome, law.report.details["first_guess"]) == ("converged", "zero")
    assert (
        relative(law.gradient(x), 2 * x @ solve_continuous_are(a, b, np.eye(d), np.eye(2))) < 1e-4
    )


def test_a_weak_input_does_not_lead_to_the_wrong_root():
    problem = systems.weak_input()
    law, x = solve(problem, n=3, tol=1e-6, initial="zero"), problem.sample(20)
    assert relative(law.value(x), tthjb.lqr(problem).value(x)) < 1e-4


@pytest.mark.parametrize("n", [3, 6, 14])
def test_vamvoudakis_lewis(n):
    problem = systems.vamvoudakis_lewis()
    law, x = solve(problem, n=n, tol=1e-6, initial="zero"), problem.sample(50)
    assert law.report.converged
    assert law.report.stabilising
    assert relative(law.value(x), x**2 @ [0.5, 1]) < 1e-5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_manufactured_value_function(scheme):
    problem, value = systems.manufactured(6)
    x = problem.sample(50)
    assert relative(solve(problem, tol=1e-5, scheme=scheme).value(x), value(x)) < 1e-4


@pytest.mark.parametrize("a", [20, 0.01])
def test_500_dimensions_neither_overflow_nor_underflow(a):
    b = np.eye(500)[250]
    problem = tthjb.Problem(500, lambda x: -x, b, squares, gamma=1, domain=a)
    law, x = solve(problem, n=3, tol=1e-4), problem.sample(5)
    assert law.report.converged
    assert relative(law.value(x), x**2 @ np.where(b, np.sqrt(2) - 1, 0.5)) < 1e-3


@pytest.mark.parametrize(
    ("d", "cost", "rank"), [(10, 1.7727, 24), (14, 1.6703, 32), (20, 1.6013, 44)]
)
def test_published_costs_with_u_at_every_node(d, cost, rank):
    problem = allen_cahn(d)
    with pytest.warns(tthjb.SolverWarning, match="does not stabilise.*Use stabilise=True"):
        law = solve(problem)
    assert tthjb.simulate(problem.everywhere(), law, problem.x0).cost == pytest.approx(
        cost, rel=5e-3
    )
    assert law.report.max_rank == pytest.approx(rank, rel=0.25)
    assert law.report.abscissa == pytest.approx(0.55, abs=0.03)
    stated = tthjb.simulate(problem, law, problem.x0)
    assert (stated.outcome, stated.cost) == ("stalled", np.inf)
    assert np.abs(stated.x[-1]).max() == pytest.approx(0.87, abs=0.02)


def test_algorithm_3_2_takes_the_steps_of_the_authors_code():
    problem = allen_cahn(10)
    law = solve(problem, scheme="paper")
    assert law.report.iterations == pytest.approx(55, abs=2)
    assert tthjb.simulate(problem.everywhere(), law, problem.x0).cost == pytest.approx(
        1.7707, rel=1e-3
    )


def test_the_tanh_penalty():
    problem = allen_cahn(10, u_max=2)
    run = tthjb.simulate(problem.everywhere(), law := solve(problem), problem.x0)
    assert run.cost == pytest.approx(2.064, rel=1e-2)
    x = problem.sample(200)
    unconstrained = (
        law.gradient(x) @ problem.actuator / (-2 * problem.gamma)
    )  # before the saturation
    assert np.abs(unconstrained).max() > 2
    assert law(x)[:, 0] == pytest.approx(2 * np.tanh(unconstrained / 2))


@pytest.mark.parametrize(("n", "error"), [(16, 2e-2), (20, 1e-2), (30, 2e-3)])
def test_primbs_at_a_high_degree(n, error):
    problem = systems.primbs()
    law, x = solve(problem, n=n), 0.7 * problem.sample(200)
    exact = (np.pi / 2 + np.arctan(5 * x[:, 0])) * x[:, 0] ** 2 + x[:, 1] ** 2
    assert (law.report.outcome, law.report.details["scheme"]) == ("converged", "newton")
    assert np.abs(law.value(x) - exact).max() < error
    assert np.abs(law(x)[:, 0] + 3 * x[:, 1]).max() < 1e-6


def test_a_degree_without_a_solution_says_so():
    with pytest.warns(tthjb.SolverWarning, match="try another n"):
        assert not solve(systems.primbs(), n=9, scheme="newton").report.converged


def test_a_residual_far_above_tol_is_stated():
    with pytest.warns(tthjb.SolverWarning, match=r"residual of the Galerkin equations is \d"):
        law = solve(allen_cahn(4), scheme="paper", shift=1e4, tol=5e-2)
    assert law.report.residual > 0.5


def test_a_fast_scheme_whose_control_jitters_hands_over():
    as_at_52 = GalerkinThresholds(watched_from=2, explained_jitter=0, harmless_jitter=0)
    problem = allen_cahn(6)
    law, x = solve(problem, thresholds=as_at_52), systems.in_box(problem, 20)
    assert (law.report.outcome, law.report.details["scheme"]) == ("converged", "paper")
    assert law.report.history[0]["scheme"] == "implicit"
    assert relative(law.value(x), solve(problem).value(x)) < 0.02


@pytest.mark.parametrize(
    ("controls", "increment", "lost"),
    [
        (0.3 + 0.03 * np.arange(6), 1e-3, False),  # a smooth drift, as on the 2D grids
        (0.4 + 0.01 * (-1) ** np.arange(6), 1e-3, True),
        (0.4 + 0.01 * (-1) ** np.arange(6), 5e-2, False),  # V itself moves as much
        (0.4 + 0.001 * (-1) ** np.arange(6), 1e-5, False),
    ],
)
def test_only_unexplained_jitter_counts(controls, increment, lost):
    assert (
        slow_modes.jitters(
            GalerkinThresholds(), list(controls[:, None]), [increment] * 6, final=True
        )
        == lost
    )


@pytest.fixture(scope="module")
def reference():
    problem = allen_cahn(6)
    return problem, solve(problem, tol=1e-6), problem.sample(50)


@pytest.mark.parametrize("scheme", SCHEMES[:2])
@pytest.mark.parametrize("shift", [1e-3, 1e5])
def test_accuracy_does_not_hang_on_the_shift(reference, scheme, shift):
    problem, exact, x = reference
    law = solve(problem, scheme=scheme, shift=shift, tol=1e-4)
    assert law.report.converged
    assert relative(law.value(x), exact.value(x)) < 1e-3


def test_first_guesses(reference):
    problem, exact, x = reference
    for initial in ("lqr", solve(problem.replace(domain=2), n=3), exact):
        law = solve(problem, initial=initial, tol=1e-4)
        assert relative(law.value(x), exact.value(x)) < 1e-3
    assert law.report.iterations <= 4


def test_solves_repeat(reference):
    problem, _, x = reference
    assert (solve(problem).value(x) == solve(problem).value(x)).all()


@pytest.mark.parametrize(
    ("options", "outcome"),
    [
        ({"max_rank": 3}, "rank_cap"),
        ({"max_memory": 2e-3}, "memory_cap"),
        ({"max_iterations": 7}, "max_iterations"),
    ],
)
def test_caps_stop_promptly_and_keep_the_best(reference, options, outcome):
    problem, exact, x = reference
    with pytest.warns(tthjb.SolverWarning, match=outcome):
        law = solve(problem, tol=1e-6, **options)
    assert law.report.outcome == outcome
    assert len(law.report.history) < 40
    assert relative(law.value(x), exact.value(x)) < 0.05  # the first step leaves 0.85


def test_an_infinite_value_function_is_reported():
    problem = tthjb.Problem.linear(np.diag([1.0, -1.0]), [0, 1])
    with pytest.warns(tthjb.SolverWarning) as caught:
        law = solve(problem, n=3)
    assert law.report.outcome == "diverged"
    assert len(law.report.history) < 80
    assert np.isfinite(law.value([1, 1]))
    assert "eigenvalue 1 " in str(caught[-1].message)


def test_an_unstabilisable_problem_warns_and_goes_on():
    with pytest.warns(tthjb.SolverWarning, match="not stabilisable"):
        assert solve(allen_cahn_2d(4), n=3, tol=1e-2).report.converged


def test_no_cost_means_no_value():
    law = solve(tthjb.Problem(3, lambda x: -x, np.ones(3), lambda x: 0 * x[:, 0]))
    assert law.report.converged
    assert law.value([1, 2, 3]) == 0


def test_a_kink_in_the_cost_is_reported():
    w = np.sqrt(np.arange(1, 9))  # some directions make the kink look like rounding noise
    problem = tthjb.Problem(8, lambda x: -x, np.ones(8), lambda x: np.sqrt(np.abs(x @ w)))
    with pytest.warns(tthjb.SolverWarning) as caught:
        solve(problem, n=3, tol=1e-7, max_iterations=1)
    assert "TT-Cross of state_cost missed" in str(caught[0].message)


def test_the_report_of_the_papers_law_names_its_eigenvalue():
    with pytest.warns(SolverWarning, match=r"eigenvalue with real part \+0.5\d+. Use"):
        law = solve(tthjb.models.allen_cahn(10))
    assert "NO: the closed loop has an eigenvalue with real part +0.5" in repr(law)
    assert "rests" not in repr(law)
