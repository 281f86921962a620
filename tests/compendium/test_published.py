"""The paper's models against the published numbers in `data/published`."""

import numpy as np
import pytest
from systems import solve

import tthjb
from tthjb.compendium.tables import published
from tthjb.models import fokker_planck


@pytest.mark.parametrize("D", [63, 127, 255])
def test_published_lqr_costs(D):
    model = fokker_planck(D)
    cost = published_cost(model, tthjb.lqr(model.problem(sigma=0.2)))
    assert cost == pytest.approx(published("fokker_planck_grid").at(D, "cost"), abs=1e-5)


def published_cost(model, law):
    run = tthjb.simulate(model.problem(), law, model.uniform, 20, times=np.linspace(0, 20, 201))
    return np.trapezoid(run.running_cost, run.t)


def test_published_hankel_values_and_hjb_cost():
    model = fokker_planck(1023)
    reduction = model.reduce(10)
    assert reduction.hankel[:12] == pytest.approx(published("hankel")["hankel"][:12], rel=1e-3)
    law = solve(model.reduced_problem(reduction), tol=1e-4, initial="lqr")
    assert published_cost(model, model.feedback(reduction, law)) == pytest.approx(
        0.141069, rel=5e-3
    )
