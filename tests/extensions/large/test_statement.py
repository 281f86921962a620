"""Sparse matrices as finite-element libraries give them, and reactions as people write them."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from helpers import cubic, rod
from skfem.models.poisson import laplace, mass
from systems import relative

import tthjb
from tthjb import Problem
from tthjb.arguments import callbacks


def square(element, refinements):
    basis = skfem.Basis(skfem.MeshTri().refined(refinements), element)
    weights = mass.assemble(basis)
    return (
        0.1 * laplace.assemble(basis),
        weights,
        weights @ np.ones(basis.N),
        basis.get_dofs().all(),
    )


def with_rows(matrix, nodes, diagonal, cleared):
    edited = matrix.tolil()
    if cleared:
        edited[nodes] = 0
    edited[nodes, nodes] = diagonal
    return edited


@pytest.mark.parametrize("refinements", [3, 4])  # 81 states are solved whole, and 289 reduced
@pytest.mark.parametrize(
    "constrain",
    [
        lambda k, m, nodes: (-skfem.penalize(k, D=nodes), m),
        lambda k, m, nodes: (skfem.penalize(-k, D=nodes), m),
        lambda k, m, nodes: (-skfem.enforce(k, D=nodes), m),
        lambda k, m, nodes: skfem.enforce(-k, m, D=nodes),
        lambda k, m, nodes: (with_rows(-k, nodes, 1, True), with_rows(m, nodes, 1, True)),
        lambda k, m, nodes: (with_rows(-k, nodes, -1, True), None),
        lambda k, m, nodes: (-with_rows(k, nodes, 1e30, False), m),
    ],
)
def test_dirichlet_nodes_are_named(constrain, refinements):
    k, m, b, nodes = square(skfem.ElementTriP1(), refinements)
    a, weights = constrain(k, m, nodes)
    with pytest.raises(ValueError, match=rf"{len(nodes)} nodes \[ *0, +1, .*Dirichlet.*condense"):
        tthjb.lqr(Problem.semilinear(a, cubic, b, mass=weights))


def test_the_remedy_for_dirichlet_nodes_works():
    k, m, b, nodes = square(skfem.ElementTriP1(), 4)
    a, weights, _, free = skfem.condense(-k, m, D=nodes)
    assert tthjb.lqr(Problem.semilinear(a, cubic, b[free], mass=weights)).report.stabilising


def test_an_actuator_lag_is_no_dirichlet_node():
    a = sp.csr_array([[-2, 1, 0], [1, -2, 1], [0, 0, -1]])
    assert tthjb.lqr(Problem.linear(a, [0, 0, 1])).report.stabilising


@pytest.mark.parametrize("sign", [np.abs, np.positive])
def test_nodes_without_mass_are_named(sign):
    k, m, b, _ = square(skfem.ElementTriP2(), 3)
    with pytest.raises(ValueError, match="81 nodes .* have no mass.*consistent mass"):
        Problem.semilinear(-k, cubic, b, mass=sp.diags_array(sign(b) + 1e-19))


@pytest.mark.parametrize("fits_in_memory", [True, False])
@pytest.mark.parametrize("entries", [np.s_[:100], np.s_[::2]])
def test_a_reaction_with_a_slice(entries, fits_in_memory, monkeypatch):
    def reaction(x):
        out = np.zeros_like(x)
        out[entries] = cubic(x[entries])
        return out

    if not fits_in_memory:
        monkeypatch.setattr(callbacks, "_TRIAL_ENTRIES", 2000)
    a, mass, _, b = rod(200)
    with pytest.warns(UserWarning, match="written for one state"):
        problem = Problem.semilinear(a, reaction, b, mass=mass)
    mask = np.isin(range(200), range(200)[entries])
    plain, x = Problem.semilinear(a, lambda x: mask * cubic(x), b, mass=mass), problem.sample(3)
    assert relative(problem.drift(x), plain.drift(x)) < 1e-12
    assert relative(tthjb.lqr(problem)(x), tthjb.lqr(plain)(x)) < 1e-4
