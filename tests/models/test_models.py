"""The paper's models and balanced truncation, against closed forms and published values."""

import numpy as np
import pytest
import scipy.sparse as sp
from systems import relative

import tthjb
from tthjb.models import allen_cahn, allen_cahn_2d, balanced_truncation, fokker_planck


def test_allen_cahn_has_the_spectrum_of_the_neumann_laplacian():
    problem = allen_cahn(20)
    a, b, q = problem.linearise()
    slowest = np.sort(np.linalg.eigvals(a).real)[::-1][:4]
    assert slowest == pytest.approx(1 - 0.2 * (np.pi * np.arange(4) / 2) ** 2, abs=1e-6)
    assert (np.diff(problem.nodes) > 0).all()
    assert np.trace(q) == pytest.approx(2)
    assert problem.weights @ b[:, 0] == pytest.approx(0.7, abs=0.01)
    mode = np.cos(np.pi * problem.nodes)
    assert problem.interpolation([0, 1 / 3]) @ mode == pytest.approx([1, 0.5])


def test_one_input_does_not_stabilise_the_square_and_two_do():
    with pytest.raises(ValueError, match="not stabilisable.*0.506"):
        tthjb.lqr(allen_cahn_2d(7))
    # The reference cost is met with the second patch's sides in this order; transposed, 141.2.
    problem = allen_cahn_2d(7, [((-0.5, 0.2), (-0.5, 0.2)), ((-0.8, -0.1), (0.1, 0.8))])
    run = tthjb.simulate(problem, tthjb.lqr(problem), problem.x0, 60)
    assert run.cost == pytest.approx(140.7, abs=0.1)


def test_fokker_planck_rests_at_the_gibbs_density():
    model = fokker_planck(1023)
    gibbs = np.exp(-model.ground_potential)
    assert relative(model.equilibrium, gibbs / (model.h * gibbs.sum())) < 0.01
    assert model.density(model.uniform) == pytest.approx(1 / (1023 * model.h))


def dense_gramian(a, ns, b):
    eye = np.eye(len(a))
    operator = np.kron(a, eye) + np.kron(eye, a) + sum(np.kron(n, n) for n in ns)
    return np.linalg.solve(operator, -(b @ b.T).ravel()).reshape(a.shape)


@pytest.mark.parametrize("sparse", [False, True])
def test_balanced_truncation_against_kronecker_solves(sparse, rng):
    a, *ns = 0.2 * rng.standard_normal((3, 8, 8)) - [2 * np.eye(8), 0 * np.eye(8), 0 * np.eye(8)]
    b, c = rng.standard_normal((8, 2)), rng.standard_normal((3, 8))
    p, q = dense_gramian(a, ns, b), dense_gramian(a.T, [n.T for n in ns], c.T)
    form = sp.csr_array if sparse else np.array
    reduction = balanced_truncation(form(a), [form(n) for n in ns], b, c, 4)
    hankel = np.sqrt(np.sort(np.linalg.eigvals(p @ q).real)[::-1])
    assert reduction.hankel == pytest.approx(hankel, rel=1e-6)
    assert relative(reduction.project @ p @ reduction.project.T, np.diag(hankel[:4])) < 1e-8
    assert relative(reduction.project @ reduction.lift, np.eye(4)) < 1e-8


@pytest.mark.parametrize(
    ("a", "n", "message"), [(1, 0, "A must be stable"), (-1, 2, "N is too large")]
)
def test_balanced_truncation_needs_gramians(a, n, message):
    with pytest.raises(ValueError, match=message):
        balanced_truncation(a * np.eye(2), n * np.eye(2), [1, 1], np.eye(2), 1)
