"""Many runs at once, against closed forms."""

import numpy as np
import systems

from tthjb.check.check import Check


def test_a_running_cost_that_begins_near_zero_and_crosses_it(rng):
    problem = systems.primbs()
    check, units = Check(problem.standard, seed=0), problem.standard.units
    x = np.column_stack([rng.uniform(0.2, 1, 20), 10 ** rng.uniform(-9, -2, 20)])
    exact = (np.pi / 2 + np.arctan(5 * x[:, 0])) * x[:, 0] ** 2 + x[:, 1] ** 2
    costs = units.value * check.careful_runs(check.lqr, units.standard_state(x)).cost
    np.testing.assert_allclose(costs, exact, rtol=5e-3)
