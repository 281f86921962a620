"""What must hold across the core and all of its extensions."""

import copy
import re
from dataclasses import fields
from types import SimpleNamespace

import control
import numpy as np
import pytest
import scipy.sparse as sp
import systems
from helpers import cubic, rod
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from sources import ROOT
from systems import solve, squares

import tthjb
from tthjb import Problem, models, resources, stability
from tthjb.compendium.plants import odes, pdes
from tthjb.compendium.plants.pdes import sparse_plant
from tthjb.extensions.large import reducer
from tthjb.extensions.stochastic import self_check
from tthjb.extensions.stochastic.marching import Marching
from tthjb.galerkin.iteration import Galerkin
from tthjb.plants import require_searchable
from tthjb.problem.refusals import require
from tthjb.trajectory.network_training import NetworkTraining
from tthjb.trajectory.tensor_train import TensorTrainFit

FORMS = {
    "dense": lambda m: np.asfortranarray(m.toarray()),
    "csr": lambda m: m,
    "csr matrix": lambda m: sp.csr_matrix((m.data, m.indices, m.indptr), m.shape),
    "csc": lambda m: m.T.copy().T.tocsc(),
    "coo": sp.coo_array,
}


def buffers(value):
    """Every array that an argument consists of."""
    if sp.issparse(value):
        names = ("data", "indices", "indptr") if value.format != "coo" else ("data", "row", "col")
        return [getattr(value, name) for name in names]
    if isinstance(value, np.ndarray):
        return [value]
    if isinstance(value, control.StateSpace):
        return [value.A, value.B]
    items = value.values() if isinstance(value, dict) else value
    several = isinstance(value, dict | list | tuple)
    return [array for item in items for array in buffers(item)] if several else []


class Caller:
    """Calls functions, checks that they leave their arguments alone, and can spoil those later."""

    def __init__(self):
        self.called, self.given = set(), []

    def __call__(self, function, *arguments, **options):
        self.called.add(function.__name__)
        self.given += buffers([arguments, options])
        before = [array.copy() for array in self.given]
        found = function(*arguments, **options)
        assert all(map(np.array_equal, self.given, before)), function
        return found

    def spoil(self):
        for array in self.given:
            array[...] = 0 if array.dtype.kind == "i" else np.nan


def held_at(s):
    return Problem.linear([[-1]], [1], equilibrium=[s])


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from(list(FORMS)), st.sampled_from(list(FORMS)))
def test_every_public_function_leaves_its_arguments_alone(tmp_path_factory, seed, form, other):
    rng, call, folder = np.random.default_rng(seed), Caller(), tmp_path_factory.mktemp("law")

    def shuffled(d):
        """A permutation leaves the indices of a sparse matrix unsorted."""
        (a, mass, _, b), p = rod(d), rng.permutation(d)
        a, mass = (sp.csr_array(m)[p][:, p] for m in (a - mass, mass))
        return FORMS[form](a), FORMS[other](mass), FORMS[form](mass.copy()), b[p]

    def options(d):
        starts = rng.uniform(-1, 1, (4, 1)) * np.ones(d)
        arrays = {"gamma": [[0.3]], "domain": np.ones(d), "equilibrium": np.zeros(d), "trim": [0]}
        arrays |= {"u_min": [-40], "u_max": [50], "initial_states": starts}
        return {name: np.array(value, dtype=float) for name, value in arrays.items()}

    (a, mass, q, b), big = shuffled(3), shuffled(130)
    system = control.ss(-np.eye(3), np.ones((3, 1)), np.eye(3), 0)
    problems = [
        call(Problem, 3, np.negative, b, squares, angles=np.zeros(0, int), **options(3)),
        call(Problem.linear, a, b, q, **options(3)),
        call(Problem.bilinear, a, [mass], b, q, **options(3)),
        call(Problem.semilinear, a, cubic, b, q, mass, **options(3)),
        call(Problem.semilinear, big[0], cubic, big[3], big[2], big[1], **options(130)),
        call(Problem.from_dynamics, lambda x, u: u - x, 3, 1, q, **options(3)),
        call(Problem.from_control, system, q, **options(3)),
        call(models.allen_cahn, 3, patch=np.array([-0.5, 0.2]), **options(3)),
        call(models.allen_cahn_2d, 2, np.array([[[-1, 0.2], [-0.5, 1]]] * 2) * [[[1]], [[0.5]]]),
    ]
    problems.append(call(problems[1].replace, **options(3)))
    problems.append(call(problems[1].replace, x_min=-2 * np.ones(3), x_max=2 * np.ones(3)))
    model = call(models.fokker_planck, 12)
    reduction = call(models.balanced_truncation, a, [0.1 * mass], b, np.eye(3), 2)
    assert np.isfinite(reduction.hankel).all()
    reduction = model.reduce(2)
    problems.append(call(model.reduced_problem, reduction, domain=np.ones(2)))
    call.given += [reduction.A, reduction.N, reduction.B, reduction.project, reduction.lift]

    for problem in (problems[3], problems[4]):
        x, law = 0.3 * problem.sample(2), call(tthjb.lqr, problem)
        run = call(tthjb.simulate, problem, law, x[0], 1, times=np.linspace(0, 1, 3))
        call(tthjb.simulate, problem, lambda y: np.multiply(y, 0, out=y)[:, :1], x[0], 1)
        call(tthjb.open_loop, problem, x[0], guess=law)
        call(tthjb.assess, problem, law, x, optima=1, progress=False)
        call(tthjb.residual, problem, law, x)
        for part in (law.__call__, law.value, law.gradient):
            call(part, x)
    small = {"method": "trajectory", "n": 3, "rank": 1, "trajectories": 8, "audit": False}
    arrays = {"coordinates": np.eye(3), "scales": np.ones(3), "initial_states": np.eye(3)}
    law = call(tthjb.solve, problems[3], progress=False, max_iterations=1, **small, **arrays)
    call(tthjb.solve, problems[3], n=3, initial=law, method="galerkin", progress=False)
    call(tthjb.solve, problems[3], n=3, initial=np.eye(3), stabilise=True, progress=False)
    call(law.save, folder / "law")
    call(tthjb.load, folder / "law", problems[3])
    call(tthjb.to_c, law)
    call(tthjb.to_control, law)
    call(tthjb.plot, law, Figure().subplots(), states=np.array([1]), through=np.zeros(3))
    call(tthjb.plot, run, Figure().subplots(1, 2), states=np.array([2, 0]))
    laws = call(tthjb.schedule, held_at, np.array([1.0, 0.0]), progress=False, max_values=2)
    call(laws.__call__, np.ones((2, 1)), np.array([0.7, 0.2]))
    call(tthjb.simulate, held_at, laws, np.ones(1), 1, setpoint=np.array([[0, 1], [0.5, 0]]))
    results = {"Assessment", "Law", "NoisyRun", "Report", "Run", "Schedule", "TensorTrain"}
    public = {*tthjb.__all__, *models.__all__} - results - {"SolverWarning", "models"}
    assert public <= call.called

    def described(problem):
        x = problem.sample(3)
        parts = x, problem.drift(x), problem.actuator_at(x), problem.state_cost(x), problem.domain
        return [*parts, problem.replace().sample(3), problem.trim, law(np.ones(3))]

    before = [copy.deepcopy(described(problem)) for problem in problems]
    call.spoil()
    for problem, parts in zip(problems, before, strict=True):
        assert all(map(np.array_equal, described(problem), parts))


