"""Tensor trains against dense arrays."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from seeding import generator
from systems import relative

from tthjb.tensor import amen, linalg
from tthjb.tensor.cross import Entries, Mapped, cross
from tthjb.tensor.exact import additive, bilinear
from tthjb.tensor.lazy import Applied, Product, Weighted, compress, contract
from tthjb.tensor.matrix import TTMatrix
from tthjb.tensor.train import TT

shapes = st.lists(st.integers(2, 4), min_size=1, max_size=5)
generators = st.integers(0, 10**6).map(np.random.default_rng)


def random_matrix(shape, rank, rng, rows=None):
    cores = TT.random([n * (rows or n) for n in shape], rank, rng).cores
    return TTMatrix(
        [c.reshape(len(c), rows or n, n, -1) for c, n in zip(cores, shape, strict=True)]
    )


def approximate(function, shape, tol=1e-10, **options):
    weights = [np.full(n, 1 / n) for n in shape]
    return cross(Entries(function, shape), weights, tol, generator(), **options)


def every_index(shape):
    return np.indices(shape).reshape(len(shape), -1).T


@given(shapes, st.integers(1, 50), generators)
def test_arithmetic(shape, rank, rng):
    a, b = TT.random(shape, rank, rng), TT.random(shape, 2, rng)
    assert_allclose((2 * a - b).full(), 2 * a.full() - b.full(), atol=1e-12)
    assert a.dot(b) == pytest.approx(np.vdot(a.full(), b.full()))
    assert a.norm() == pytest.approx(np.linalg.norm(a.full()))
    assert_allclose(a.reverse().full(), a.full().T, atol=1e-12)
    assert_allclose(a.at(every_index(shape)), a.full().ravel(), atol=1e-12)
    for core in a.orthogonalise().cores[:-1]:
        assert_allclose(np.einsum("anb,anc->bc", core, core), np.eye(core.shape[2]), atol=1e-12)


@given(shapes, st.sampled_from([0.5, 0.1, 1e-4, 1e-10]), generators)
def test_rounding_meets_its_tolerance(shape, tol, rng):
    a = TT.random(shape, 3, rng)
    rounded = (a + a).round(tol)
    assert relative(rounded.full(), 2 * a.full()) <= tol
    assert max(rounded.ranks) <= max(a.ranks)
    assert max(a.round(0, max_rank=1).ranks) == 1


def test_integer_arrays():
    tensor = np.arange(24).reshape(2, 3, 4)
    assert TT.from_full(tensor).ranks == (1, 2, 2, 1)
    assert_allclose(TT.from_full(tensor).full(), tensor, atol=1e-12)


def test_mismatches_are_refused(rng):
    with pytest.raises(ValueError, match="chain"):
        TT([np.ones((1, 2, 2)), np.ones((3, 2, 1))])
    with pytest.raises(ValueError, match="shapes"):
        TT.random([2, 2], 1, rng) + TT.random([2, 3], 1, rng)


@given(shapes, generators)
def test_matrices(shape, rng):
    a, b, x = random_matrix(shape, 3, rng), random_matrix(shape, 2, rng), TT.random(shape, 2, rng)
    total = a + b * 2
    assert_allclose(
        (total @ x).full().ravel(), (a.full() + 2 * b.full()) @ x.full().ravel(), atol=1e-10
    )


def test_block_sparse_cores_are_split_and_exact(rng):
    d, eye = 14, np.eye(2).ravel()
    one, two = rng.standard_normal((2, 4))
    pairs = bilinear(
        rng.standard_normal((d, d)), [np.array([0, 1, 0])] * d, [np.array([0, 0, 1])] * d
    )
    sites = np.column_stack([eye - one - two, one, two])
    matrix = TTMatrix([(sites @ c).reshape(len(c), 2, 2, -1) for c in pairs.round(1e-13).cores])
    k = d // 2
    assert matrix._splits[k] is not None
    left, x = rng.standard_normal((3, matrix.ranks[k], 4)), rng.standard_normal((4, 2, 5))
    exact = np.einsum("tar,aijb,rjs->tibs", left, matrix.cores[k], x).reshape(3, 2, -1)
    assert_allclose(matrix.site(k, left.reshape(3, -1))(x), exact, atol=1e-10)


@given(st.integers(1, 4), generators)
def test_lazy_products(d, rng):
    p, x = TT.random([4] * d, 2, rng), TT.random([3] * d, 2, rng)
    inner, project = random_matrix([3] * d, 2, rng, rows=4), rng.standard_normal((3, 4))
    exact = TT.from_full(p.full() * (inner @ x).full()).map_modes([project] * d).full()
    weighted = Weighted(p, inner, project)
    for term in (Product(p, inner @ x, project), Applied(weighted, x)):
        assert_allclose(compress(term, d, 1e-13).full(), exact, atol=1e-10)
        assert_allclose(compress(term.reverse(), d, 1e-13).full(), exact.T, atol=1e-10)
        assert contract(term, [np.ones((1, 3))] * d)[0] == pytest.approx(exact.sum(), abs=1e-10)
    assert_allclose((TTMatrix([weighted.core(k) for k in range(d)]) @ x).full(), exact, atol=1e-10)


@given(st.integers(1, 5), generators)
def test_bilinear_forms(d, rng):
    matrix, (a, b) = rng.standard_normal((d, d)), rng.standard_normal((2, d, 3))
    index, modes = every_index([3] * d), np.arange(d)
    exact = np.einsum("np,pq,nq->n", a[modes, index], matrix, b[modes, index])
    assert_allclose(bilinear(matrix, a, b).at(index), exact, atol=1e-11)


@given(st.integers(1, 8), st.integers(0, 30), generators)
def test_maxvol_bounds_the_coefficients(r, extra, rng):
    a = rng.standard_normal((r + extra, r))
    assert np.abs(a @ np.linalg.inv(a[linalg.maxvol(a)])).max() <= 1.05 + 1e-9


@pytest.mark.parametrize("rank", [0, 2])
def test_maxvol_of_a_deficient_matrix(rank, rng):
    a = rng.standard_normal((20, rank)) @ rng.standard_normal((rank, 5))
    rows = linalg.maxvol(a)
    assert len(set(rows)) == 5
    assert np.linalg.matrix_rank(a[rows]) == rank


def test_svd_falls_back(monkeypatch, rng):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    a = rng.standard_normal((6, 4))
    u, s, vt = linalg.svd(a)
    assert_allclose(u * s @ vt, a, atol=1e-13)


@given(shapes, st.integers(1, 6), generators)
def test_cross_recovers_a_train(shape, rank, rng):
    exact = TT.random(shape, rank, rng)
    result = approximate(exact.at, shape)
    assert result.converged
    assert relative(result.train.full(), exact.full()) < 1e-8


@pytest.mark.parametrize(
    "function",
    [
        lambda i: 0 * i[:, 0],
        lambda i: 0 * i[:, 0] + 3,
        lambda i: (i[:, :3] == 3).all(axis=1) * (1 + i[:, 5]),
        lambda i: 1 / (1 + i.sum(axis=1)),
    ],
    ids=["zero", "constant", "mostly zero", "smooth"],
)
def test_cross_of_simple_functions(function):
    result, index = approximate(function, [4] * 6), every_index([4] * 6)
    assert result.converged
    assert_allclose(result.train.at(index), function(index), atol=1e-8)


@pytest.mark.parametrize("corner", [np.sign, np.abs])
def test_cross_of_a_step_or_kink_says_it_missed(corner, rng):
    w = rng.standard_normal(10)
    result = approximate(lambda i: corner((i - 2.5) @ w), [6] * 10, max_rank=12)
    assert not result.converged
    assert 1e-10 < result.error < np.inf
    assert max(result.train.ranks) <= 12


def test_cross_of_a_function_of_a_train(rng):
    inner, weights = additive(list(rng.standard_normal((6, 5)))), [rng.dirichlet([9] * 5)] * 6
    result = cross(Mapped(np.cos, inner), weights, 1e-10, rng)
    assert_allclose(result.train.full(), np.cos(inner.full()), atol=1e-8)
    assert max(result.train.round(1e-9).ranks) == 2


def swept(matrix, b, guess, sweeps, rng):
    """The result of AMEn for (matrix + I) x = b."""
    iterate = amen.Iterate.start(guess, rng)
    for _ in range(sweeps):
        iterate = amen.sweep(iterate, [matrix], [b], 1.0, amen.Accuracy(1e-11, reduction=1e-3))
    return iterate.solution


@given(shapes, generators)
def test_amen_against_a_dense_solve(shape, rng):
    noise = random_matrix(shape, 2, rng)
    matrix, b = noise * (0.5 / np.linalg.norm(noise.full(), 2)), TT.random(shape, 2, rng)
    exact = np.linalg.solve(matrix.full() + np.eye(np.prod(shape)), b.full().ravel())
    assert relative(swept(matrix, b, b, 20, rng).full().ravel(), exact) < 1e-7


def test_a_sweep_keeps_an_exact_solution(rng):
    shape = [3, 2, 4, 3]
    matrix, x = random_matrix(shape, 2, rng) * 0.1, TT.random(shape, 2, rng)
    assert swept(matrix, x * 0, x * 0, 1, rng).norm() == 0
    assert relative(swept(matrix, matrix @ x + x, x, 1, rng).full(), x.full()) < 1e-12
