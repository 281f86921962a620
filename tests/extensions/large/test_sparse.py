"""Large sparse plants, against the dense solvers on the same plants."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import SMALL, compiled, cubic, rod
from scipy.linalg import solve_continuous_are
from seeding import shifted
from systems import relative, solve

import tthjb
from tthjb.arguments import limits
from tthjb.compendium.plants import pdes
from tthjb.extensions.large import basis


def twins(d=140, wind=0.0, reaction=cubic, **options):
    """A semilinear problem that is reduced, and the same from dense functions."""
    a, mass, s, b = rod(d, wind)
    centre, waves = options.get("equilibrium", 0), np.cos(np.pi * np.outer(range(4), s))
    options["initial_states"] = lambda rng, n: centre + rng.standard_normal((n, 4)) / 2 @ waves
    dense, weight = np.linalg.solve(mass.toarray(), a.toarray()), mass.toarray()
    return tthjb.Problem.semilinear(a, reaction, b, mass=mass, **options), tthjb.Problem(
        d,
        lambda x: x @ dense.T + reaction(x),
        np.linalg.solve(weight, b),
        lambda x: np.vecdot((x - centre) @ weight, x - centre),
        cost_gradient=lambda x: 2 * (x - centre) @ weight,
        **options,
    )


@pytest.fixture(scope="module")
def solved():
    sparse, dense = twins(wind=1.0, u_max=3, constraint="clip")
    return sparse, dense, solve(sparse, **SMALL)


def test_a_law_with_convection_and_a_bound_is_near_the_optimum_of_the_full_plant(solved):
    sparse, dense, law = solved
    details, x0 = law.report.details, sparse.sample(1, seed=shifted(7))[0]
    assert (law.report.outcome, law.report.stabilising) == ("converged", True)
    assert details["reduced_order"] < 30
    assert details["reduction_error"] < 5e-3
    best, run = tthjb.open_loop(dense, x0), tthjb.simulate(sparse, law, x0)
    assert run.cost > 0.999 * best.cost
    assert tthjb.assess(dense, law, 5, optima=5, progress=False).median_gap < 0.01
    assert run.cost == pytest.approx(tthjb.simulate(dense, law, x0).cost, rel=1e-3)
    assert details["value_error"] < 0.05
    reduced = tthjb.open_loop(sparse, x0)
    assert reduced.cost == pytest.approx(best.cost, rel=5e-3)
    assert (reduced.x.shape[1], reduced.reduced_order > 0, best.reduced_order) == (140, True, None)


def test_assess_runs_on_the_full_plant(solved):
    sparse, dense, law = solved
    found = tthjb.assess(sparse, law, 5, optima=5, progress=False)
    exact = tthjb.assess(dense, law, found.states[:1], optima=0, progress=False)
    assert found.costs[0] == pytest.approx(exact.costs[0], rel=1e-3)
    assert found.eigenvalues[0].real == pytest.approx(exact.eigenvalues[0].real, rel=1e-3)
    assert found.eigenvalues[0].real == pytest.approx(law.report.abscissa, rel=1e-3)
    assert found.median_gap < 0.01
    assert "reduced model" in repr(found)


def test_the_law_saves_loads_and_exports(solved, tmp_path):
    sparse, _, law = solved
    law.save(tmp_path / "law")
    loaded, x = tthjb.load(tmp_path / "law"), sparse.sample(4)
    assert (loaded(x) == law(x)).all()
    assert relative(compiled(loaded, x, tmp_path), law(x)) < 1e-10
    slope = (law.value(x[0] + 1e-6 * x[1]) - law.value(x[0] - 1e-6 * x[1])) / 2e-6
    assert law.gradient(x[0]) @ x[1] == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("options", [{"times": np.linspace(0, 2, 9)}, {"sample_time": 0.25}])
def test_given_times_and_sampling_agree_with_the_dense_integrator(solved, options):
    sparse, dense, law = solved
    x0, options = sparse.sample(1)[0], {"times": np.linspace(0, 2, 9)} | options
    found, exact = (tthjb.simulate(p, law, x0, 2, **options) for p in (sparse, dense))
    assert (found.t == exact.t).all()
    assert relative(found.x, exact.x) < 2e-3
    assert relative(found.u, exact.u) < 5e-3
    assert found.accrued == pytest.approx(exact.accrued, rel=1e-3)


def test_lqr_at_an_equilibrium_with_a_discount_and_a_reaction_that_varies_in_space():
    rates = np.linspace(0.5, 1.5, 140)
    options = {"equilibrium": np.full(140, 2.0), "discount": 0.2, "gamma": 0.3}
    sparse, dense = twins(reaction=lambda x: rates * np.sin(x - 2), **options)
    (a, b, q), x = dense.linearise(), sparse.sample(5)
    p = solve_continuous_are(a - 0.1 * np.eye(140), b, q, 0.3)
    assert relative(tthjb.lqr(sparse)(x), -(x - 2) @ p @ b / 0.3) < 2e-3
    assert tthjb.open_loop(sparse, x[0]).cost == pytest.approx(
        tthjb.open_loop(dense, x[0]).cost, rel=5e-3
    )


def test_an_equilibrium_typed_to_four_digits_is_refined():
    a, mass, _, b = rod(200)
    with pytest.warns(UserWarning, match="refined"):
        problem = tthjb.Problem.semilinear(
            a, lambda x: 2 - x * x, b, mass=mass, equilibrium=np.full(200, 1.414), trim=0
        )
    assert problem.equilibrium == pytest.approx(np.sqrt(2), rel=1e-8)


def test_a_general_problem_with_hundreds_of_states_is_reduced():
    problem = pdes.sparse_plant(16, general=True)
    law = solve(problem, **SMALL)
    assert law.report.details["reduced_order"] < 40
    found = tthjb.assess(pdes.sparse_plant(16), law, 5, optima=5, progress=False)
    assert found.median_gap < 0.01
    run = tthjb.simulate(problem, law, found.states[0], rtol=1e-5)
    assert run.cost == pytest.approx(found.costs[0], rel=2e-3)


@pytest.mark.parametrize("bilinear", [False, True])
def test_nothing_of_size_d_by_d_is_dense(bilinear):
    d = 6000
    a = d**2 / 4 * (sp.eye_array(d, k=1) + sp.eye_array(d, k=-1)) + (3 - d**2 / 2) * sp.eye_array(d)
    tracemalloc.start()
    problem = tthjb.Problem.bilinear(
        a, 0.1 * sp.eye_array(d) if bilinear else None, np.ones(d), sp.eye_array(d) / d
    )
    law, x0 = tthjb.lqr(problem), 0.01 * problem.sample(1)[0]
    run, peak = tthjb.simulate(problem, law, x0, 10), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert run.cost == pytest.approx(law.value(x0), rel=1e-2)
    assert peak < 8 * d * d / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mass": sp.diags_array(np.arange(150.0))}, "singular or indefinite"),
        ({"mass": rod(150)[1] - 0.003 * sp.eye_array(150)}, "singular or indefinite"),
        ({"mass": sp.eye_array(150) + sp.eye_array(150, k=1) / 2}, "not symmetric"),
        ({"Q": -rod(150)[1]}, "Q must be positive semidefinite"),
        ({"reaction": lambda x: x * np.roll(x, 1, axis=1)}, "entry by entry"),
        ({"reaction": lambda x: x[:, 0]}, "same shape"),
        ({"reaction": np.abs}, "reaction has a kink"),
        ({"reaction": lambda x: 1 + x}, "Shift the equilibrium"),
        (
            {"B": rod(150)[1] @ np.ones(150), "reaction": lambda x: 4 * x},
            "no input reaches the eigenvalue 1.53",
        ),
        (
            {
                "A": -sp.eye_array(150),
                "mass": None,
                "reaction": None,
                "initial_states": lambda rng, n: rng.standard_normal((n, 150)),
            },
            "does not reduce",
        ),
    ],
)
def test_what_cannot_be_done_is_named(change, message, monkeypatch):
    monkeypatch.setattr(basis, "REDUCED_ORDER", 30)
    a, mass, _, b = rod(150)
    given = {"A": a, "reaction": cubic, "B": b, "mass": mass} | change
    with pytest.raises(ValueError, match=message):
        tthjb.lqr(tthjb.Problem.semilinear(**given))


def test_limits_are_met_before_any_work(monkeypatch):
    problem = twins()[0]
    with pytest.raises(ValueError, match='needs method="auto"'):
        solve(problem)
    monkeypatch.setattr(limits, "SPARSE_DIMENSION", 100)
    with pytest.raises(ValueError, match="past the limit of 100"):
        twins()


def test_a_dropped_mode_that_is_unstable_is_warned_of(monkeypatch):
    """The last state grows by itself, and the basis is kept from seeing that."""
    a, mass, s, b = rod(150)
    a, mass = sp.block_diag([a, [[0.3]]]), sp.block_diag([mass, [[1.0]]])
    starts = np.pad(np.cos(np.pi * np.outer(range(3), s)), ((0, 0), (0, 1)))
    problem = tthjb.Problem.semilinear(a, cubic, np.append(b, 0), mass=mass, initial_states=starts)
    monkeypatch.setattr("tthjb.extensions.large.spectrum.unstable_modes", lambda *_: starts[:1])
    with pytest.warns(tthjb.SolverWarning, match=r"dropped is unstable.*\+1.3"):
        assert not tthjb.lqr(problem).report.stabilising
