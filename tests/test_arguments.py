"""No call changes its arguments, later edits change no problem, and functions are read rightly."""

import copy
import pickle
import threading
import warnings

import control
import numpy as np
import pytest
import scipy.sparse as sp
import systems
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from systems import relative, solve, squares
from test_sparse import cubic, rod

import tthjb
from tthjb import Problem, models
from tthjb.arguments import callbacks

pytestmark = pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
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
    call(tthjb.solve, problems[3], n=3, initial=law, progress=False)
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
    public = {*tthjb.__all__, *models.__all__} - {"Law", "SolverWarning", "models"}
    assert public <= call.called

    def described(problem):
        x = problem.sample(3)
        parts = x, problem.drift(x), problem.actuator_at(x), problem.state_cost(x), problem.domain
        return [*parts, problem.replace().sample(3), problem.trim, law(np.ones(3))]

    before = [copy.deepcopy(described(problem)) for problem in problems]
    call.spoil()
    for problem, parts in zip(problems, before, strict=True):
        assert all(map(np.array_equal, described(problem), parts))


def swing(**options):
    out = np.zeros(2)

    def update(t, x, u, params):
        out[:] = x[1], params["a"] * np.sin(x[0]) + u[0]
        return out  # the same array every time

    return control.nlsys(update, None, states=2, inputs=1, params={"a": 1.0}, **options)


def test_each_problem_keeps_its_own_parameters():
    plant, override = swing(), {"a": 5.0}
    problems = {5: Problem.from_control(plant, gamma=1, params=override)}
    for a in (1, 2, 3):
        plant.params["a"] = override["a"] = a
        problems[a] = Problem.from_control(plant, gamma=1)
    for a, problem in problems.items():
        assert tthjb.lqr(problem)([1, 0]) == pytest.approx(-a - np.sqrt(a * a + 1))


def test_a_function_that_reads_an_edited_variable_is_noticed():
    rates = np.array([1.0, 2.0])
    problem = Problem(2, lambda x: -rates * x, [1, 1], squares)
    tthjb.lqr(problem)
    rates[0] = -1
    with pytest.warns(UserWarning, match="dynamics function has changed"):
        tthjb.lqr(problem)


@pytest.mark.parametrize("entries", [np.s_[:3], np.s_[:5], np.s_[-3:], np.s_[::2], np.s_[1:4]])
def test_a_slice_of_one_state_is_not_read_as_rows(entries):
    def drift(x):
        dx = -x
        dx[entries] -= x[entries] ** 3
        return dx

    with pytest.warns(UserWarning, match="written for one state"):
        problem = Problem(6, drift, np.ones(6), squares)
    cubed = len(range(6)[entries])  # each costs ln(5)/2, and any other state 2
    exact = 2 * (6 - cubed) + cubed * np.log(5) / 2
    assert tthjb.simulate(problem, None, np.full(6, 2)).cost == pytest.approx(exact, rel=1e-5)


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


def test_a_column_for_one_state():
    with pytest.warns(UserWarning, match="written for one state"):
        problem = Problem.from_dynamics(lambda x, u: np.array([[x[1]], [u[0]]]), 2, 1, gamma=1)
    assert tthjb.lqr(problem)([1, 1]) == pytest.approx(-1 - np.sqrt(3))


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@given(seed=st.integers(0, 1000))
def test_a_weight_in_single_precision(form, seed):
    c = np.random.default_rng(seed).standard_normal((2, 5)).astype(np.float32)
    problem = Problem.linear(form(-np.eye(5)), np.ones(5), form(c.T @ c))
    unseen = 3 * np.linalg.svd(c.astype(float))[2][2:]
    assert (problem.state_cost(unseen) > -1e-12).all()
    assert relative(problem.linearise()[2], c.T @ c) < 1e-4


def test_times_that_end_a_rounding_late():
    problem = Problem.linear([[-1]], [1])
    run = tthjb.simulate(problem, None, [1], 0.3, times=0.1 * np.arange(4))
    assert run.x[:, 0] == pytest.approx(np.exp(-0.1 * np.arange(4)))
    with pytest.raises(ValueError, match="times must rise"):
        tthjb.simulate(problem, None, [1], 0.3, times=[0.31])


@pytest.mark.parametrize(
    "load", [lambda t: 5 < t < 25, lambda t: t > 3600, lambda t: 2e-3 < t < 3e-3]
)
def test_a_load_that_comes_and_goes_is_refused(load):
    plant = control.nlsys(lambda t, x, u, _: u - x + 5 * load(t), None, states=1, inputs=1)
    with pytest.raises(ValueError, match="depends on time"):
        Problem.from_control(plant)


def test_a_system_that_reads_the_time_to_no_effect():
    plant = control.nlsys(lambda t, x, u, _: u - x + 0 * t, None, states=1, inputs=1)
    assert tthjb.lqr(Problem.from_control(plant, gamma=1))([1]) == pytest.approx(1 - np.sqrt(2))


def test_a_law_with_a_general_actuator_is_pickled():
    law = solve(systems.vamvoudakis_lewis(), n=3)
    assert pickle.loads(pickle.dumps(law))([1, 0.5]) == law([1, 0.5])
    lock, plain = threading.Lock(), systems.vamvoudakis_lewis()
    law = solve(plain.replace(actuator=lambda x: (lock, plain.actuator(x))[1]), n=3)
    assert copy.deepcopy(law)([1, 0.5]) == law([1, 0.5])
    with pytest.raises(pickle.PicklingError, match=r"law.save\(path\)"):
        pickle.dumps(law)


def test_checking_a_function_warns_of_nothing_else():
    with warnings.catch_warnings(action="error"):
        systems.cart_pole(angles=[1]).replace(u_max=9)
