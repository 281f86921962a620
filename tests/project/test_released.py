"""`tthjb init` copies notebooks out, so whatever a released notebook imports must stay."""

import json
from pkgutil import resolve_name

import numpy as np
import pytest
from sources import STORED

from tthjb.paper import basis, horizon
from tthjb.paper.equation import Equation
from tthjb.paper.penalty import Penalty

# For each module or class, the names that a notebook of f6127d4, dbfc431 or 8d2b25f takes from it.
USED = json.loads((STORED / "released_imports.json").read_text())


@pytest.mark.parametrize("owner", USED)
def test_what_the_released_notebooks_import_is_there(owner):
    for name in USED[owner]:
        assert resolve_name(f"{owner}.{name}") is not None


def test_the_papers_equation_still_takes_noise_and_a_horizon(rng):
    """For dx = u dt + σ dW and the running cost x² + u², V = tanh(T) x² + σ² log cosh T."""
    stated = Equation(
        1,
        np.zeros_like,
        lambda x: np.ones((len(x), 1, 1)),
        lambda x: x[:, 0] ** 2,
        Penalty.within(),
        noise=np.array([[0.5]]),
        horizon=1.0,
    )
    *_, last = horizon.time_steps(stated, 3, 1e-4, rng)
    x = np.array([[0.0], [0.8]])
    exact = np.tanh(1) * x[:, 0] ** 2 + 0.25 * np.log(np.cosh(1))
    assert basis.evaluate(last.trains[-1], x)[0] + last.constants[-1] == pytest.approx(
        exact, rel=1e-3
    )