@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
@pytest.mark.parametrize(
    ("owner", "name", "problem", "options"),
    [
        (self_check, "judge", systems.van_der_pol(horizon=1), {}),
        (reducer, "compare", sparse_plant(16), {"method": "trajectory"}),
        (stability, "by_simulation", tthjb.Problem.linear([[-1]], [1], u_min=0), {}),
    ],
)
def test_the_time_limit_ends_a_check(owner, name, problem, options, monkeypatch):
    check = getattr(owner, name)

    def late(*arguments):
        monkeypatch.setattr(resources, "time", SimpleNamespace(perf_counter=lambda: 1e15))
        check(*arguments)
        pytest.fail("the check ran to its end")

    monkeypatch.setattr(owner, name, late)
    report = solve(problem, time_limit=1e6, **options).report
    assert "time_limit" in repr(report)
    assert report.stabilising is None


TAGS = Galerkin.tags | Marching.tags | TensorTrainFit.tags | NetworkTraining.tags


@pytest.mark.parametrize("name", sorted(TAGS.keys() - {"TT"}))
def test_a_checkpoint_has_a_stored_name_for_every_field(name):
    tag = TAGS[name]
    kept = [f.name for f in fields(tag.kind) if f.compare]  # the others are caches
    assert sorted(tag.fields.values()) == sorted(kept)


def chain(d, **options):
    return Problem(d, np.negative, np.ones(d), squares, **options)


def with_dirichlet_nodes():
    a = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(5, 5)).tolil()
    a[0, 0] = -1e30
    return Problem.linear(a, np.ones(5))


A_PROBLEM_WITH = {
    "angles": lambda: odes.weak_pendulum(angles=[0]),
    "noise": lambda: chain(2, noise=0.1),
    "a horizon": lambda: chain(2, horizon=1),
    "state constraints": lambda: chain(2, x_max=2),
    "a control weight that couples two bounded inputs": lambda: Problem.linear(
        -np.eye(2), np.eye(2), gamma=[[2, 1], [1, 2]], u_max=1
    ),
    "a large sparse plant": lambda: pdes.sparse_plant(16),
    "very many states, which can be reduced": lambda: chain(1025),
    "very many states, which cannot": lambda: chain(1025).replace(actuator=np.cos),
    "Dirichlet nodes left in its matrices": with_dirichlet_nodes,
    "a kink at the equilibrium": lambda: Problem(1, np.abs, [1], squares),
}


def test_the_manual_says_what_each_method_supports():
    page = (ROOT / "docs/reference/limits.md").read_text("utf-8")
    rows = dict(re.findall(r"^\| ([^|]+) \|((?: (?:yes|no) \|)+)", page, re.M))
    checks = {"galerkin": require, "trajectory": require_searchable}
    checks |= {"lqr": require, "open_loop": require_searchable}
    assert " | ".join(f"`{method}`" for method in checks) in page
    assert rows.keys() == A_PROBLEM_WITH.keys()

    def supports(method, problem):
        try:
            checks[method](method, problem)
        except ValueError:
            return "no"
        return "yes"

    for name, make in A_PROBLEM_WITH.items():
        problem = make()
        assert [supports(method, problem) for method in checks] == re.findall(r"\w+", rows[name]), (
            name
        )
