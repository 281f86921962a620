"""What a researcher can reach of the Galerkin method: its order, cores, steps and residual."""

import numpy as np
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from systems import from_cores, relative, solve, squares

import tthjb
from tthjb.galerkin import ordering
from tthjb.models import allen_cahn, allen_cahn_2d, fokker_planck

pytestmark = pytest.mark.filterwarnings("ignore:the law does not stabilise")


@pytest.fixture(scope="module")
def shuffled():
    """Allen-Cahn in a box with unequal sides, in grid order and with its states shuffled."""
    problem = allen_cahn(10, domain=np.linspace(2.5, 3, 10))
    mixed = systems.shuffled(problem, systems.SHUFFLE)
    return problem, solve(problem), mixed, solve(mixed)


def test_the_order_of_the_states_changes_neither_v_nor_its_rank(shuffled):
    problem, law, mixed, found = shuffled
    x, order = systems.in_box(problem, 30), systems.SHUFFLE
    assert relative(found.value(x[:, order]), law.value(x)) < 5e-3
    assert relative(found.gradient(x[:, order]), law.gradient(x)[:, order]) < 2e-2
    assert found.report.max_rank < 1.3 * law.report.max_rank
    assert found.report.details["order"] == found.tensor_train().order.tolist()
    assert "order of the states" in repr(found)


def test_reordering_can_be_switched_off(shuffled):
    *_, mixed, found = shuffled
    given = solve(mixed, reorder=False)
    assert given.tensor_train().order.tolist() == list(range(10))
    assert given.report.max_rank > 1.3 * found.report.max_rank


def test_a_checkpoint_keeps_its_order(shuffled, tmp_path):
    *_, mixed, found = shuffled
    for name, reorder in {"given": False, "chosen": True}.items():
        with pytest.warns(tthjb.SolverWarning, match="max_iterations"):
            solve(mixed, reorder=reorder, max_iterations=3, checkpoint=tmp_path / name)
    law, x = solve(mixed, checkpoint=tmp_path / "given"), mixed.sample(20)
    assert "order" not in law.report.details
    assert relative(law.value(x), found.value(x)) < 5e-3
    with pytest.raises(ValueError, match="another order"):
        solve(mixed, reorder=False, checkpoint=tmp_path / "chosen")


def test_reordering_with_several_inputs_and_a_general_actuator():
    problem, value = systems.manufactured(10)
    mixed, x = systems.shuffled(problem, systems.SHUFFLE), problem.sample(30)
    law = solve(mixed, tol=1e-4)
    assert "order" in law.report.details
    assert relative(law.value(x[:, systems.SHUFFLE]), value(x)) < 1e-3


def test_an_error_shows_a_state_in_the_users_order():
    problem = allen_cahn(3, domain=[1, 10, 100]).standard
    moved = ordering.reordered(problem, np.array([2, 0, 1]))
    with pytest.raises(ValueError, match=r"x = \[ 0.2,  3. , 10. \]"):
        moved.sampled("drift", lambda x: np.nan * x, np.array([[0.1, 0.2, 0.3]]))


def test_the_papers_models_keep_their_order():
    model, patches = fokker_planck(255), [((-0.5, 0.2), (-0.5, 0.2)), ((0.1, 0.8), (-0.8, -0.1))]
    problems = [allen_cahn(d) for d in (4, 10, 14, 40, 64)] + [allen_cahn_2d(7, patches)]
    problems += [model.reduced_problem(model.reduce(d)) for d in (6, 10, 16)]
    assert [p.dim for p in problems if ordering.choose(tthjb.lqr(p).form.matrix) is not None] == []


@given(st.permutations(range(12)))
def test_a_chain_is_put_in_order(permutation):
    """In their own order, the states of a tridiagonal matrix give blocks of rank one."""
    chain = (2 * np.eye(12) + np.eye(12, k=1) + np.eye(12, k=-1))[np.ix_(permutation, permutation)]

    def mean_rank(order):
        return np.mean(
            [np.linalg.matrix_rank(chain[order[:k]][:, order[k:]]) for k in range(1, 12)]
        )

    order = ordering.choose(chain)
    assert mean_rank(np.arange(12)) < 1.5 if order is None else mean_rank(order) == 1


def test_the_cores_give_the_value(any_law):
    problem, law = any_law
    if law.report.method != "galerkin":
        with pytest.raises(ValueError, match=f"tensor train.*{law.report.method}"):
            law.tensor_train()
    elif "radius" not in law.report.details:
        x = problem.sample(20)
        assert relative(from_cores(law.tensor_train(), x), law.value(x)) < 1e-10


@pytest.mark.extension
def test_the_cores_with_noise_and_none_with_a_horizon():
    problem = tthjb.Problem.linear([[-1.0]], [1], noise=0.5, discount=0.5, equilibrium=[2])
    law, x = solve(problem, audit=False), problem.sample(5)
    assert relative(from_cores(law.tensor_train(), x), law.value(x)) < 1e-10
    with pytest.raises(ValueError, match="changes with time"):
        solve(problem.replace(horizon=1), audit=False).tensor_train()


