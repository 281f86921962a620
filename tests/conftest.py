import warnings

import numpy as np
import pytest
import systems
from hypothesis import settings
from seeding import generator
from threadpoolctl import threadpool_limits

import tthjb
from tthjb.compendium.plants import odes

# The examples follow --seed.
settings.register_profile(
    "seeded", derandomize=False, deadline=None, max_examples=25, database=None
)
settings.load_profile("seeded")


SLOW = "open_loop", "trajectory", "stages", "constraints", "extensions", "compendium", "project"


@pytest.hookimpl(tryfirst=True)  # before -m selects by these marks
def pytest_collection_modifyitems(items):
    """Mark the quick tests, which `make check` runs."""
    for item in items:
        parts = item.nodeid.split("/")
        in_core = parts[0] == "tests" and parts[1] not in SLOW
        if in_core and not item.get_closest_marker("extension"):
            item.add_marker("core")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """Tests run side by side, so each keeps to one core."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def notebooks_compute(monkeypatch):
    """`make test` sets these for nbval alone."""
    monkeypatch.delenv("TTHJB_SEED", raising=False)
    monkeypatch.delenv("TTHJB_CHECK_STORED", raising=False)


@pytest.fixture
def rng():
    return generator()


_BILINEAR = tthjb.Problem.bilinear(
    [[0.1, 1], [-1, 0]], [0.1 * np.eye(2), [[0, 0.2], [0, 0]]], np.eye(2), u_max=[2, 3], domain=1
)
_OFFSET = tthjb.Problem(
    2,
    lambda x: np.column_stack([x[:, 1], np.sin(x[:, 0])]),
    lambda x: np.column_stack([0 * x[:, 0], 2 + np.cos(x[:, 0])]),
    lambda x: systems.squares(x - [1, 0]),
    domain=[0.5, 2],
    equilibrium=[1, 0],
    u_min=-4,
    u_max=2,
)
_SMALL = {"method": "trajectory", "n": 5, "rank": 3, "trajectories": 16, "audit": False}
_LAWS = {
    "lqr, clipped": (systems.van_der_pol(u_max=1, constraint="clip"), None),
    "galerkin": (tthjb.models.allen_cahn(6, domain=np.linspace(2, 3, 6)), {}),
    "galerkin, one state": (systems.explosive(domain=1), {"n": 9}),
    "galerkin, affine g": (_BILINEAR, {}),
    "galerkin, general g": (systems.manufactured(3)[0], {}),
    "galerkin, reordered": (
        systems.shuffled(
            tthjb.models.allen_cahn(10, domain=np.linspace(2, 3, 10)), systems.SHUFFLE
        ),
        {"n": 3},
    ),
    "stabilised, bounded": (tthjb.models.allen_cahn(4, u_max=5), {"stabilise": True}),
    "stabilised, general g": (systems.vamvoudakis_lewis(domain=1.5), {"stabilise": True}),
    "lqr, weight matrix": (
        _BILINEAR.replace(gamma=[[2, 0.5], [0.5, 1]], u_min=[-1, -np.inf], u_max=np.inf),
        None,
    ),
    "trajectory, angle": (odes.weak_pendulum(angles=[0], u_max=3), _SMALL),
    "trajectory, off the origin": (_OFFSET, _SMALL),
    "trajectory": (tthjb.models.allen_cahn(5), _SMALL),
    "trajectory, affine g": (_BILINEAR, _SMALL),
}


@pytest.fixture(
    scope="session",
    params=[systems.extended(name) if name.startswith("trajectory") else name for name in _LAWS],
)
def any_law(request):
    """Each kind of value function, actuator and bound, with its problem."""
    problem, options = _LAWS[request.param]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tthjb.SolverWarning)
        return problem, tthjb.lqr(problem) if options is None else systems.solve(problem, **options)
