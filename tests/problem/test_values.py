"""A problem and a law are values: nothing changes them, and they can be pickled."""

import copy
import os
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import systems
from helpers import cubic, rod
from systems import solve, squares

import tthjb
from tthjb import Problem
from tthjb.problem.fingerprint import differences, fingerprint_of


def cart(**options):
    return Problem.linear([[0, 1], [0, 0]], [0, 1], gamma=1, **options)


@pytest.mark.parametrize("name", ["gamma", "u_max", "domain", "drift", "mistyped"])
def test_an_assignment_is_refused(name):
    with pytest.raises(AttributeError, match="replace"):
        setattr(cart(), name, 100)
    with pytest.raises(AttributeError, match="replace"):
        delattr(cart(), name)
    with pytest.raises(AttributeError, match="cannot be changed"):
        setattr(tthjb.lqr(cart()), name, 100)


def arrays_of(thing):
    return [part for part in vars(thing).values() if isinstance(part, np.ndarray)]


def test_arrays_are_read_only_copies():
    given = {"equilibrium": [1.0, 0], "domain": [1.0, 2], "u_max": [2.0], "trim": [0.0]}
    given = {name: np.array(part) for name, part in given.items()}
    given |= {"x_min": np.full(2, -5.0), "initial_states": np.eye(2)}
    problem = cart(**given)
    for part in given.values():
        part += 1
    assert problem.equilibrium.tolist() == [1, 0]
    law = tthjb.lqr(problem.replace(x_min=None, x_max=None))
    things = problem, tthjb.models.allen_cahn(4), law.units, law.form, law.actuator
    for thing in [*things, pickle.loads(pickle.dumps(law)).units, copy.deepcopy(law).form]:
        assert arrays_of(thing)
        assert not any(part.flags.writeable for part in arrays_of(thing))


def test_a_law_names_a_function_that_has_changed():
    b = 2
    problem = Problem(1, cubic, lambda x: b + np.cos(x), squares, 1, 1.5)
    law = solve(problem, n=9)
    before = law([1])
    b = 5
    with pytest.raises(ValueError, match=r"g\(x\) has changed"):
        law([1])
    with pytest.raises(ValueError, match=r"g\(x\) has changed"):
        tthjb.simulate(Problem(1, cubic, [1], squares), law, [1])
    b = 2
    assert law([1]) == before


@pytest.mark.parametrize("use", [tthjb.lqr, solve, Problem.replace, pickle.dumps])
def test_so_does_a_problem_even_near_the_edge_of_its_box(use):
    wall = 0
    problem = Problem(1, cubic, [1], lambda x: x**2 + wall * np.maximum(x - 1.3, 0) ** 2, 1, 1.5)
    wall = 1
    with pytest.raises(ValueError, match="state_cost function has changed"):
        use(problem)


@pytest.mark.parametrize(
    ("made_with", "given"),
    [([1], [-1]), ([1], [1.01]), (lambda x: 1 + 0.2 * x, lambda x: 1 - 0.2 * x)],
)
@pytest.mark.filterwarnings("ignore::tthjb.SolverWarning")
def test_a_law_is_not_loaded_for_another_actuator(made_with, given, tmp_path):
    problem = Problem(1, cubic, made_with, squares, 1, 1.5)
    (law := solve(problem, n=9)).save(tmp_path / "law")
    assert tthjb.load(tmp_path / "law", problem)([1]) == law([1])
    with pytest.raises(ValueError, match="another actuator"):
        tthjb.load(tmp_path / "law", problem.replace(actuator=given))


def test_nor_used_for_labels_in_another_order(tmp_path):
    a = pd.DataFrame([[0, 1], [-1, 0]], ["pos", "vel"], ["pos", "vel"])
    law, swapped = tthjb.lqr(Problem.linear(a, [1, 1])), Problem.linear(a.iloc[::-1, ::-1], [1, 1])
    law.save(tmp_path / "law")
    with pytest.raises(ValueError, match="labels"):
        tthjb.load(tmp_path / "law", swapped)
    with pytest.raises(ValueError, match="labels"):
        tthjb.simulate(swapped, law, [1, 0])


def finite_elements(d):
    a, mass, _, b = rod(d)
    return Problem.semilinear(a, cubic, b, mass=mass)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cart(equilibrium=[1, 0], u_min=-1, u_max=2, x_max=5, safe=lambda x: 9 - x[:, 1]),
        lambda: cart(noise=0.1, horizon=2, terminal_cost=np.eye(2)),
        lambda: Problem.bilinear(sp.eye_array(3), sp.eye_array(3, k=1), [1, 2, 3]),
        lambda: Problem.from_dynamics(
            lambda x, u: np.sin(x) + u * (2 + np.cos(x)), 1, 1, angles=[0]
        ),
        lambda: tthjb.models.allen_cahn(5, u_max=2),
        lambda: tthjb.models.fokker_planck(15).problem(),
        lambda: finite_elements(20),
        systems.extended(lambda: finite_elements(200)),
    ],
)
def test_a_problem_can_be_pickled(make):
    problem = make()
    again = pickle.loads(pickle.dumps(problem))
    assert (type(again), repr(again), again.large) == (type(problem), repr(problem), problem.large)
    assert vars(again).keys() == vars(problem).keys()
    assert differences(fingerprint_of(problem), fingerprint_of(again)) == []
    assert (again.sample(3) == problem.sample(3)).all()


@pytest.mark.extension
@pytest.mark.parametrize("make", [lambda: finite_elements(200), lambda: cart(u_max=1)])
def test_no_call_changes_what_a_later_one_gives(make):
    problem, x = make(), make().sample(1)[0]
    attributes = dict(vars(problem))
    tthjb.open_loop(problem, x)
    assert all(part is attributes[name] for name, part in vars(problem).items())
    assert tthjb.lqr(problem)(x) == pytest.approx(tthjb.lqr(make())(x), rel=1e-9)


@pytest.fixture
def not_as_root(tmp_path, monkeypatch):
    """In a folder that anyone may write to."""
    tmp_path.chmod(0o777)
    user = os.geteuid()
    monkeypatch.chdir(tmp_path)
    # The folders above it are private, so a path must stay relative.
    monkeypatch.setattr(os.path, "realpath", os.fspath)
    os.seteuid(user or 65534)
    yield
    os.seteuid(user)


@pytest.mark.parametrize("write", [tthjb.Law.save, tthjb.to_c])
def test_a_read_only_file_is_not_replaced(write, tmp_path, request):
    law = tthjb.lqr(cart())
    (tmp_path / "kept").write_text("old")
    (tmp_path / "kept").chmod(0o444)
    request.getfixturevalue("not_as_root")
    write(law, "other")
    with pytest.raises(PermissionError, match="kept"):
        write(law, "kept")
    with open("kept") as file:
        assert file.read() == "old"