def test_a_matrix_as_the_first_guess():
    problem, p = systems.linear(8, 2, domain=np.arange(1.0, 9))
    law, x = solve(problem, n=3, tol=1e-6, initial=p), problem.sample(9)
    assert (law.report.details["first_guess"], law.report.iterations) == ("matrix", 1)
    assert relative(law.value(x), np.vecdot(x @ p, x)) < 1e-6


@pytest.mark.parametrize("order", [np.arange(10), systems.SHUFFLE])
def test_a_function_as_the_first_guess(order):
    problem, value = systems.manufactured(10)
    mixed, back = systems.shuffled(problem, order), np.argsort(order)
    law, x = solve(mixed, initial=lambda x: value(x[:, back])), problem.sample(9)
    assert law.report.details["first_guess"] == "function"
    assert law.report.iterations <= 2
    assert relative(law.value(x[:, order]), value(x)) < 1e-3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"initial": np.eye(3)}, r"initial must have shape \(2, 2\)"),
        ({"initial": -np.eye(2)}, "initial must be positive semidefinite"),
        ({"initial": lambda x: x}, "initial must map states"),
        ({"initial": lambda x: np.where(x[:, 0] > 1.9, np.nan, 0)}, "initial returned NaN"),
        ({"callback": 3}, "callback must be a function"),
        ({"reorder": "no"}, "reorder must be True or False"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        solve(systems.van_der_pol(), **options)


def test_the_callback_sees_every_step():
    problem, steps = allen_cahn(6), []
    law, x = solve(problem, callback=steps.append), problem.sample(9)
    assert [step["step"] for step in steps] == list(range(1, len(law.report.history) + 1))
    assert [step["error"] for step in steps] == [step["error"] for step in law.report.history]
    errors = [relative(step["law"].value(x), law.value(x)) for step in steps]
    assert errors[0] > 0.1 > errors[-2] > errors[-1] == 0


@pytest.mark.parametrize("bounds", [{}, {"u_min": -1, "u_max": 3, "constraint": "clip"}])
def test_the_residual_is_the_least_hamiltonian(bounds):
    """Against a search over u, in units that are far from the standard ones."""
    centre = np.array([1.0, 0])
    problem = tthjb.Problem(
        2,
        lambda x: np.column_stack([30 * x[:, 1], np.sin(x[:, 0])]),
        lambda x: np.column_stack([0 * x[:, 0], 2 + np.cos(x[:, 0])]),
        lambda x: 7 * squares(x - centre),
        gamma=3,
        domain=[0.5, 0.2],
        equilibrium=centre,
        discount=0.4,
        **bounds,
    )
    law, x = tthjb.lqr(problem), problem.sample(9)
    u = np.linspace(bounds.get("u_min", -20), bounds.get("u_max", 20), 200_001)[:, None]
    gradient = law.gradient(x)
    controlled = (
        u * np.vecdot(problem.actuator_at(x)[..., 0], gradient) + 3 * (u - problem.trim) ** 2
    )
    rest = np.vecdot(problem.drift(x), gradient) + problem.state_cost(x) - 0.4 * law.value(x)
    assert tthjb.residual(problem, law, x) == pytest.approx(controlled.min(axis=0) + rest, abs=1e-6)
    assert tthjb.residual(problem, law, centre) == pytest.approx(0, abs=1e-9)


def test_the_reported_residual_follows_the_error_where_the_galerkin_one_does_not():
    problem = systems.van_der_pol()
    x, (coarse, fine) = problem.sample(2000), (solve(problem, n=n) for n in (3, 9))
    assert coarse.report.residual < 1e-8
    assert fine.report.hjb_residual < coarse.report.hjb_residual / 5
    sizes = [np.linalg.norm(tthjb.residual(problem, law, x)) for law in (coarse, fine)]
    assert sizes[1] < sizes[0] / 5
    # At a high degree the residual lies in the corners, of which the report's sample sees few.
    running = problem.state_cost(x) + squares(coarse(x))
    assert coarse.report.hjb_residual == pytest.approx(sizes[0] / np.linalg.norm(running), rel=0.5)


@pytest.mark.extension
def test_the_residual_refuses_or_warns_where_its_formula_does_not_hold():
    problem = systems.van_der_pol()
    law = tthjb.lqr(problem)
    with pytest.raises(ValueError, match="must be a tthjb.Law"):
        tthjb.residual(problem, squares, [1, 1])
    with pytest.raises(ValueError, match="2 states, and problem has 1"):
        tthjb.residual(systems.explosive(), law, [1])
    with pytest.warns(tthjb.SolverWarning, match="leaves out.*noise"):
        found = tthjb.residual(problem.replace(noise=0.1), law, [1, 1])
    assert found == pytest.approx(tthjb.residual(problem, law, [1, 1]))
